"""The formats of other fields: their variants, and real files against the libraries that write them."""

import bz2
import gzip
import io
import shutil
import sys

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.io import arff, loadmat, mmread, mmwrite, netcdf_file, savemat

from d4l_net.data.arrays import matlab73
from d4l_net.data.formats import FORMATS
from d4l_net.data.shards import list_shards
from d4l_net.errors import D4LError
from tests.data.conftest import CASES, read_file

h5py = pytest.importorskip("h5py")
MATRIX = np.array([[7.0, 0, 2], [0, 3, 0], [2, 0, 0], [0, 0, 0]])
NAN = np.nan


def assert_equal(table, expected):
    np.testing.assert_array_equal(table.samples, np.array(expected), strict=False)
    assert table.samples.shape == np.shape(expected)


@pytest.mark.parametrize("name", ["counts.mtx", "sparse.h5ad", "tenx.h5", "sparse.svmlight"])
@pytest.mark.parametrize("transpose", [False, True])
def test_sparse_formats_stay_sparse_on_request(name, transpose, monkeypatch):
    dense = read_file(CASES / name, transpose=transpose)
    monkeypatch.setattr(sparse.csr_array, "toarray", None)
    kept = read_file(CASES / name, transpose=transpose, sparse=True).samples
    assert type(kept) is sparse.csr_array and kept.has_canonical_format and kept.indices.dtype == np.int32
    assert_equal(dense, kept @ np.eye(kept.shape[1]))


@pytest.mark.parametrize(
    ("kind", "body", "expected"),
    [
        ("coordinate real symmetric", "2 2 2\n1 1 1.5\n2 1 3", [[1.5, 3], [3, 0]]),
        ("coordinate real skew-symmetric", "2 2 1\n2 1 3\n", [[0, -3], [3, 0]]),
        ("coordinate pattern general", "% note\n\n2 2 1\n2 1\n", [[0, 0], [1, 0]]),
        ("Coordinate Integer General", "1 2 3\n1 1 1e+05\n1 2 1\n1 2 2\n", [[1e5, 3]]),
        ("array real symmetric", "2 2\n1\n2\n3\n", [[1, 2], [2, 3]]),
    ],
)
def test_matrix_market(read, tmp_path, kind, body, expected):
    content = f"%%MatrixMarket matrix {kind}\n{body}"
    assert_equal(read(content), expected)
    (tmp_path / "packed").write_bytes(gzip.compress(content.replace("\n", "\r\n").encode("utf-8-sig")))
    assert_equal(read_file(tmp_path / "packed"), expected)


@pytest.mark.parametrize(("genes", "prefix"), [("features.tsv", ""), ("genes.tsv", "GSM1_")])
def test_a_10x_folder(tmp_path, genes, prefix):
    folder = tmp_path / "run"
    folder.mkdir()
    mmwrite(folder / f"{prefix}matrix.mtx", sparse.coo_array(MATRIX.T))
    (folder / f"{prefix}barcodes.tsv.gz").write_bytes(gzip.compress(b"A\nC\nG\nT\n"))
    (folder / f"{prefix}{genes}").write_text("E1\tx\nE2\ty\nE3\tz\n")
    table = read_file(folder)
    assert_equal(table, MATRIX)
    assert (table.row_names, table.columns) == (tuple("ACGT"), tuple("xyz"))
    assert "name its folder" in read_file(folder / f"{prefix}matrix.mtx").hints[0]
    assert (list_shards(tmp_path), list_shards(folder), list_shards(tmp_path, rules=1)) == ([folder], [], [])
    (folder / f"{prefix}{genes}").write_text("E1\tx\n")
    with pytest.raises(D4LError, match="1 genes and 4 barcodes"):
        read_file(folder)


def test_anndata_layers_labels_and_columns(tmp_path):
    path = shutil.copyfile(CASES / "sparse-with-umap.h5ad", tmp_path / "cells.h5ad")
    counts = read_file(path).samples
    with h5py.File(path, "a") as file:
        layer, stored = file.create_group("layers/twice"), sparse.csc_array(2 * counts)
        layer.update(data=stored.data, indices=stored.indices, indptr=stored.indptr)
        layer.attrs.update({"encoding-type": "csc_matrix", "shape": counts.shape})
        file.create_group("obs/kind").update(codes=[1, 0, -1, 1], categories=[b"B", b"T"])
    table = read_file(
        path, array="layers/twice", labels="kind", drop_incomplete=True, columns=["gene3", "gene0"]
    )
    assert_equal(table, [[4, 14], [0, 0], [0, 2]])
    assert (table.labels.tolist(), table.dropped_names) == (["T", "B", "T"], ("cell2",))
    assert read_file(path, array="obsm/X_umap").columns is None
    with h5py.File(path, "a") as file:
        del file["X"], file["layers/twice"]
    with pytest.raises(D4LError, match=r"has no 'X'.*X_umap.*--array"):
        read_file(path)


