import shutil
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner

from d4l_net.cli.main import d4l
from d4l_net.data.reader import read_samples
from d4l_net.data.shards import list_shards, shard_slices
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
