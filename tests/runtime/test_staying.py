"""Sites that stay: through crashes, through their own faults, and from the state that release 0.1.0 left."""

import os
import shutil
import signal
from pathlib import Path

import numpy as np

from d4l_net import load_model
from tests.runtime.hubs import (
    ENDLESS,
    SHARDS,
    after_more_steps,
    finish,
    fitted,
    invite,
    job,
    record,
    results,
    site,
    state,
    trouble_when,
)
from tests.support import ROOT, cli, until

PAIR = ("north", "east")


def kill_its_child(daemon):
    """As the kernel does when memory runs out."""
    pid = daemon.process.pid
    os.kill(int(Path(f"/proc/{pid}/task/{pid}/children").read_text()), signal.SIGKILL)


def kill_whole(daemon):
    daemon.process.send_signal(signal.SIGSTOP)  # so that it starts no other child
    kill_its_child(daemon)
    daemon.kill()


def test_kill_9_of_either_side_during_and_between_jobs_loses_no_result(cluster):
    invite(cluster, *PAIR)
    flags = ("--agents", 2, *ENDLESS)
    running = job(cluster, "first", *flags)
    north, east = (site(cluster, name, "--stay", "--checkpoint-every", 0.01) for name in PAIR)
    epoch = after_more_steps(cluster)["epoch"]
    for victim in ("child", "site", "hub"):
        if victim == "child":
            kill_its_child(north)
            running.says("agent north left: its process was killed")
        elif victim == "site":
            kill_whole(east)
            east = site(cluster, "east", "--stay")
        else:
            running.kill()
            running = job(cluster, "first", *flags)
        cluster.status_when(lambda status, before=epoch: status["epoch"] > before)
        epoch = after_more_steps(cluster)["epoch"]
    first = finish(cluster, running)
    assert [line["kind"] for line in record(state(cluster, "north"), "left")] == ["killed"]

    north.says(r"staying for the next job\n.*waiting for the coordinator")
    kill_whole(north)
    north = site(cluster, "north", "--stay")
    abandoned = job(cluster, "abandoned", *flags)
    after_more_steps(cluster)
    abandoned.kill()
    job(cluster, "second", "--agents", 2, "--steps", 3).ends()
    second = cluster.summary
    running = job(cluster, "abandoned", *flags)
    assert after_more_steps(cluster)["epoch"] > 1
    for name, summary in (("first", first), ("second", second), ("abandoned", finish(cluster, running))):
        model = load_model(cluster.directory / name)
        assert fitted(summary) == set(PAIR)
        for member in PAIR:
            folder = results(cluster, member, summary)
            assert np.allclose(load_model(folder).components, model.components, rtol=0, atol=1e-5)
            assert np.allclose(np.load(folder / "codes.npy"), model.encode(SHARDS[member]), atol=0.02)
    assert "Traceback" not in north.log + east.log
    north.process.terminate()
    north.ends(128 + signal.SIGTERM)


def test_the_hub_hears_the_kind_of_each_failure_and_no_cell(cluster, tmp_path):
    invite(cluster, *PAIR)
    (data := tmp_path / "north.csv").write_text("a,b\n1,2\n3,4\n5,secret\n7,8\n")
    running = job(cluster, "job", "--agents", 2, *ENDLESS)
    north = site(cluster, "north", "--stay", "--data", data, "--checkpoint-every", 0.05)
    trouble_when(cluster, "cannot read or use its data")
    north.says("secret")

    np.savetxt(data, SHARDS["north"], delimiter=",")
    site(cluster, "east")
    status = after_more_steps(cluster)
    folder, ids = results(cluster, "north", status), {a["name"]: a["id"] for a in status["agents"]}
    until((folder / "checkpoint.npz").exists)
    cluster.control("pause")
    until(lambda: _blocks(folder / ".checkpoint.next.npz.part"))  # fails every write, as a full disk does
    cluster.control("resume")
    trouble_when(cluster, "disk is not full")
    north.says(f"cannot write {folder}")
    (folder / ".checkpoint.next.npz.part").rmdir()
    cluster.status_when(lambda status: not any(agent["trouble"] for agent in status["agents"]))

    np.savetxt(data, SHARDS["north"][:50], delimiter=",")
    kill_its_child(north)
    trouble_when(cluster, "its data has changed")
    pattern = Path(north.says(r"remove (\S+) and")[1])
    for checkpoint in pattern.parent.glob(pattern.name):
        checkpoint.unlink()
    status = after_more_steps(cluster)
    assert {agent["name"]: agent["id"] for agent in status["agents"]} == ids, "it has kept its place"
    assert finish(cluster, running)["samples"] == 110
    at_hub = [*cluster.out.glob("*.json*"), cluster.directory / "keys/audit.jsonl", running.log_path]
    assert not [path for path in at_hub if "secret" in path.read_text()]


def _blocks(path):
    try:
        path.mkdir()
    except FileExistsError:  # a checkpoint is being written
        return False
    return True


def test_a_token_folder_that_cannot_be_read_is_not_waited_for(tmp_path):
    np.save(tmp_path / "shard.npy", SHARDS["north"])
    (tmp_path / "tokens").symlink_to("tokens")  # a permission would not stop root
    flags = (
        "--coordinator",
        "tcp://127.0.0.1:5550",
        "--data",
        tmp_path / "shard.npy",
        "--state",
        tmp_path / "state",
    )
    done = cli("d4l-agent", "start", *flags, "--token-file", tmp_path / "tokens/agent.token", status=None)
    assert "tokens/agent.token" in done.stderr


def test_the_state_and_shared_token_of_the_last_release_can_stay(cluster):
    shutil.copytree(ROOT / "tests/fixtures/job-v1", cluster.directory, dirs_exist_ok=True)
    running = cluster.coordinator("--job", cluster.directory / "job.toml")
    for agent in [cluster.agent(number, None, "--stay") for number in range(2)]:
        agent.says(r"resuming from step \d")
    cluster.control("resume")
    running.ends()
    first, token = (cluster.state(0) / "model.npz").read_bytes(), cluster.out / "agent.token"

    cluster.out = cluster.directory / "next"
    cluster.coordinator("--agents", 2, "--atoms", 2, "--steps", 2, "--agent-token-copy", token).ends()
    assert load_model(cluster.state(0) / "jobs" / cluster.summary["job_id"]).components.shape[0] == 2
    assert (cluster.state(0) / "model.npz").read_bytes() == first