@pytest.mark.parametrize("version", [3, 4])
@pytest.mark.parametrize(
    ("stored", "attributes", "expected"),
    [
        (np.int16([2, -1]), {"scale_factor": np.float32(0.5), "_FillValue": np.int16(-1)}, [1, NAN]),
        (np.int16([2, -32767]), {"add_offset": np.float64(10)}, [12, NAN]),
        (np.float32([-999.9, 9.969209968386869e36, 1]), {"missing_value": np.float64(-999.9)}, [NAN, NAN, 1]),
        (
            np.int16([-1, 5, 11]),
            {"valid_range": np.int16([0, 10]), "scale_factor": np.float64(4)},
            [NAN, 20, NAN],
        ),
        (np.int16([-4, 9]), {"valid_range": np.float32([90, 105]), "add_offset": np.float32(100)}, [96, NAN]),
        (np.int8([-56, -1]), {"_Unsigned": "true", "_FillValue": np.int8(-1)}, [200, NAN]),
    ],
)
def test_netcdf_attributes(tmp_path, version, stored, attributes, expected):
    path = tmp_path / "a.nc"
    if version == 4:
        with h5py.File(path, "w") as file:
            file.create_dataset("v", data=stored[None]).attrs.update(attributes)
    else:
        with netcdf_file(path, "w") as file:
            file.createDimension("time", 1)
            file.createDimension("place", len(stored))
            variable = file.createVariable("v", stored.dtype, ("time", "place"))
            variable[:] = stored
            for name, value in attributes.items():
                setattr(variable, name, value)
    assert_equal(read_file(path, keep_incomplete=True), [expected])


def test_matlab_73_objects_block_nothing_and_cells_are_labels(tmp_path):
    with h5py.File(tmp_path / "a.mat", "w", userblock_size=512) as file:

        def add(name, values, kind):
            file.create_dataset(name, data=values).attrs["MATLAB_class"] = np.bytes_(kind)
            return file[name].ref

        add("X", MATRIX.T, "double")
        add("T", np.uint32([[3707764736, 2, 1, 1, 1, 1]]), "table")
        words = [
            add(f"#refs#/{word}", np.uint16([[ord(c)] for c in word]), "char") for word in ("ill", "sané")
        ]
        add("y", np.array([words * 2], h5py.ref_dtype), "cell")
    table = read_file(tmp_path / "a.mat", labels="y")
    assert_equal(table, MATRIX)
    assert table.labels.tolist() == ["ill", "sané"] * 2 and "'T' (a MATLAB table)" in table.hints[0]
    with pytest.raises(D4LError, match="a MATLAB table"):
        read_file(tmp_path / "a.mat", array="T")


def test_matlab_sparse_stays_sparse(tmp_path):
    savemat(tmp_path / "a.mat", {"S": sparse.csc_array(MATRIX), "c": np.array([np.eye(2), 1], object)})
    assert read_file(tmp_path / "a.mat", sparse=True).samples.toarray().tolist() == MATRIX.tolist()


@pytest.mark.parametrize("zero_based", [False, True])
def test_svmlight(read, zero_based):
    text = io.BytesIO()
    pytest.importorskip("sklearn.datasets").dump_svmlight_file(
        MATRIX, [1, -1, 2.5, 1], text, zero_based=zero_based, query_id=[1, 1, 2, 2]
    )
    table = read("# a remark\n" + text.getvalue().decode())
    assert_equal(table, MATRIX)
    assert table.labels.tolist() == ["1", "-1", "2.5", "1"]
    assert f"indices from {int(not zero_based)}" in table.description
    assert_equal(read(text.getvalue().decode(), features=4), np.pad(MATRIX, [(0, 0), (0, 1)]))


def test_times_of_day_are_no_svmlight(read):
    assert_equal(read("1 12:30 2.5\n2 12:45 3.5\n"), [[1, 2.5], [2, 3.5]])


ARFF = """% made up
@RELATION r
@attribute 'a note' string
@attribute "body mass" REAL
@attribute day date "yyyy-MM-dd"
@attribute ill {TRUE, FALSE}
@attribute kind{0,1}
@data
"""


