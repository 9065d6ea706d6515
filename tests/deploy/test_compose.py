"""docker-compose.yml under a real engine."""

import json
import os
import re
import shutil
from contextlib import closing

import numpy as np
import pytest

from tests.deploy.engine import OWNER, Clone, docker, inspect
from tests.support import ROOT, planted, simulate, until

DAEMONS = ("coordinator", "agent")
LAST_WORDS = "done: the model is ./out/model.npz, and the report is ./out/report.html"
RESULT = ("run", "--rm", "-T", "result")


def own_job(compose, agents, **options):
    """CSV shards and a job file. Returns the shards, and the objective of an undisturbed run."""
    options = {"atoms": 8, "steps": 80} | options
    parts = np.array_split(planted()[0], agents)
    (compose.folder / "mine").mkdir()
    for agent, part in enumerate(parts):
        np.savetxt(compose.folder / f"mine/site {agent}.csv", part, delimiter=",")
    (compose.folder / "job.toml").write_text(
        "".join(f"{key} = {value!r}\n" for key, value in options.items())
    )
    compose.variables |= {"AGENTS": agents, "SHARDS": "./mine", "JOB": "job.toml"}
    return parts, simulate(parts, **options).journal.summary["objective"]


def files_in(folder):
    return {path: path.stat().st_mtime_ns for path in folder.rglob("*")}


def owner_reads_and_removes(compose, image):
    script = "cat out/model.npz out/report.html out/agents/*/codes.npy > /dev/null && rm -r out"
    place = [f"--volume={compose.folder}:/clone", "--workdir=/clone", "--user={}:{}".format(*OWNER)]
    docker("run", "--rm", "--network=none", *place, image, "sh", "-c", script)
    return not compose.out.exists()


def test_up_builds_the_image_and_runs_the_demo_once(base, image, tmp_path):
    with closing(Clone(tmp_path / "clone", base)) as compose:
        try:
            printed = compose("up")
        finally:
            compose("down", "--volumes")  # so that the next replicas are strangers to the job
            docker("rmi", "--no-prune", compose.variables["D4L_IMAGE"])
        compose.variables["D4L_IMAGE"] = image
        said = re.findall(r"(?m)(?:prepare|coordinator|agent|result)[-_]\d+ +\| (.*)", printed)
        assert said[-1] == LAST_WORDS
        assert len(said) < 40 + compose.summary["seconds"]
        assert (compose.summary["members"], compose.summary["warnings"]) == ([0, 1, 2, 3], [])

        before = files_in(compose.out)
        assert "already done" in compose("up")
        assert set(compose.exit_statuses("prepare", *DAEMONS, "result")) == {0}
        compose(*RESULT, METHOD="linearized", status=1)
        assert "another finished job (its METHOD was fast)" in compose("logs", "prepare")
        assert files_in(compose.out) == before
        assert owner_reads_and_removes(compose, image)


def test_twelve_agents_each_take_a_shard_of_the_users(compose, image):
    parts, calm = own_job(compose, 12, steps=12)
    assert LAST_WORDS in compose(*RESULT)
    assert set(compose.exit_statuses(*DAEMONS)) == {0}
    assert compose.summary["objective"] == pytest.approx(calm, rel=0.005)
    atoms = np.load(compose.out / "model.npz")["components"]
    for agent, part in enumerate(parts):
        codes = np.load(compose.out / f"agents/{agent}/codes.npy")
        assert np.linalg.norm(part - codes @ atoms) < 0.7 * np.linalg.norm(part)
    assert owner_reads_and_removes(compose, image)


def test_compose_1_runs_linearized_as_the_owner_of_private_files(base, image, tmp_path):
    with closing(Clone(tmp_path / "clone", base, image, version=1)) as compose:
        own_job(compose, 2)
        compose.variables |= {"METHOD": "linearized", "D4L_STEPS": 12}
        os.chown(compose.folder / "mine", *OWNER)
        (compose.folder / "mine").chmod(0o700)
        compose(*RESULT, status=1)
        assert "set RUN_AS=" in compose("logs", "prepare")
        assert LAST_WORDS in compose("up", RUN_AS="{}:{}".format(*OWNER))
        assert (compose.summary["method"], compose.summary["steps"]) == ("linearized", 12)
        assert (compose.out / "model.npz").stat().st_uid == OWNER[0]
        assert owner_reads_and_removes(compose, image)


def test_variables_reach_the_job_and_the_agents(compose, image):
    own_job(compose, 3, steps=5)
    (compose.folder / "policy.toml").write_text("require-masks = true\nmax-epsilon = 5\n")
    compose.variables |= {"D4L_POLICY": "policy.toml", "D4L_MEMORY": "300MB", "D4L_KERNEL": "numpy"}
    compose.variables |= {"D4L_EPSILON": 4, "D4L_SAMPLE_NORM": 2}
    compose(*RESULT, status=1)
    assert "add --masks" in compose("logs", "prepare")
    assert LAST_WORDS in compose(*RESULT, D4L_MASKS=1)
    assert compose.summary["masks"] and compose.summary["privacy"]["epsilon"] == pytest.approx(4)
    assert compose("logs", "agent").count("'max-epsilon' counts from zero") == 3
    assert owner_reads_and_removes(compose, image)


