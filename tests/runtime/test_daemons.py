"""Real processes on loopback: start-up, crashes and membership."""

import json
import random
import signal
import socket
import time

import numpy as np
import pytest

from d4l_net.transport.identities import Keyring
from tests.support import ENVIRONMENT, cli, planted, simulate, until

SHARDS = np.array_split(planted(450)[0], 3)
JOB = ("--agents", 3, "--atoms", 8, "--l1", 0.3, "--l2", 0.2)
PACED = (*JOB, "--round-interval", 0.02)
EAGER = ("--checkpoint-every", 0.01)  # so that a kill is likely to land in a checkpoint


def calm(shards=SHARDS, wire="coded", **options):
    return simulate(shards, wire=wire, atoms=8, l1=0.3, l2=0.2, **options).journal


def assert_undisturbed(cluster, shards=SHARDS):
    for daemon in cluster.daemons:
        if daemon.process.poll() not in (-signal.SIGKILL, 128 + signal.SIGTERM):
            daemon.ends()
    assert cluster.summary["objective"] == pytest.approx(
        calm(shards, "exact").summary["objective"], rel=0.005
    )
    assert cluster.summary["consensus_error"] < 1e-5


def pause_at(cluster, step):
    cluster.status_when(lambda status: status["step"] >= step)
    cluster.control("pause")


def test_agents_may_start_first_and_the_simulator_gives_the_same_bits(cluster):
    with socket.socket() as held:  # bound but not listening: the port stays ours, and connections are refused
        held.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        held.bind(("127.0.0.1", 0))
        cluster.address = f"tcp://127.0.0.1:{held.getsockname()[1]}"
        agents = cluster.agents(SHARDS)
        agents[0].says("waiting for the token file")
        cluster.out.mkdir()
        Keyring(cluster.out)
        agents[0].says(f"waiting for the coordinator at {cluster.address}")
    cluster.coordinator(*JOB, "--seed", 5, "--topology", "random")
    for daemon in cluster.daemons:
        daemon.ends()
    expected = calm(seed=5, topology="random")
    assert np.array_equal(np.load(cluster.out / "model.npz")["components"], expected.model.components)
    for name in ("objective", "rounds", "steps", "bytes_sent"):
        assert cluster.summary[name] == expected.summary[name]

    assert "already done" in cluster.agent(0).ends()
    restarted = ("d4l-coordinator", "start", "--bind", cluster.address, "--out", cluster.out, *JOB)
    assert "already holds" in cli(*restarted, "--seed", 5, "--topology", "random").stderr
    assert "holds another job (its --seed was 5)" in cli(*restarted, status=None).stderr


def test_forty_percent_loss(cluster):
    cluster.coordinator(*JOB, "--drop", 0.4)
    cluster.agents(SHARDS)
    assert_undisturbed(cluster)
    assert cluster.summary["rounds"] > 1.5 * calm().summary["rounds"]


@pytest.mark.parametrize("victims", [[1], ["coordinator"], ["coordinator", 0, 1, 2]], ids=str)
def test_kill_9_at_arbitrary_moments(cluster, victims):
    chance = random.Random(len(victims))
    running = {"coordinator": cluster.coordinator(*PACED)} | dict(enumerate(cluster.agents(SHARDS, *EAGER)))
    for epoch in (1, 2):
        begun = cluster.status_when(lambda status, epoch=epoch: status["epoch"] >= epoch)["round"]
        moment = begun + chance.randint(4, 15)
        cluster.status_when(lambda status, moment=moment: status["round"] >= moment)
        for victim in victims:
            running[victim].kill()
        for victim in victims:
            running[victim] = (
                cluster.coordinator(*PACED)
                if victim == "coordinator"
                else cluster.agent(victim, None, *EAGER)
            )
    assert_undisturbed(cluster)
    assert cluster.summary["epochs"] >= 3
    assert cluster.summary["members"] == [0, 1, 2]


