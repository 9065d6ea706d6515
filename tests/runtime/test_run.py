"""`d4l run` and `d4l encode`, and what all commands do with bad input."""

import json
import os
import signal
import socket
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner

from d4l_net import load_model
from d4l_net.cli.main import agent, coordinator, d4l
from tests.support import cli, planted, until

SAMPLES = planted(200)[0]


@pytest.fixture
def data(tmp_path):
    np.save(tmp_path / "data.npy", SAMPLES)
    return tmp_path / "data.npy"


def agents_of(out):
    """The ids of the live processes that write to the logs of this run directory's agents."""
    found = []
    for entry in Path("/proc").glob("[0-9]*"):
        try:
            found += [int(entry.name)] * (entry / "fd/2").readlink().is_relative_to(out / "agents")
        except OSError:
            continue
    return found


def test_two_runs_at_once_write_the_documented_files(cluster, data, tmp_path):
    outs = [tmp_path / "one", tmp_path / "two"]
    job = ("d4l", "run", data, "--agents", 3, "--atoms", 8, "--center")
    for run in [cluster.spawn(*job, "--out", out) for out in outs]:
        run.ends()
    cli(*job, "--out", tmp_path / "simulated", "--simulate")
    components = np.load(outs[0] / "model.npz")["components"]
    assert components.shape == (8, 16)
    for out in (*outs, tmp_path / "simulated"):
        assert np.array_equal(np.load(out / "model.npz")["components"], components)
        summary = json.loads((out / "summary.json").read_text())
        assert {
            "consensus_error",
            "stationarity",
            "rounds",
            "steps",
            "seconds",
            "bytes_sent",
        } < summary.keys()
        assert (summary["samples"], summary["unused_atoms"]) == (200, 0)
        assert (
            json.loads((out / "metrics.jsonl").read_text().splitlines()[-1])["objective"]
            == summary["objective"]
        )
        assert np.abs(np.load(out / "agents/2/model.npz")["components"] - components).max() < 1e-5
        assert not list(out.glob("agents/*/shard*"))

    cli("d4l", "encode", outs[0] / "model.npz", data, "--out", tmp_path / "codes.npy")
    own = [np.load(outs[0] / f"agents/{n}/codes.npy") for n in range(3)]
    assert list(map(len, own)) == [67, 67, 66]
    assert np.abs(np.load(tmp_path / "codes.npy") - np.vstack(own)).max() < 2e-3
    assert (
        "--overwrite"
        in cli("d4l", "encode", outs[0], data, "--out", tmp_path / "codes.npy", status=None).stderr
    )


@pytest.mark.skipif(not Path("/proc/self/cmdline").exists(), reason="looks for processes in /proc")
@pytest.mark.parametrize("mishap", ["ctrl-c", "launcher killed", "agent killed"])
def test_no_process_is_left_behind_and_the_run_resumes(cluster, data, tmp_path, mishap):
    out = tmp_path / "run"
    words = ("d4l", "run", data, "--agents", 2, "--atoms", 8, "--steps", 600, "--out", out)
    run = cluster.spawn(*words)
    until(lambda: (out / "metrics.jsonl").exists() and (out / "metrics.jsonl").read_text().count("\n") > 3)
    assert len(agents_of(out)) == 2
    if mishap == "agent killed":
        os.kill(agents_of(out)[0], signal.SIGKILL)
        assert "ended with status -9" in run.ends(1)
    elif mishap == "ctrl-c":
        run.process.send_signal(signal.SIGINT)
        run.ends(1)
    else:
        run.kill()
        until(lambda: not agents_of(out))
    assert not agents_of(out)
    assert "600 steps" in cli(*words).stdout
    assert "resuming from step" in "".join(log.read_text() for log in out.glob("agents/*/agent.log"))


def invoke(program, *words):
    result = CliRunner().invoke(program, list(map(str, words)))
    assert result.exception is None or isinstance(result.exception, SystemExit), repr(result.exception)
    return result


def refusal(program, *words):
    result = invoke(program, *words)
    assert result.exit_code != 0
    assert len(result.stderr.splitlines()) == 1, result.stderr
    return result.stderr


def test_other_results_are_never_overwritten(data, tmp_path):
    out, job = tmp_path / "run", ("--simulate", "--steps", 3)
    assert invoke(d4l, "run", data, "--out", out, *job).exit_code == 0
    before = (out / "model.npz").read_bytes(), (out / "metrics.jsonl").read_bytes()
    assert "already holds this job's results" in invoke(d4l, "run", data, "--out", out, *job).stderr
    assert "its --atoms was not given" in refusal(d4l, "run", data, "--out", out, *job, "--atoms", 3)
    np.save(data, 2 * SAMPLES)
    assert "its data differed" in refusal(d4l, "run", data, "--out", out, *job)
    np.save(data, SAMPLES)
    (out / "model.npz").unlink()
    assert invoke(d4l, "run", data, "--out", out, *job).exit_code == 0  # writes it again from the checkpoint
    for checkpoint in out.glob("checkpoint*"):
        checkpoint.unlink()
    assert "already holds model.npz" in refusal(d4l, "run", data, "--out", out, *job)
    assert before == ((out / "model.npz").read_bytes(), (out / "metrics.jsonl").read_bytes())
    for file in filter(Path.is_file, out.iterdir()):
        file.unlink()
    assert "already holds agents/" in refusal(d4l, "run", data, "--out", out, *job)


