"""Samples on disk are read, learned from and coded as they would be in memory."""

import gzip
import os
from dataclasses import fields, replace

import h5py
import numpy as np
import pandas as pd
import pytest
from PIL import Image
from scipy import sparse
from scipy.io import mmwrite

from d4l_net.blocks import Rows, dense
from d4l_net.data.reader import ReadOptions, Table, read_samples
from d4l_net.data.room import Needs
from d4l_net.data.schedules.files import load_topology
from d4l_net.data.shards import write_shard
from d4l_net.errors import D4LError, ErrorKind
from d4l_net.job import Job
from d4l_net.runtime.checks import fingerprint, make_shard
from d4l_net.runtime.launcher import split_table
from d4l_net.runtime.simulator import Simulation
from d4l_net.runtime.site import read_for
from tests.shards.conftest import word_counts

CELLS = word_counts(200, 12)
CELLS[150, 5] = -999
HEADER = ["id", *(f"é{column}" for column in range(12))]
ROWS = [HEADER, *([f"s{row}", *map(str, cells)] for row, cells in enumerate(CELLS))]


def as_text(delimiter=",", newline="\n", encoding="utf-8", rows=ROWS):
    return newline.join(map(delimiter.join, rows)).encode(encoding)


def save_hdf5(path):
    with h5py.File(path, "w") as file:
        file["cells"] = CELLS


def save_anndata(path):
    matrix = sparse.csr_array(CELLS)
    with h5py.File(path, "w") as file:
        group = file.create_group("X")
        group.attrs.update({"encoding-type": "csr_matrix", "shape": matrix.shape})
        group.update({name: getattr(matrix, name) for name in ("data", "indices", "indptr")})


def save_parquet(path):
    pytest.importorskip("pyarrow")
    cells = np.tile(CELLS, (5, 1))
    pd.DataFrame(cells, [f"s{row}" for row in range(len(cells))], HEADER[1:]).to_parquet(
        path, row_group_size=700
    )


WRITERS = {
    "table.parquet": save_parquet,
    "plain.npy": lambda path: np.save(path, CELLS),
    "swapped.npy": lambda path: np.save(path, CELLS.astype(">i4")),
    "fortran.npy": lambda path: np.save(path, np.asfortranarray(CELLS)),
    "cube.npy": lambda path: np.save(path, CELLS.reshape(40, 5, 12)),
    "fortran-cube.npy": lambda path: np.save(path, np.asfortranarray(CELLS.reshape(40, 5, 12))),
    "named.npz": lambda path: np.savez_compressed(path, cells=CELLS),
    "rows.npz": lambda path: sparse.save_npz(path, sparse.csr_array(CELLS.astype(np.int16))),
    "columns.npz": lambda path: sparse.save_npz(path, sparse.csc_matrix(CELLS)),
    "counts.mtx": lambda path: mmwrite(path, sparse.coo_array(CELLS)),
    "symmetric.mtx": lambda path: mmwrite(
        path,
        sparse.coo_array(np.tile(CELLS[:60], 5) + np.tile(CELLS[:60], 5).T + np.diag([-999] + [0] * 59)),
        symmetry="symmetric",
    ),
    "cells.h5": save_hdf5,
    "cells.h5ad": save_anndata,
    "plain.csv": lambda path: path.write_bytes(as_text() + b"\n"),
    "windows.csv": lambda path: path.write_bytes(as_text(";", "\r\n", "cp1252").replace(b".", b",")),
    "mac.txt": lambda path: path.write_bytes(as_text("\t", "\r", "utf-16")),
    "packed.csv.gz": lambda path: path.write_bytes(gzip.compress(as_text())),
    "remarks.csv": lambda path: path.write_bytes(
        as_text(
            rows=[["# note"], *ROWS[:90], [""], ['"two\nlines"', *ROWS[90][1:]], *ROWS[91:], ["total", "1"]]
        )
    ),
}
WAYS = {
    "as it is": {},
    "transposed": {"transpose": True, "dtype": "float32"},
    "sparse": {"sparse": True},
    "sparse, transposed": {"sparse": True, "transpose": True},
    "dropping": {"sparse": True, "options": ReadOptions(missing=("-999",), drop_incomplete=True)},
}


def assert_same(kept, held):
    assert isinstance(kept.samples, Rows) and kept.samples.dtype == held.samples.dtype
    np.testing.assert_array_equal(dense(kept.samples[:]), dense(held.samples))
    assert fingerprint(kept.samples) == fingerprint(held.samples)
    kept = replace(kept, description=kept.description.replace("; kept on disk, and read by blocks", ""))
    for name in {field.name for field in fields(Table)} - {"samples"}:
        assert getattr(kept, name) == getattr(held, name)


@pytest.mark.parametrize("name", WRITERS)
def test_a_file_is_read_to_disk_as_into_memory(name, tmp_path, on_disk):
    WRITERS[name](path := tmp_path / name)
    for way in WAYS.values():
        assert_same(read_samples(path, **way, room=on_disk), read_samples(path, **way))
    assert os.listdir(tmp_path) == [name]