def test_pausing_and_a_frozen_process_change_no_bit(cluster):
    cluster.coordinator(*PACED, "--dead-after", 60)
    agents = cluster.agents(SHARDS)
    pause_at(cluster, 3)
    agents[1].process.send_signal(signal.SIGSTOP)
    cluster.control("resume")
    cluster.status_when(lambda status: status["agents"][1]["silent_seconds"] > 0.5)
    agents[1].process.send_signal(signal.SIGCONT)
    assert_undisturbed(cluster)
    assert np.array_equal(np.load(cluster.out / "model.npz")["components"], calm().model.components)


def test_sigterm_checkpoints_and_the_checkpoint_is_for_that_job_and_shard_only(cluster, tmp_path):
    coordinator = cluster.coordinator(*PACED)
    agents = cluster.agents(SHARDS)
    pause_at(cluster, 4)
    for daemon in (*agents, coordinator):
        daemon.process.terminate()
        assert "the same command resumes" in daemon.ends(128 + signal.SIGTERM)
    checkpoint = cluster.state(0) / "checkpoint.npz"
    before, ours = checkpoint.read_bytes(), cluster.out

    cluster.out = tmp_path / "another"
    another = cluster.coordinator(*JOB)
    assert f"{checkpoint} belongs to another job" in cluster.agent(0).ends(1)
    another.kill()
    cluster.out = ours
    cluster.coordinator(*PACED)
    assert f"{checkpoint} was made from another shard" in cluster.agent(0, SHARDS[1]).ends(1)
    assert checkpoint.read_bytes() == before

    cluster.daemons = [daemon for daemon in cluster.daemons if daemon.process.poll() is None]
    cluster.agents(SHARDS)[0].says(r"resuming from step [4-9]")
    assert cluster.control()["state"] == "paused"
    cluster.control("resume")
    assert_undisturbed(cluster)


def test_one_agent_leaves_for_good_and_a_newcomer_joins(cluster):
    cluster.coordinator(*PACED, "--dead-after", 3, "--evict-after", 0.5)
    agents = cluster.agents(SHARDS)
    pause_at(cluster, 5)
    agents[1].kill()
    extra = SHARDS[1][:90]
    cluster.agent(7, extra)
    cluster.status_when(lambda status: [a["state"] for a in status["agents"]][1::2] == ["evicted", "joining"])
    cluster.control("resume")
    assert_undisturbed(cluster, [SHARDS[0], SHARDS[2], extra])
    assert (cluster.summary["members"], cluster.summary["samples"]) == ([0, 2, 7], 390)
    assert np.load(cluster.state(7) / "codes.npy").shape == (90, 8)


HELD_UP = """
import pathlib
from d4l_net.problems import ElasticNet, Problem, Quadratic, Regulariser

class HeldUp(Quadratic):
    def quadratic_model(self, dictionary, codes, batch):
        while len(batch) == 149 and not pathlib.Path(__file__).with_name("go").exists():
            pass  # busy, and holding the interpreter as much as Python code can
        return super().quadratic_model(dictionary, codes, batch)

def make(parameters):
    return Problem(HeldUp(), Regulariser(ElasticNet(parameters.l1, parameters.l2)))
"""


def test_a_step_longer_than_the_timeout_is_slow_not_dead(cluster, tmp_path, monkeypatch):
    (tmp_path / "held_up.py").write_text(HELD_UP)
    (tmp_path / "held_up-1.dist-info").mkdir()
    (tmp_path / "held_up-1.dist-info/entry_points.txt").write_text(
        "[d4l_net.problems]\nheld-up = held_up:make\n"
    )
    monkeypatch.setitem(ENVIRONMENT, "PYTHONPATH", str(tmp_path))
    shards = [SHARDS[0], SHARDS[1][:149], SHARDS[2]]
    cluster.coordinator(*JOB, "--problem", "held-up", "--dead-after", 3)
    cluster.agents(shards)
    cluster.status_when(lambda status: "agent 1 to finish computing" in (status["waiting_for"] or ""))
    outlasted = time.monotonic() + 3.5
    status = cluster.status_when(lambda _: time.monotonic() > outlasted)
    assert [agent["state"] for agent in status["agents"]] == ["running", "slow", "running"]
    (tmp_path / "go").touch()
    assert_undisturbed(cluster, shards)
    assert cluster.summary["epochs"] == 1
    assert '"fault": true' not in (cluster.out / "events.jsonl").read_text()