@pytest.mark.parametrize(
    ("rows", "is_sparse"),
    [
        ("'it\\'s, 5%', 1.5, 2024-01-01, TRUE, 0 % a remark\n\nb,?,?,FALSE,1\n", False),
        ("{0 'it\\'s, 5%', 1 1.5}\n% a remark\n{3 FALSE, 0 b, 1 ?, 4 1}\n", True),
    ],
)
def test_arff(read, rows, is_sparse):
    table = read(ARFF + rows, keep_incomplete=True, labels="kind")
    assert_equal(table, [[1.5, 1], [NAN, 0]])
    assert (table.columns, table.row_names) == (("body mass", "ill"), ("it's, 5%", "b"))
    assert table.labels.tolist() == ["0", "1"]
    kept = read(ARFF + rows, keep_incomplete=True, sparse=True).samples
    assert (sparse.issparse(kept), kept.shape) == (is_sparse, (2, 2))


@pytest.mark.parametrize("writer", ["to_parquet", "to_feather"])
def test_parquet_and_arrow(tmp_path, writer):
    pytest.importorskip("pyarrow")
    frame = pd.DataFrame(
        {
            "when": pd.to_datetime(["2024-01-01"] * 3),
            "count": pd.array([1, None, 3], "Int64"),
            "level": np.float32([0.5, 1.5, -999.9]),
            "ill": [True, False, True],
            "kind": pd.Categorical([1, 2, 1]).rename_categories(str),
            "point": [[1.0, 2.0], [3.0, 4.0], [5.0, 6.0]],
        },
        index=pd.Index([30, 10, 20], name="bed"),
    )
    getattr(frame, writer)(tmp_path / "table")
    table = read_file(tmp_path / "table", keep_incomplete=True, labels="kind", missing=("-999.9",))
    assert_equal(table, [[1, 0.5, 1, 1, 2], [NAN, 1.5, 0, 3, 4], [3, NAN, 1, 5, 6]])
    assert table.columns == ("count", "level", "ill", "point[0]", "point[1]")
    assert (table.id_column, table.row_names, "".join(table.labels)) == ("bed", ("30", "10", "20"), "121")
    assert_equal(read_file(tmp_path / "table", columns=["ill", "bed"]), [[1, 30], [0, 10], [1, 20]])
    with pytest.raises(D4LError, match=r"row 1 \(from 0\), column 2 \('count'\): missing"):
        read_file(tmp_path / "table")


MTX = b"%%MatrixMarket matrix coordinate real general\n2 2 2\n1 1 5\n"


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.txt", MTX, "Matrix Market"),
        ("a.txt", MTX + b"3 1 5\n", "Matrix Market"),
        ("a.txt", MTX + b"2 1 0,5\n", "line 4.*Matrix Market"),
        ("a.txt", b"%%MatrixMarket matrix array real general\n2 2\n1\n2\n3\n", "Matrix Market"),
        ("a.mtx", b"2 2 1\n1 1 5\n", "Matrix Market"),
        ("a.txt", b"1 1:0.5 2:1\n1 1:2\n-1 2:x\n", "svmlight"),
        ("a.txt", ARFF.encode() + b"a,1,2024-01-01,TRUE\n", "line 9: 4 values for 5"),
        ("a.txt", ARFF.encode() + b"{1 2, 9 1}\n", "line 9: not a sparse ARFF row"),
        ("a.txt", ARFF.encode() + b"{1 2}, {5}\n", "line 9.*weight"),
        ("a.txt", b"@relation r\n@attribute bag relational\n@data\n", "line 2.*ARFF type"),
        ("a.txt", (CASES / "series.soft").read_bytes()[:-25], "GEO"),
        ("a.nc", (CASES / "classic.nc").read_bytes()[:-8], "netCDF"),
        ("a.parquet", (CASES / "table.parquet").read_bytes()[:-8], "Parquet"),
        ("a.gz", gzip.compress((CASES / "dense.h5ad").read_bytes()), "gzipped HDF5"),
        ("a.nc", b"CDF\x05\0\0\0\0", "CDF-5"),
        ("a.bz2", bz2.compress(b"1,2\n"), "bzip2"),
        ("a.rds", gzip.compress(b"X\n\0\0\0\3"), "R data"),
        ("a.txt", b"[[1, 2, 3],\n [4, 5, 6]]\n", "JSON"),
        ("a.txt", b"[1, 2, 3]\n[4, 5, 6]\n", "JSON"),
        ("a.txt", b'{"a": 1, "b": 2}\n{"a": 3, "b": 4}\n', "JSON"),
        ("a.h5ad", b"version https://git-lfs.example/spec/v1\noid sha256:ab\nsize 123\n", "LFS"),
        (
            "a.mat",
            b"# Created by Octave\n# name: A\n# type: matrix\n 1 2\n# name: B\n# type: matrix\n 3 4\n",
            "Octave",
        ),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_known_format_never_falls_through_to_text(tmp_path, name, content, message):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(D4LError, match=f"{name}.*{message}"):
        read_file(tmp_path / name)


