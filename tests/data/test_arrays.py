import gzip
import pickle
import subprocess
import sys

import h5py
import numpy as np
import pytest
from scipy import sparse
from scipy.io import savemat

from d4l_net.data import convert, memory
from d4l_net.data.reader import ReadOptions, read_samples
from d4l_net.errors import D4LError

MATRIX = np.random.default_rng(0).integers(0, 100, (7, 5))


@pytest.fixture(autouse=True)
def several_blocks(monkeypatch):
    monkeypatch.setattr(convert, "BLOCK_BYTES", 90)


def saved(tmp_path, array):
    np.save(tmp_path / "data.npy", array)
    return tmp_path / "data.npy"


@pytest.mark.parametrize("transpose", [False, True])
@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize(
    ("stored", "read"),
    [("u1", "f4"), (">i2", "f4"), ("i4", "f8"), ("f2", "f4"), (">f4", "f4"), ("g", "f8"), ("c16", "f8")],
)
def test_any_dtype_and_order(tmp_path, stored, read, order, transpose):
    samples = read_samples(saved(tmp_path, MATRIX.astype(stored, order)), transpose=transpose).samples
    np.testing.assert_array_equal(samples, MATRIX.T if transpose else MATRIX)
    assert samples.dtype == np.dtype(read) and samples.flags.c_contiguous and samples.flags.writeable


@pytest.mark.parametrize("order", "CF")
def test_a_stack_of_images_is_flattened(tmp_path, order):
    stack = np.arange(24.0).reshape(4, 2, 3)
    for array, transpose in ((stack, False), (np.moveaxis(stack, 0, -1), True)):
        table = read_samples(saved(tmp_path, array.copy(order)), transpose=transpose)
        np.testing.assert_array_equal(table.samples, stack.reshape(4, 6))
        assert table.patch_shape == (2, 3)


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize(
    ("value", "cause"), [(np.nan, "missing"), (-np.inf, "infinite"), (1e300, "too large"), (2j, "complex")]
)
def test_unusable_values_are_placed(tmp_path, value, cause, order):
    array = MATRIX.astype(type(value), order)
    array[5, 3] = value
    with pytest.raises(D4LError, match=f"row 5, column 3.*{cause}"):
        read_samples(saved(tmp_path, array), dtype="float32", transpose=True)


def test_incomplete_samples_are_dropped_after_transposing(tmp_path):
    array = MATRIX.astype(float)
    array[5, 3] = np.nan
    table = read_samples(saved(tmp_path, array), ReadOptions(drop_incomplete=True), transpose=True)
    np.testing.assert_array_equal(table.samples, np.delete(MATRIX.T, 3, axis=0))


@pytest.mark.parametrize(
    ("array", "cause"),
    [
        (np.zeros((0, 3)), "empty"),
        (np.zeros(3), "reshape"),
        (np.array([["a"]]), "not numbers"),
        (np.array([[{}]]), "pickled"),
    ],
)
def test_arrays_that_are_no_samples(tmp_path, array, cause):
    with pytest.raises(D4LError, match=cause):
        read_samples(saved(tmp_path, array))


def save_hdf5(path, arrays, matlab=False):
    with h5py.File(path, "w", userblock_size=512 if matlab else 0) as file:
        for name, array in arrays.items():
            file[name] = np.atleast_2d(array).T if matlab else array
            if matlab:
                file[name].attrs["MATLAB_class"] = np.bytes_("double")


SAVERS = {
    "a.npz": lambda path, arrays: np.savez_compressed(path, **arrays),
    "a.mat": savemat,
    "a.h5": save_hdf5,
    "v73.mat": lambda path, arrays: save_hdf5(path, arrays, matlab=True),
}


