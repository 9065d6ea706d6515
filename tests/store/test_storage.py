"""Stored files: damage, crashes and versions."""

import json
import os
import stat

import numpy as np
import pytest

from d4l_net.data.job_file import load_job
from d4l_net.errors import D4LError
from d4l_net.runtime.state_directory import StateDirectory
from d4l_net.store import archive
from d4l_net.store.agent_state import AgentCheckpoint, agent_checkpoints
from d4l_net.store.files import replacing
from d4l_net.store.model_file import load_model
from d4l_net.store.versions import Format
from tests.support import ENVIRONMENT, cli


def checkpoint(step):
    return AgentCheckpoint("job", 7, step, np.eye(2), np.full((3, 2), step, np.float32))


@pytest.fixture
def store(tmp_path):
    store = agent_checkpoints(tmp_path)
    store.save(checkpoint(1))
    store.save(checkpoint(2))
    return store


def test_no_flipped_byte_or_truncation_is_misread(store, tmp_path):
    whole = store.path.read_bytes()
    variants = [whole[:at] + bytes([whole[at] ^ 0x14]) + whole[at + 1 :] for at in range(0, len(whole), 3)]
    fallbacks = 0
    for variant in [*variants, whole[:-30], b""]:
        store.path.write_bytes(variant)
        saved = store.load()
        assert (saved.job_id, saved.fingerprint) == ("job", 7)
        assert np.array_equal(saved.dictionary, np.eye(2))
        assert np.array_equal(saved.codes, checkpoint(saved.step).codes)
        if saved.step == 1:
            fallbacks += 1
            aside = tmp_path / "checkpoint.damaged-1.npz"
            assert aside.read_bytes() == variant
            aside.unlink()
    assert fallbacks > len(variants) / 2  # the rest changed only zip metadata that nothing reads


def test_with_no_good_checkpoint_nothing_is_touched(store, tmp_path):
    for path in tmp_path.iterdir():
        path.write_bytes(b"torn")
    with pytest.raises(D4LError, match=r"checkpoint\.npz: damaged"):
        store.load()
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"torn"] * 2


@pytest.mark.parametrize("renames", [0, 1, 2])
def test_a_crash_at_any_point_of_a_save_leaves_a_whole_checkpoint(store, monkeypatch, renames):
    rename, allowed = type(store.path).replace, iter(range(renames))

    def crash(source, target):
        if next(allowed, None) is None:
            raise InterruptedError
        return rename(source, target)

    with monkeypatch.context() as patch, pytest.raises(InterruptedError):
        patch.setattr(type(store.path), "replace", crash)
        store.save(checkpoint(3))
    assert store.load().step == (3 if renames else 2)


def test_a_newer_format_and_a_pickle_are_refused(store, tmp_path):
    archive.write_archive(store.path, Format("agent checkpoint", (dict,) * 8), checkpoint(5))
    with pytest.raises(D4LError, match="upgrade d4l-net"):
        store.load()
    np.savez(tmp_path / "model.npz", header=np.array({"pickled": True}, dtype=object))
    with pytest.raises(D4LError, match="not a d4l-net model"):
        load_model(tmp_path)


def test_a_durable_write_syncs_its_folder_once_the_name_is_there(store, tmp_path, monkeypatch):
    seen, sync = [], os.fsync

    def watch(descriptor):
        if stat.S_ISDIR(os.fstat(descriptor).st_mode):
            seen.append(sorted(path.name for path in tmp_path.iterdir()))
        sync(descriptor)

    monkeypatch.setattr(os, "fsync", watch)
    store.save(checkpoint(3))
    assert seen[-1] == ["checkpoint.npz", "checkpoint.previous.npz"]
    with replacing(tmp_path / "other"):
        pass
    assert "other" in seen[-1]


def test_a_full_disk_is_named_by_the_file_that_was_being_written(tmp_path):
    with pytest.raises(OSError, match=r"No space left.*model\.npz'"), replacing(tmp_path / "model.npz"):
        raise OSError(28, os.strerror(28))
    assert not list(tmp_path.iterdir())


def test_migrations_run_in_order_from_the_version_found():
    counted = Format(
        "list", (lambda fields: {"seen": [*fields["seen"], 1]}, lambda fields: {"seen": [*fields["seen"], 2]})
    )
    assert [counted.upgrade("file", version, {"seen": []})["seen"] for version in (1, 2, 3)] == [
        [1, 2],
        [2],
        [],
    ]
    for version, cause in ((4, "upgrade"), (0, "no version"), ("1", "no version"), (True, "no version")):
        with pytest.raises(D4LError, match=cause):
            counted.upgrade("file", version, {})


def test_a_damaged_lease_is_named(tmp_path):
    (tmp_path / "lease.json").write_text("{")
    with pytest.raises(D4LError, match=r"lease\.json: damaged"):
        StateDirectory(tmp_path, None, stay=False)


def test_flags_win_over_the_job_file_whose_paths_are_relative_to_it(tmp_path):
    np.save(tmp_path / "atoms.npy", np.eye(3))
    (tmp_path / "job.toml").write_text(
        'Atom-L1 = 2\nsteps = 5\ncenter = true\ninit = "atoms.npy"\n', "utf-16"
    )
    job, _ = load_job(tmp_path / "job.toml", {"steps": 9, "l1": None})
    assert (job.atom_l1, job.steps, job.center) == (2.0, 9, True)
    assert np.array_equal(job.start, np.eye(3))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("atmos = 3", "did you mean 'atoms'"),
        ('atoms = "49"', "whole number"),
        ("center = 1", "true or false"),
        ("l1 = nan", "finite"),
        ("[job]\natoms = 3", "no \\[job\\] section"),
        ("version = 2", "upgrade"),
        ("steps = 0", "at least 1"),
    ],
)
def test_a_bad_job_file_is_refused_by_key(tmp_path, text, cause):
    (tmp_path / "job.toml").write_text(text)
    with pytest.raises(D4LError, match=cause):
        load_job(tmp_path / "job.toml", {})


def test_daemon_options_come_from_variables_and_logs_as_json(cluster):
    variables = {"D4L_BIND": "tcp://127.0.0.1:*", "D4L_OUT": str(cluster.out), "D4L_ATOMS": "0", "D4L_L1": ""}
    assert "--atoms 0" in cli("d4l-coordinator", "start", env=ENVIRONMENT | variables, status=None).stderr
    line = json.loads(cluster.coordinator("--log-format", "json").log.splitlines()[0])
    assert line["level"] == "info" and line["message"].startswith("listening on")