def test_so_are_a_models_columns_and_an_images_patches(tmp_path, on_disk):
    (table := tmp_path / "table.csv").write_bytes(as_text())
    Image.fromarray(np.arange(900, dtype=np.uint8).reshape(30, 30)).save(image := tmp_path / "image.png")
    for path, way in ((table, {"columns": HEADER[:2:-1], "transpose": False}), (image, {})):
        assert_same(read_samples(path, **way, room=on_disk), read_samples(path, **way))


@pytest.mark.parametrize("name", ["plain.npy", "fortran.npy", "rows.npz", "plain.csv"])
def test_a_gap_is_refused_in_the_same_words(name, tmp_path, on_disk):
    WRITERS[name](path := tmp_path / name)
    messages = set()
    for room in (on_disk, None):
        with pytest.raises(D4LError, match="missing value") as refusal:
            read_samples(path, ReadOptions(missing=("-999",)), room=room)
        messages.add(str(refusal.value))
    assert len(messages) == 1


def test_a_matrix_market_file_that_is_cut_short_is_refused(tmp_path, on_disk):
    WRITERS["counts.mtx"](path := tmp_path / "counts.mtx")
    path.write_text("".join(path.read_text().splitlines(keepends=True)[:-3]))
    with pytest.raises(D4LError, match=r"it states \d+ entries, and has \d+"):
        read_samples(path, room=on_disk)


@pytest.mark.parametrize("source", ["plain.npy", "rows.npz"])
def test_shards_are_written_from_disk(source, tmp_path, on_disk):
    WRITERS[source](path := tmp_path / source)
    table = read_samples(path, sparse=True, room=on_disk)
    for name in ("shard.npy", "shard.npz"):
        write_shard(tmp_path / name, table, slice(70, 190))
    np.testing.assert_array_equal(np.load(tmp_path / "shard.npy"), CELLS[70:190])
    np.testing.assert_array_equal(sparse.load_npz(tmp_path / "shard.npz").toarray(), CELLS[70:190])


def learn(job, path, room):
    table = read_for(job, path, ReadOptions(), room)
    shards = [make_shard(part, job) for part in split_table(table, job.agents)]
    return Simulation(job, load_topology(job.topology), shards).run()


@pytest.mark.parametrize(
    ("name", "samples", "options"),
    [
        ("dense.npy", 20_000, {"steps": 12}),  # which starts on a subset
        ("sparse.npz", 20_000, {"steps": 12, "problem": "nnsc", "normalize": True}),
        ("sparse.npz", 300, {"center": True, "init": "samples"}),
        ("dense.npy", 600, {"standardize": True, "huber": 1.0}),
        ("dense.npy", 600, {"method": "linearized"}),
        ("dense.npy", 600, {"method": "plain", "huber": 1.0, "dictionary_surrogate": "exact", "steps": 2}),
        ("dense.npy", 600, {"method": "prox-pda", "topology": "complete"}),
    ],
    ids=str,
)
def test_learning_on_disk_gives_the_same_model_and_codes(
    name, samples, options, tmp_path, on_disk, monkeypatch
):
    if samples > 1000:
        monkeypatch.undo()  # blocks of the usual size
    counts, path = word_counts(samples, 20), tmp_path / name
    np.save(path, counts) if name.endswith(".npy") else sparse.save_npz(path, sparse.csr_array(counts))
    job = replace(Job(agents=2, atoms=4, steps=6, dtype="float64"), **options)
    kept, held = learn(job, path, on_disk), learn(job, path, None)
    assert isinstance(kept.sites[1].codes, Rows)
    np.testing.assert_allclose(kept.journal.model.components, held.journal.model.components, atol=1e-10)
    np.testing.assert_allclose(kept.sites[1].codes[:], held.sites[1].codes, atol=1e-9)
    assert kept.journal.summary["objective"] == pytest.approx(held.journal.summary["objective"], rel=1e-10)
    stored, model = read_samples(path, sparse=True, room=on_disk).samples, held.journal.model
    np.testing.assert_allclose(model.errors(stored), model.errors(counts), atol=1e-3)


def test_a_file_that_changes_under_a_job_is_noticed(tmp_path, on_disk):
    np.save(path := tmp_path / "cells.npy", CELLS)
    samples = read_samples(path, room=on_disk).samples
    np.save(path, CELLS + 1)
    os.utime(path, (1, 1))  # a coarse clock might not have moved
    with pytest.raises(D4LError, match="was changed while in use"):
        samples[:5]


def test_too_little_disk_is_refused_with_the_figure(tmp_path, on_disk):
    np.save(path := tmp_path / "cells.npy", CELLS)
    with pytest.raises(
        D4LError, match=r"would need 2,000,000\.0 GB of disk in .*, and .* is free"
    ) as refusal:
        read_samples(path, room=replace(on_disk, needs=lambda *_: Needs(on_disk=2 * 10**15)))
    assert refusal.value.kind == ErrorKind.DISK
