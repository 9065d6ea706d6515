"""What release 0.1.0 stored, with version 1 of every format. That release wrote each of these fixtures."""

import json
import shutil

import numpy as np
import pytest

from d4l_net import load_model
from d4l_net.monitor.report import write_report
from d4l_net.store.model_file import save_model
from d4l_net.transport.identities import Keyring, read_token
from tests.support import ROOT, cli

FIXTURES = ROOT / "tests/fixtures"
MODELS = FIXTURES / "models-v1"
TABLE = np.loadtxt(MODELS / "table.csv", delimiter=",", skiprows=1, usecols=range(1, 6))


def header(path):
    return json.loads(np.load(path)["header"].item())


@pytest.mark.parametrize("problem", ["elastic-net", "nnsc", "spca", "supervised", "low-rank-sparse"])
def test_a_model_opens_whole_and_codes_as_it_did(problem, tmp_path):
    model, then = load_model(MODELS / f"{problem}.npz"), np.load(MODELS / "codes.npz")
    assert np.abs(model.encode(TABLE[:6]) - then[problem]).max() < 1e-4
    if problem == "supervised":
        assert np.allclose(model.margins(TABLE[:6]), then["margins"], atol=1e-3)
    save_model(tmp_path / "model.npz", model)
    before, after = (header(path)["fields"] for path in (MODELS / f"{problem}.npz", tmp_path / "model.npz"))
    assert before.pop("parameters").items() <= after.pop("parameters").items()
    assert before.items() <= after.items()


def test_a_model_with_centring_and_names():
    model = load_model(FIXTURES / "model-v1.npz")
    assert np.array_equal(model.components, np.load(FIXTURES / "model-v1.npz")["components"])
    assert (model.components.shape, model.center, model.columns) == ((3, 4), True, ("a", "b", "c", "d"))
    assert (model.parameters.problem, model.parameters.l1, model.parameters.l2) == ("elastic-net", 0.1, 0.05)


@pytest.mark.parametrize(
    ("fixture", "shard", "samples"),
    [
        ("job-v1", "shard-{}.npy", None),
        ("half-fast-v1", "site-{}.csv", 46),
        ("half-linearized-v1", "site-{}.csv", 46),
    ],
)
def test_a_half_done_job_resumes_with_its_weights_tokens_and_leases(cluster, fixture, shard, samples):
    """Each is a job of two agents that was paused and then ended by SIGTERM.

    The tables have a column of booleans and a row whose id starts with #, which that release left out.
    """
    shutil.copytree(FIXTURES / fixture, cluster.directory, dirs_exist_ok=True)
    before = header(cluster.out / "checkpoint.npz")["fields"]
    token = read_token(cluster.out / "agent.token")
    assert Keyring(cluster.out).identify(token.secret).role == "agent"
    cluster.coordinator("--job", cluster.directory / "job.toml")
    for agent in range(2):
        cluster.agent(agent, None, "--data", cluster.directory / shard.format(agent)).says(
            r"resuming from step \d"
        )
    assert cluster.control("resume")["step"] > 0
    for daemon in cluster.daemons:
        daemon.ends()
    summary = cluster.summary
    assert (summary["steps"], summary["epochs"]) == (before["job"]["steps"], 2)
    for name in ("l1", "l2", "features", "scale"):
        assert summary["parameters"][name] == before["state"]["progress"]["parameters"][name]
    assert samples in (None, summary["samples"])


def test_an_interrupted_local_run_resumes(tmp_path):
    shutil.copytree(FIXTURES / "half-run-v1", tmp_path / "run")
    job_id = header(tmp_path / "run/checkpoint.npz")["fields"]["state"]["job_id"]
    cli(
        "d4l",
        "run",
        MODELS / "table.csv",
        "--agents",
        2,
        "--atoms",
        3,
        "--steps",
        1500,
        "--out",
        tmp_path / "run",
    )
    summary = json.loads((tmp_path / "run/summary.json").read_text())
    assert (summary["job_id"], summary["steps"], summary["parameters"]["l2"]) == (job_id, 1500, 0.2)


def test_a_finished_run_is_kept_and_reported(tmp_path):
    run = shutil.copytree(FIXTURES / "run-v1", tmp_path / "run")
    done = cli("d4l", "run", MODELS / "table.csv", "--agents", 2, "--atoms", 3, "--steps", 4, "--out", run)
    assert "already holds this job's results" in done.stderr and "objective 86.9" in done.stdout
    assert (run / "model.npz").read_bytes() == (FIXTURES / "run-v1/model.npz").read_bytes()
    assert "86.9" in write_report(run).read_text()
