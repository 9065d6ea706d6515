import gzip
import shutil
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner
from scipy import sparse

from d4l_net.cli.main import d4l
from d4l_net.data import memory
from d4l_net.data.reader import ReadOptions, read_samples
from d4l_net.data.shards import list_shards, rows_of, shard_slices, write_shard
from d4l_net.errors import D4LError

SIDECAR = Path(__file__).parents[1] / "fixtures" / "shard-v1.d4l.json"


def split(data, out, *flags, **variables):
    return CliRunner().invoke(
        d4l, ["split", str(data), "--agents", "2", "--out", str(out), *flags], env=variables
    )


def test_slices_cut_as_numpy_does():
    for samples in range(1, 12):
        rows = np.arange(samples)
        for agents in range(1, samples + 1):
            cut = [rows[part].tolist() for part in shard_slices(samples, agents)]
            assert cut == [part.tolist() for part in np.array_split(rows, agents)]
    with pytest.raises(D4LError, match="--agents is 4"):
        shard_slices(3, 4)


def test_split_keeps_names_and_labels(tmp_path):
    (tmp_path / "a.csv").write_text("id,é,b,kind\ns1,1,2,x\ns2,3,,y\ns3,5,6,z\ns4,7,8,x\n", encoding="utf-8")
    result = split(tmp_path / "a.csv", tmp_path / "out", "--labels", "kind", D4L_DROP_INCOMPLETE="1")
    assert result.exit_code == 0 and "1 incomplete sample dropped" in result.output
    first, second = list_shards(tmp_path / "out")
    assert (first.name, np.load(second).tolist()) == ("shard-000.npy", [[7, 8]])
    table = read_samples(first)
    assert (table.columns, table.row_names, table.labels.tolist()) == (("é", "b"), ("s1", "s3"), ["x", "z"])


def test_split_of_a_bare_matrix_writes_only_shards_and_never_overwrites(tmp_path):
    np.save(tmp_path / "a.npy", np.arange(6.0).reshape(2, 3))
    assert split(tmp_path / "a.npy", tmp_path / "out", "--transpose").exit_code == 0
    again = split(tmp_path / "a.npy", tmp_path / "out")
    assert again.exit_code == 1 and "not an empty folder" in again.output
    written = [np.load(path).tolist() for path in sorted((tmp_path / "out").iterdir())]
    assert written == [[[0, 3], [1, 4]], [[2, 5]]]


def test_a_failed_split_leaves_no_shards(tmp_path, monkeypatch):
    (tmp_path / "a.csv").write_text("a,b\n1,2\n3,4\n")
    save = np.save

    def fill_the_disk(stream, *arguments, **settings):
        if "001" in stream.name:
            raise OSError(28, "No space left on device")
        save(stream, *arguments, **settings)

    monkeypatch.setattr(np, "save", fill_the_disk)
    assert "No space" in split(tmp_path / "a.csv", tmp_path / "out").output
    assert not list((tmp_path / "out").iterdir())


def test_version_1_sidecar(tmp_path):
    shard, sidecar = tmp_path / "s.npy", tmp_path / "s.d4l.json"
    shutil.copyfile(SIDECAR, sidecar)
    np.save(shard, np.eye(2))
    table = read_samples(shard)
    assert (table.columns, table.patch_shape, table.labels.tolist()) == (("a", "b"), (1, 2), ["x", "y"])
    np.save(shard, np.ones((3, 2)))
    with pytest.raises(D4LError, match="does not fit"):
        read_samples(shard)
    sidecar.write_text('{"version": 2}')
    with pytest.raises(D4LError, match="upgrade"):
        read_samples(shard)


def test_shards_are_listed_in_natural_order(tmp_path):
    shards = ["site1.CSV", "site2.csv.gz", "site10.npy"]
    for name in [*shards, "site10.d4l.json", ".hidden.npy", "~$open.xlsx", "README.txt", "plot.png"]:
        (tmp_path / name).touch()
    assert [path.name for path in list_shards(tmp_path)] == shards


def test_parts_know_their_rows_in_the_original_file(read, tmp_path):
    gaps = {0, 3, 4, 8}
    content = "name,a,b\n" + "".join(f"s{row},{'' if row in gaps else row},0.5\n" for row in range(9))
    table = read(content, drop_incomplete=True)
    for agents in range(1, 6):
        parts = [rows_of(table, rows) for rows in shard_slices(5, agents)]
        assert [row for part in parts for row in part.dropped] == sorted(gaps)
        for part in parts:
            assert np.shares_memory(part.samples, table.samples)
            write_shard(tmp_path / "part.npy", part, slice(None))
            for copy in (part, read_samples(tmp_path / "part.npy"), rows_of(part, slice(None))):
                assert copy.positions.tolist() == part.samples[:, 0].tolist()
                assert copy.row_names == tuple(f"s{row}" for row in copy.positions)
                assert (copy.id_column, copy.dropped_names) == ("name", tuple(f"s{n}" for n in part.dropped))


def test_split_keeps_gaps_on_request_and_a_site_may_drop_them_later(tmp_path):
    (tmp_path / "a.csv").write_text("id,a,b\ns0,1,2\ns1,3,4\ns2,-9,6\ns3,7,8\n")
    assert split(tmp_path / "a.csv", tmp_path / "out", "--fit-incomplete", D4L_MISSING="-9").exit_code == 0
    shard = tmp_path / "out" / "shard-001.npy"
    np.testing.assert_array_equal(np.load(shard), [[np.nan, 6], [7, 8]])
    table = read_samples(shard, ReadOptions(drop_incomplete=True))
    assert (table.dropped, table.dropped_names, table.positions.tolist()) == ((2,), ("s2",), [3])


@pytest.mark.parametrize("flags", [(), ("--sparse",)])
def test_a_sparse_matrix_is_split_without_room_for_a_dense_one(tmp_path, monkeypatch, flags):
    matrix = sparse.random_array((401, 20_000), density=1e-3, random_state=0)  # 64 MB if dense
    sparse.save_npz(tmp_path / "a.npz", matrix)
    with monkeypatch.context() as patch:
        patch.setattr(memory, "available_memory", lambda: 62_000_000)
        assert split(tmp_path / "a.npz", tmp_path / "out", *flags).exit_code == 0
    shards = list_shards(tmp_path / "out")
    assert [path.suffix for path in shards] == [".npz" if flags else ".npy"] * 2
    parts = [sparse.load_npz(path).toarray() if flags else np.load(path) for path in shards]
    np.testing.assert_array_equal(np.vstack(parts), matrix.toarray())


@pytest.mark.parametrize("name", ["a.npz", "a.npy.gz"])
def test_sparse_and_gzipped_shards_keep_their_sidecars(read, tmp_path, name):
    write_shard(tmp_path / name.removesuffix(".gz"), read("id,a,b\ns1,0,2\ns2,3,0\n"), slice(1, 2))
    if name.endswith(".gz"):
        (tmp_path / name).write_bytes(gzip.compress((tmp_path / "a.npy").read_bytes()))
    table = read_samples(tmp_path / name)
    assert (table.samples.tolist(), table.columns, table.row_names) == ([[3, 0]], ("a", "b"), ("s2",))
    assert read_samples(tmp_path / name, rules=1).columns is None
