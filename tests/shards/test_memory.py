"""--memory, with real processes."""

import json
import re
import subprocess
import sys

import numpy as np
import pytest

from benchmarks.peaks import peak_bytes
from d4l_net.data import memory
from d4l_net.data.reader import ReadOptions
from d4l_net.errors import D4LError
from d4l_net.job import Job
from d4l_net.runtime.needs import agent_room
from d4l_net.runtime.site import read_for
from d4l_net.store.agent_state import agent_checkpoints
from d4l_net.store.model_file import load_model
from tests.support import ENVIRONMENT, cli, planted, until

JOB = ("--atoms", 4, "--agents", 1)


@pytest.fixture(scope="module")
def large(tmp_path_factory):
    """130 MB, which is about what an agent needs beside it."""
    path = tmp_path_factory.mktemp("large") / "large.npy"
    np.save(path, np.tile(planted(2000, 256, 4)[0].astype(np.float32), (64, 1)))
    yield path
    path.unlink()


def least_memory(*words):
    refusal = cli("d4l", *words, "--memory", "20MB", status=None).stderr
    return int(re.search(r"--memory is 20.0 MB; give --memory (\d+)MB or more", refusal)[1])


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_the_figure_that_a_refusal_advises_is_enough_and_is_kept(large, tmp_path):
    run = ("run", large, *JOB, "--steps", 6, "--normalize", "--out", tmp_path / "run")
    for words in (run, ("encode", tmp_path / "run", large, "--out", tmp_path / "codes.npy")):
        limit = least_memory(*words)
        assert not words[-1].exists()
        process = subprocess.Popen(["d4l", *map(str, words), f"--memory={limit}MB"], env=ENVIRONMENT)
        peaks = peak_bytes(process).values()
        assert len(peaks) > (words is run) and max(peaks) <= limit * 1e6 < 60e6 + large.stat().st_size
        assert process.returncode == 0
    expected = load_model(tmp_path / "run").encode(np.load(large, mmap_mode="r")[-2000:])
    for path in (tmp_path / "codes.npy", tmp_path / "run/agents/0/codes.npy"):
        np.testing.assert_allclose(np.load(path)[-2000:], expected, atol=0.02)


def test_an_agent_that_was_killed_resumes_on_disk(large, cluster):
    coordinator = cluster.coordinator(*JOB, "--steps", 100_000)
    joining = (
        "--coordinator",
        cluster.address,
        "--token-file",
        cluster.out / "agent.token",
        "--bind",
        "127.0.0.1",
    )
    words = (
        "d4l-agent",
        "start",
        *joining,
        "--data",
        large,
        "--state",
        cluster.state(0),
        "--checkpoint-every",
        0.1,
    )
    checkpoints, step = agent_checkpoints(cluster.state(0)), 0
    for flags in ((), ("--memory", "180MB")):  # as after the system has killed it for want of memory
        agent = cluster.spawn(*words, *flags)
        saved = until(lambda step=step: (found := checkpoints.peek()) and found.step > step and found)
        assert (saved.codes is None) == ("kept on disk" in agent.log) == bool(flags)
        agent.kill()
        step = checkpoints.peek().step
    agent = cluster.spawn(*words, "--memory", "180MB")
    agent.says(f"resuming from step {step}")
    cluster.status_when(lambda status: status["step"] > step + 40)
    cluster.control("stop")
    agent.ends(), coordinator.ends()
    assert json.loads((cluster.out / "summary.json").read_text())["r2"] > 0.95
    assert np.load(cluster.state(0) / "codes.npy").shape == (128_000, 4)


@pytest.mark.parametrize(("free", "on_disk"), [(120e6, True), (400e6, False)])
def test_without_the_option_it_goes_by_what_is_free(large, tmp_path, monkeypatch, free, on_disk):
    monkeypatch.setattr(memory, "available_memory", lambda: free)
    job = Job(atoms=4)
    table = read_for(job, large, ReadOptions(), agent_room(job, tmp_path))
    assert isinstance(table.samples, np.ndarray) != on_disk


def test_sizes_are_read_as_people_write_them():
    sizes = {"300MB": 3e8, "300 m": 3e8, "1.5GB": 1.5e9, "512Mi": 2**29, "2GiB": 2**31, "250000000": 2.5e8}
    assert {text: memory.parse_size(text) for text in sizes} == sizes
    for text in ("300", "lots", "-1GB", "1,5GB", "9" * 400 + "G"):
        with pytest.raises(D4LError, match="such as 300MB"):
            memory.parse_size(text)
