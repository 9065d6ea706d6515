"""Invited sites, as real processes on loopback."""

import json
import shutil

import numpy as np
import pytest

from d4l_net import load_model
from d4l_net.monitor.report import write_report
from d4l_net.store.agent_state import agent_checkpoints
from tests.runtime.hubs import (
    ENDLESS,
    NAMES,
    SHARDS,
    after_more_steps,
    finish,
    fitted,
    hub,
    invite,
    job,
    record,
    results,
    site,
    state,
)
from tests.support import ROOT, cli, until


def test_four_sites_started_once_serve_three_jobs_and_one_is_revoked(cluster):
    invite(cluster, *NAMES)
    running = job(cluster, "first", "--agents", 4, "--steps", 5)
    assert cluster.control()["waiting_for"] == f"sites {', '.join(NAMES)} to join"
    sites = {name: site(cluster, name, "--stay") for name in NAMES}
    running.ends()
    first = cluster.summary
    assert fitted(first) == set(NAMES)
    page = write_report(cluster.out).read_text()
    assert "&lt;b&gt;%s" in page and "<b>%s" not in page and f"agent {NAMES[1]} joined" in running.log

    running = job(cluster, "second", "--agents", 4, "--problem", "nnsc", *ENDLESS)
    after_more_steps(cluster)
    cluster.control("pause")
    hub(cluster, "revoke", "east")
    assert "revoked the token of east" in sites["east"].ends(1)
    revoked_at = cluster.control("resume")["step"]
    after_more_steps(cluster, 20)
    second = finish(cluster, running)
    assert fitted(second) == set(NAMES[:3]) and "agent east, evicted" in " ".join(second["warnings"])
    assert agent_checkpoints(results(cluster, "east", second)).peek().step <= revoked_at + 1
    assert not (results(cluster, "east", second) / "model.npz").exists()
    rest, model = np.vstack([SHARDS[name] for name in NAMES[:3]]), load_model(cluster.out)
    error = np.square(rest - model.encode(rest) @ model.components).sum()
    assert second["r2"] == pytest.approx(1 - error / np.square(rest - rest.mean(axis=0)).sum(), abs=1e-3)

    running = job(cluster, "third", "--agents", 3, "--problem", "spca", *ENDLESS)
    assert "revoked" in site(cluster, "east", "--stay").ends(1)
    after_more_steps(cluster)
    third = finish(cluster, running)
    assert fitted(third) == set(NAMES[:3])
    jobs = {"elastic-net": first, "nnsc": second, "spca": third}
    for name in NAMES[:3]:
        for problem, summary in jobs.items():
            assert load_model(results(cluster, name, summary)).parameters.problem == problem
            assert np.load(results(cluster, name, summary) / "codes.npy").shape == (60, 4)
        assert sites[name].process.poll() is None and "no result" not in sites[name].log
    assert not list(cluster.directory.parent.glob("west*")) + list(cluster.directory.rglob("*west*"))

    north, keys = state(cluster, "north"), cluster.directory / "keys"
    assert [line["settings"]["problem"] for line in record(north, "joined")] == list(jobs)
    assert [line.get("to", line["event"]) for line in record(north) if line["job_id"] == first["job_id"]] == [
        *("joined", "read", "the coordinator", "the coordinator", "its neighbours", "the coordinator", "done")
    ]
    assert [line["settings"]["problem"] for line in record(keys, "job")] == list(jobs)
    assert {(line["site"], line["origin"]) for line in record(keys, "joined")} == {
        (n, "127.0.0.1") for n in NAMES
    }
    assert "token of east" in record(keys, "refused")[-1]["text"]
    assert all(line["time"].endswith("+00:00") for line in record(north) + record(keys))
    listed = json.loads(hub(cluster, "sites", "--json"))
    assert {row["name"]: bool(row["revoked"]) for row in listed} == {name: name == "east" for name in NAMES}