def test_init_matches_columns_by_name(tmp_path):
    for name, header in (("first", "a,b"), ("turned", "b,a"), ("other", "b,c")):
        (tmp_path / f"{name}.csv").write_text(f"{header}\n1,2\n3,5\n")
    job = ("--simulate", "--agents", 1, "--steps", 2)
    assert invoke(d4l, "run", tmp_path / "first.csv", "--out", tmp_path / "one", *job).exit_code == 0
    carry_on = ("--init", tmp_path / "one", *job)
    assert invoke(d4l, "run", tmp_path / "turned.csv", "--out", tmp_path / "two", *carry_on).exit_code == 0
    assert load_model(tmp_path / "two").columns == ("a", "b")
    assert "lacks column 'a'" in refusal(
        d4l, "run", tmp_path / "other.csv", "--out", tmp_path / "three", *carry_on
    )


def test_the_token_copy_replaces_no_other_file(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    flags = ("--bind", "127.0.0.1:*", "--out", tmp_path / "run", "--agent-token-copy", tmp_path / "notes.txt")
    assert "notes.txt" in refusal(coordinator, "start", *flags)
    assert (tmp_path / "notes.txt").read_text() == "mine"


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--atoms 0", "--atoms 0 is impossible"),
        ("--atoms many", "'many' is not a valid integer"),
        ("--atoms 9000", "at most 8192"),
        ("--l1 -1", "--l1 -1.0 is impossible"),
        ("--l1 nan", "--l1 nan is impossible"),
        ("--drop 1", "below 1"),
        ("--agents 201", "each agent needs one"),
        ("--method fsat", "did you mean 'fast'"),
        ("--problem nsc", "did you mean 'nnsc'"),
        ("--topology rign", "ring"),
        ("--weights metropolis", "one-way links"),
        ("--weights metropolis --agents 2", "one-way links"),
        ("--steps 99999999999999999999", "at most"),
        ("--method prox-pda", "undirected"),
        ("--gamma-decay 5", "keep it below 2"),
        ("--rank 3", "--problem low-rank-sparse"),
        ("--problem supervised", "--labels"),
        ("--init nowhere.npy", "no such file"),
        ("--job nowhere.toml", "nowhere.toml"),
    ],
)
def test_an_impossible_option_gets_one_line(data, tmp_path, flags, cause):
    assert cause in refusal(d4l, "run", data, "--out", tmp_path / "run", *flags.split())
    assert not (tmp_path / "run/metrics.jsonl").exists()


@pytest.mark.parametrize(
    ("samples", "cause"),
    [
        (np.where(np.eye(5, 3, -1), np.nan, 1), "row 1"),
        (np.full((5, 3), np.inf), "row 0"),
        (np.zeros((0, 3)), ""),
    ],
    ids=["nan", "infinity", "empty"],
)
def test_a_bad_shard_is_named_at_once(tmp_path, samples, cause):
    np.save(tmp_path / "bad.npy", samples)
    joining = (
        "--coordinator",
        "127.0.0.1:9",
        "--token-file",
        tmp_path / "none",
        "--state",
        tmp_path / "state",
    )
    lines = [refusal(d4l, "run", tmp_path / "bad.npy", "--out", tmp_path / "run")]
    if not np.isnan(
        samples
    ).any():  # whether gaps are a fault depends on the job, which an agent has yet to hear
        lines.append(refusal(agent, "start", "--data", tmp_path / "bad.npy", *joining))
    for line in lines:
        assert "bad.npy" in line and cause in line


def test_a_disconnected_schedule_is_refused_with_its_agents(data, tmp_path):
    (tmp_path / "cut.csv").write_text("round,src,dst\n0,0,1\n1,1,0\n1,2,0\n")
    line = refusal(d4l, "run", data, "--out", tmp_path / "run", "--topology", tmp_path / "cut.csv")
    assert "cut.csv" in line and "agent 2 cannot be reached" in line


def test_a_job_beyond_the_message_limit_is_refused_at_the_start(tmp_path):
    np.save(tmp_path / "wide.npy", np.ones((2, 100_000), np.float32))
    flags = ("--out", tmp_path / "run", "--agents", 2, "--atoms", 4000)
    assert "512 MiB" in refusal(d4l, "run", tmp_path / "wide.npy", *flags)


def test_bad_addresses_get_a_hint(data, tmp_path):
    joining = (
        "--coordinator",
        "127.0.0.1:9",
        "--token-file",
        "t",
        "--state",
        tmp_path / "state",
        "--data",
        data,
    )
    assert "belongs in --bind" in refusal(agent, "start", *joining, "--advertise", "0.0.0.0")
    assert "tcp://HOST:PORT" in refusal(agent, "start", *joining, "--coordinator", "http://127.0.0.1")
    with socket.create_server(("127.0.0.1", 0)) as taken:
        address = f"tcp://127.0.0.1:{taken.getsockname()[1]}"
        assert "port is in use" in refusal(coordinator, "start", "--bind", address, "--out", tmp_path / "run")