@pytest.mark.parametrize("name", SAVERS)
def test_files_of_several_arrays(tmp_path, name):
    path, arrays = tmp_path / name, {"X": MATRIX, "y": np.arange(7.0) % 2}
    SAVERS[name](path, arrays)
    assert "'y' set aside" in read_samples(path).description
    table = read_samples(path, ReadOptions(labels="y"))
    np.testing.assert_array_equal(table.samples, MATRIX)
    assert "".join(table.labels) == "0101010"
    SAVERS[name](path, arrays | {"other": MATRIX.T})
    with pytest.raises(D4LError, match=r"'X' \(7 x 5\).*--array"):
        read_samples(path)
    with pytest.raises(D4LError, match="did you mean 'other'"):
        read_samples(path, ReadOptions(array="othr"))
    np.testing.assert_array_equal(read_samples(path, ReadOptions(array="other")).samples, MATRIX.T)
    path.write_bytes(path.read_bytes()[:-120])
    with pytest.raises(D4LError, match="again"):
        read_samples(path, ReadOptions(array="other"))


def test_sparse_gzipped_and_nested(tmp_path):
    sparse.save_npz(tmp_path / "sparse.npz", sparse.csc_array(MATRIX))
    savemat(tmp_path / "sparse.mat", {"S": sparse.csc_array(MATRIX * 1.0)})
    savemat(tmp_path / "struct.mat", {"study": {"X": MATRIX, "title": "text"}})
    (tmp_path / "data.npy.gz").write_bytes(gzip.compress(saved(tmp_path, MATRIX).read_bytes()))
    for path in tmp_path.iterdir():
        np.testing.assert_array_equal(read_samples(path).samples, MATRIX)


def test_damaged_and_foreign_files(tmp_path):
    path = saved(tmp_path, MATRIX)
    whole = path.read_bytes()
    for content, cause in [(whole[:-1], "cut short"), (whole[:20], "readable"), (pickle.dumps(1), "pickle")]:
        path.write_bytes(content)
        with pytest.raises(D4LError, match=cause):
            read_samples(path)
    with pytest.raises(D4LError, match="check the path"):
        read_samples(tmp_path / "absent.npy")


def test_a_missing_extra_is_named(tmp_path, monkeypatch):
    save_hdf5(tmp_path / "a.h5", {"X": MATRIX})
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(D4LError, match=r"pip install '\.\[hdf5\]'"):
        read_samples(tmp_path / "a.h5")


def test_an_array_beyond_memory_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(memory, "available_memory", lambda: 200)
    with pytest.raises(D4LError, match=r"memory.*--dtype float32"):
        read_samples(saved(tmp_path, MATRIX))
    assert read_samples(saved(tmp_path, MATRIX), dtype="float32").samples.nbytes == 140


def test_npy_loads_no_formats_library(tmp_path):
    program = (
        "import sys, pathlib, numpy, msgspec; before = set(sys.modules);"
        "from d4l_net.data.reader import read_samples; read_samples(pathlib.Path(sys.argv[1]));"
        "added = {name.split('.')[0] for name in set(sys.modules) - before};"
        "print(added - sys.stdlib_module_names - {'numpy'})"
    )
    output = subprocess.check_output([sys.executable, "-c", program, saved(tmp_path, MATRIX)], text=True)
    assert output.strip() == "{'d4l_net'}"


@pytest.mark.parametrize("transpose", [False, True])
def test_sparse_stays_sparse_only_on_request(tmp_path, transpose):
    wide = np.int64
    stored = sparse.csr_array(
        ([1.0, 2, 4, np.nan, 8], wide([2, 0, 2, 1, 0]), wide([0, 3, 4, 5])), shape=(3, 4)
    )
    sparse.save_npz(tmp_path / "a.npz", stored)
    options = ReadOptions(drop_incomplete=True)
    dense = read_samples(tmp_path / "a.npz", options, transpose=transpose).samples
    assert dense.tolist() == (
        [[2, 0, 8], [5, 0, 0], [0, 0, 0]] if transpose else [[2, 0, 5, 0], [8, 0, 0, 0]]
    )
    kept = read_samples(tmp_path / "a.npz", options, transpose=transpose, sparse=True).samples
    assert type(kept) is sparse.csr_array and kept.has_canonical_format and kept.nnz == 3
    assert kept.indices.dtype == kept.indptr.dtype == np.int32
    np.testing.assert_array_equal(kept.toarray(), dense)
    with pytest.raises(D4LError, match=r"row 1, column 1.*missing"):
        read_samples(tmp_path / "a.npz", transpose=transpose, sparse=True)
    assert type(read_samples(saved(tmp_path, MATRIX), sparse=True).samples) is np.ndarray