@pytest.mark.parametrize(
    "top", ['{"site": 3}\na,b\n', "[Data]\na,b\n", "[m],[kg]\n", "CDF,PAR1\n", "PAR1,CDF\n"]
)
def test_a_table_that_begins_like_another_format_is_a_table(read, top):
    assert_equal(read(top + "1.5,2\n3,4\n"), [[1.5, 2], [3, 4]])


@pytest.mark.parametrize(
    ("name", "library", "extra"),
    [
        ("table.parquet", "pyarrow", "parquet"),
        ("sparse.svmlight", "sklearn.datasets", "sklearn"),
        ("packed.nc", "h5py", "hdf5"),
    ],
)
def test_a_missing_extra_is_named(monkeypatch, name, library, extra):
    monkeypatch.setitem(sys.modules, library, None)
    with pytest.raises(D4LError, match=f"the '{extra}' extra"):
        read_file(CASES / name)


def test_every_format_is_listed_as_a_shard(tmp_path):
    names = {f"a{suffix}" for entry in FORMATS for suffix in entry.suffixes} | {"a.h5ad", "a.mtx.gz"}
    for name in names:
        (tmp_path / name).touch()
    assert {path.name for path in list_shards(tmp_path)} == names
    assert not {"a.h5ad", "a.parquet"} & {path.name for path in list_shards(tmp_path, rules=1)}


def test_real_counts(real_data):
    files = real_data / "files"
    genes_by_cells = mmread(files / "matrix.mtx.gz").toarray()
    assert_equal(read_file(files / "matrix.mtx.gz"), genes_by_cells)
    cells = read_file(files / "filtered_feature_bc_matrix.h5")
    assert_equal(cells, genes_by_cells.T)
    assert (cells.row_names[0], cells.hints) == ("AAACCCAAGGAGAGTA-1", ())
    with h5py.File(files / "t-cells.h5ad") as file:
        assert_equal(read_file(files / "t-cells.h5ad"), file["X"][:])


def test_real_matlab_files(real_data):
    files = real_data / "files"
    assert_equal(read_file(files / "matrix_and_string_v7.mat"), np.arange(12).reshape(4, 3) + 0.5)
    variables = loadmat(files / "test_basic_v7.mat")
    for name in ("test_basic_v7.mat", "test_basic_v73.mat"):
        assert_equal(read_file(files / name, array="int8_array"), variables["int8_array"])
    with h5py.File(files / "test_basic_v73.mat") as file:
        for name in (
            "logical_array",
            "complex_array",
            "sparse_rec_row",
            "sparse_all_zeros",
            "sparse_complex",
        ):
            stored = matlab73.variable(file[name])
            np.testing.assert_array_equal(stored.whole(), sparse.csr_array(variables[name]).toarray())
        assert matlab73.variable(file["char_array"]).whole().tolist() == variables["char_array"].tolist()
    with pytest.raises(D4LError, match="a MATLAB table"):
        read_file(files / "test_tables_v73.mat", array="table_numeric")


def test_real_soil_moisture(real_data):
    moisture = read_file(real_data / "files" / "issue671.nc", keep_incomplete=True).samples
    assert (moisture.size, np.isnan(moisture).sum()) == (259_448, 209_081)
    assert (np.nanmin(moisture), np.nanmax(moisture)) == (0, 100)


def test_real_tables(real_data):
    files = real_data / "files"
    records, _ = arff.loadarff(files / "iris.arff")
    iris = read_file(files / "iris.arff", labels="class")
    assert_equal(iris, [record[:4] for record in records.tolist()])
    assert iris.labels.tolist() == records["class"].astype(str).tolist()
    heart, labels = pytest.importorskip("sklearn.datasets").load_svmlight_file(str(files / "heart_scale"))
    assert_equal(read_file(files / "heart_scale"), heart.toarray())
    assert read_file(files / "heart_scale").labels.astype(float).tolist() == labels.tolist()
    pytest.importorskip("pyarrow")
    frame = (
        pd.read_parquet(files / "alltypes_plain.parquet").set_index("id").select_dtypes(["number", "bool"])
    )
    assert_equal(read_file(files / "alltypes_plain.parquet"), frame.to_numpy(float))