def kill_an_agent(compose):
    docker("kill", compose.containers("agent")[0])
    compose("up", "-d")  # the engine does not restart what a user killed
    return "returned"


def kill_the_coordinator(compose):
    docker("kill", *compose.containers("coordinator"))
    assert "the coordinator has not answered" in compose(
        "run", "--rm", "-T", "--no-deps", "result", status=1, D4L_GIVE_UP_AFTER=0
    )
    compose("up", "-d")
    return "resumed from its checkpoint"


def crash_an_agent(compose):
    agent = compose.containers("agent")[0]
    daemon = docker("exec", agent, "cat", "/proc/1/task/1/children").split()[0]
    docker("exec", "--detach", agent, "sh", "-c", f"kill -KILL {daemon}")
    until(lambda: inspect(agent)["RestartCount"] == 1, "its restart")
    return "returned"


def unplug_an_agent(compose):
    agent, network = compose.containers("agent")[0], f"{compose.name}_default"
    docker("network", "disconnect", network, agent)
    until(lambda: '"dead"' in (compose.out / "events.jsonl").read_text(), "its absence to be noticed")
    docker("network", "connect", network, agent)
    return "returned"


def down_and_up(compose):
    compose("down")
    compose("up", "-d")
    return "resumed from its checkpoint"


@pytest.mark.parametrize(
    "fault", [kill_an_agent, kill_the_coordinator, crash_an_agent, unplug_an_agent, down_and_up]
)
def test_a_fault_does_not_change_the_result(compose, fault):
    """A fault does its harm and the user's part of the cure, and returns what the job's events must then say."""
    _, calm = own_job(compose, 2)
    # Without an end of its own, so that a slow engine cannot let it finish before the fault.
    compose.variables |= {"D4L_STEPS": 10**6, "D4L_ROUND_INTERVAL": 0.05, "D4L_DEAD_AFTER": 4}
    compose("up", "-d")
    compose.await_steps(5)
    event = fault(compose)
    until(lambda: event in (compose.out / "events.jsonl").read_text(), repr(event))
    compose.await_steps(max(80, compose.steps + 20))
    compose("exec", "-T", "coordinator", "d4l-coordinator", "stop")
    assert set(compose.exit_statuses(*DAEMONS, "result")) == {0}
    assert compose.summary["members"] == [0, 1]
    assert compose.summary["objective"] == pytest.approx(calm, rel=0.005)


def test_a_running_job_is_healthy_limited_and_can_be_watched(compose):
    own_job(compose, 2)
    compose.variables |= {"D4L_STEPS": 10**6, "D4L_ROUND_INTERVAL": 0.2, "D4L_THREADS": 1}
    compose.variables |= {"AGENT_CPUS": 0.9, "AGENT_MEMORY": "300m"}
    compose("up", "-d")
    daemons = compose.containers("agent") + compose.containers("coordinator")
    compose.await_steps(2)
    compose("up", "-d", "--no-deps", "--no-recreate", "--scale", "agent=3", "agent")
    watch = compose.in_terminal("exec", "-T", "coordinator", "d4l-coordinator", "watch")
    watch.says(r"running: step \d+")

    script = (
        "from d4l_net.data.memory import *; from d4l_net.runtime.resources import *;"
        "print(core_count(), available_memory(), os.environ['D4L_THREADS'])"
    )
    cores, memory, threads = map(int, docker("exec", daemons[0], "python", "-c", script).split())
    assert (cores, threads) == (1, 1) and 100 << 20 < memory < 290 << 20
    (network,) = inspect(daemons[0])["NetworkSettings"]["Networks"]
    assert inspect(network)["Internal"]
    until(lambda: {inspect(each)["State"]["Health"]["Status"] for each in daemons} == {"healthy"}, "health")

    (surplus,) = set(compose.containers("agent")) - set(daemons)
    assert docker("wait", surplus) == "0"

    compose("exec", "-T", "coordinator", "d4l-coordinator", "stop")
    assert compose.exit_statuses(*DAEMONS, "result") == [0] * 5
    assert compose.summary["members"] == [0, 1]


def test_a_half_done_job_of_the_first_release_resumes(compose):
    shutil.copytree(ROOT / "tests/fixtures/half-compose-v1", compose.folder, dirs_exist_ok=True)
    run_as = "10001:10001" if os.geteuid() == 0 else "{}:{}".format(*OWNER)
    record = compose.out / "compose.json"
    record.write_text(record.read_text().replace("10001:10001", run_as))
    for path in filter(lambda path: path.is_file(), compose.out.rglob("*")):  # git keeps no owners
        os.chown(path, *map(int, run_as.split(":")))
    compose(*RESULT, AGENTS=2, SHARDS="./mine", JOB="job.toml", RUN_AS=run_as)
    assert compose("logs", "agent").count("resuming from step") == 2
    assert compose.summary["objective"] == pytest.approx(27.9684, rel=0.005)  # that release's, undisturbed
    assert json.loads(record.read_text())["version"] == 2