def test_one_token_serves_one_agent_under_the_hubs_name_for_it(cluster, tmp_path):
    invite(cluster, "north", "east", "../west")
    running = job(cluster, "first", "--agents", 2, "--dead-after", 4)
    site(cluster, "north", "--name", "east")
    status = cluster.status_when(lambda status: [a["state"] for a in status["agents"]] == ["ready"])
    assert (status["agents"][0]["name"], status["waiting_for"]) == (
        "north",
        "1 of the sites east, ../west to join",
    )
    assert "one agent at a time" in site(cluster, "north", "--state", tmp_path / "twin").ends(1)
    assert not (cluster.out / "agent.token").exists()
    running.kill()
    again = ("--bind", cluster.address, "--out", cluster.out, "--agents", 2, "--atoms", 4)
    assert "give its --keys again" in cli("d4l-coordinator", "start", *again, status=None).stderr


@pytest.mark.parametrize("hub_has", ["the same job again", "a later job", "no result"])
def test_a_site_that_misses_the_end_gets_the_model(cluster, hub_has):
    invite(cluster, "north", "east")
    flags = ("--agents", 2, "--dead-after", 2, *ENDLESS)
    running = job(cluster, "first", *flags)
    site(cluster, "north")
    away = site(cluster, "east")
    after_more_steps(cluster)
    away.process.terminate()
    away.process.wait()
    job_id = finish(cluster, running)["job_id"]
    assert "the model has not reached agent east" in running.log
    if hub_has == "no result":
        (cluster.directory / f"keys/results/{job_id}.npz").unlink()
        job(cluster, "second", "--agents", 2)
        site(cluster, "east", "--stay").says(f"no result of job {job_id}.*copy model.npz.*d4l encode")
        until(lambda: [agent["state"] for agent in cluster.control()["agents"]] == ["ready"])
        return
    running = (
        job(cluster, "second", "--agents", 2) if hub_has == "a later job" else job(cluster, "first", *flags)
    )
    site(cluster, "east").ends()
    model = load_model(cluster.directory / "first")
    assert np.array_equal(load_model(state(cluster, "east")).components, model.components)
    assert np.allclose(np.load(state(cluster, "east") / "codes.npy"), model.encode(SHARDS["east"]), atol=0.02)
    if hub_has == "the same job again":
        assert "has not reached" not in running.ends()


def test_version_1_of_the_keys_and_of_a_staying_sites_files_still_works(cluster, tmp_path):
    """In this fixture, north missed the end of a job with --standardize, and the site `gone` was revoked."""
    shutil.copytree(ROOT / "tests/fixtures/sites-v1", tmp_path, dirs_exist_ok=True)
    (missed,) = (tmp_path / "state/jobs").iterdir()
    running = job(cluster, "later", "--agents", 1, "--steps", 2)
    start = ("d4l-agent", "start", "--coordinator", cluster.address, "--bind", "127.0.0.1", "--stay")
    start += ("--data", tmp_path / "north.csv", "--policy", tmp_path / "policy.toml")
    revoked = cli(*start, "--token-file", tmp_path / "gone.token", "--state", tmp_path / "other", status=None)
    assert "revoked the token of gone" in revoked.stderr
    cluster.spawn(*start, "--token-file", tmp_path / "north.token", "--state", tmp_path / "state")
    running.ends()
    assert fitted(cluster.summary) == {"north"}
    model, samples = load_model(missed), np.loadtxt(tmp_path / "north.csv", delimiter=",", skiprows=1)
    assert (model.columns, model.components.shape, len(model.scales)) == (tuple("abcd"), (2, 4), 4)
    assert np.allclose(np.load(missed / "codes.npy"), model.encode(samples), atol=1e-4)


def test_the_keys_commands_refuse_slips(cluster, tmp_path):
    assert "holds no key" in hub(cluster, "revoke", "north", status=1)
    invite(cluster, "north")
    assert (tmp_path / "0.token").stat().st_mode & 0o777 == 0o600
    assert "never overwritten" in hub(cluster, "invite", "south", "--out", tmp_path / "0.token", status=1)
    assert "revoke it first" in hub(cluster, "invite", "north", "--out", tmp_path / "again.token", status=1)
    assert "did you mean 'north'" in hub(cluster, "revoke", "nort", status=1)
    assert "no name" in hub(cluster, "invite", "a\nb", "--out", tmp_path / "odd.token", status=1)