def test_stop_writes_a_model_that_init_carries_on_from(cluster, tmp_path):
    cluster.coordinator(*PACED, "--steps", 10_000, "--normalize")
    cluster.agents(SHARDS)
    cluster.status_when(lambda status: status["step"] >= 6)
    cluster.control("stop")
    for daemon in cluster.daemons:
        daemon.ends()
    assert cluster.summary["ending"] == "stopped" and cluster.summary["consensus_error"] < 1e-5
    np.save(tmp_path / "all.npy", np.vstack(SHARDS))
    again = ("--init", cluster.out / "model.npz", "--steps", 2, "--simulate", "--out", tmp_path / "more")
    cli("d4l", "run", tmp_path / "all.npy", *again)
    objective = json.loads((tmp_path / "more/summary.json").read_text())["objective"]
    assert 0.8 < objective / cluster.summary["objective"] < 1 + 1e-5


def test_the_majoritys_columns_stand_whoever_comes_first(cluster, tmp_path):
    cluster.coordinator("--agents", 3, "--steps", 3, "--atoms", 1)
    tables = {"odd": "a,b,z\n1,2,3\n", "plain": "a,b,c\n1,2,3\n2,4,6\n", "turned": "b,c,a\n6,9,3\n"}
    for name, text in tables.items():
        (tmp_path / f"{name}.csv").write_text(text)
    odd = cluster.agent(0, None, "--data", tmp_path / "odd.csv", "--name", "north")
    until(lambda: [agent["state"] for agent in cluster.control()["agents"]] == ["ready"])
    cluster.agent(1, None, "--data", tmp_path / "plain.csv")
    cluster.agent(2, None, "--data", tmp_path / "turned.csv")
    assert "odd.csv: agent north cannot join" in odd.ends(1)
    assert "agents 1, 2, it lacks column 'c' and has the extra column 'z'" in odd.log
    assert cluster.control()["waiting_for"].startswith("agent north to join (north: compared with")
    cluster.agent(0, None, "--data", tmp_path / "plain.csv", "--name", "north").ends()
    cluster.daemons[0].ends()
    atom = np.load(cluster.out / "model.npz")["components"][0]
    assert np.allclose(atom / atom[0], [1, 2, 3], atol=1e-3)
    assert "agent 1 seems to hold the same samples as agent north" in cluster.summary["warnings"][0]


def test_a_table_that_only_the_jobs_transpose_makes_readable_is_not_refused(cluster, tmp_path):
    (tmp_path / "wide.csv").write_text("id,s1,s2,s3,s4\nkind,a,b,a,b\nx,1.5,2.5,1,3\ny,2.5,0.5,3,1\n")
    cluster.coordinator("--agents", 1, "--steps", 2, "--transpose", "--problem", "supervised")
    cluster.agent(0, None, "--data", tmp_path / "wide.csv", "--labels", "kind").ends()
    assert np.load(cluster.state(0) / "codes.npy").shape == (4, 2)


def test_an_evicted_agent_is_told_and_cannot_return(cluster):
    cluster.coordinator(*PACED, "--steps", 100_000)
    agents = [
        cluster.agent(n, SHARDS[n], "--name", name) for n, name in enumerate(["north", "south", "west"])
    ]
    cluster.status_when(lambda status: status["step"] > 2)
    place = ("--coordinator", cluster.address, "--token-file", cluster.out / "admin.token")
    assert "north, south, west" in cli("d4l-coordinator", "evict", "east", *place, status=None).stderr
    cli("d4l-coordinator", "evict", "south", *place)
    assert "evicted agent south" in agents[1].ends(1)
    assert "evicted agent south" in cluster.agent(1, None, "--name", "south").ends(1)
    cluster.control("stop")
    cluster.daemons[0].ends()
    assert cluster.summary["members"] == [0, 2]
    assert {"members", "unsettled"} <= set(cluster.summary["warning_kinds"])
