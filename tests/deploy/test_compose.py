"""The commands, variables, mounts and users of docker-compose.yml, run as processes."""

import json

import numpy as np
import pytest

from tests.deploy.containers import Compose, folder
from tests.support import planted, simulate, until


@pytest.fixture
def compose(network):
    made = Compose(network)
    (made.project / "job.toml").write_text("atoms = 8\nsteps = 12\n")
    return made


def own_shards(compose, agents, mode=0o755):
    parts = np.array_split(planted()[0], agents)
    shards = folder(compose.project / "mine", mode, Compose.OWNER)
    for agent, part in enumerate(parts):
        np.savetxt(shards / f"site {agent}.csv", part, delimiter=",")
    return parts


def summary(out):
    return json.loads((out / "summary.json").read_text())


@pytest.mark.parametrize(("agents", "data"), [(3, "demo"), (8, "own")])
def test_a_job_ends_although_a_replica_restarts(compose, agents, data):
    parts = own_shards(compose, agents) if data == "own" else None
    variables = {"AGENTS": str(agents), "JOB": "job.toml", "SHARDS": "./mine" if parts else ""}
    compose.prepare(**variables, D4L_ROUND_INTERVAL="0.1")  # time to kill a replica in
    out = compose.project / "out"
    early = compose.start("agent", 0)
    early.says("waiting for the token file")
    compose.check_health("agent").ends(1)
    coordinator = compose.start("coordinator")
    replicas = [early, *(compose.start("agent", replica) for replica in range(1, agents - 1))]
    ids = [int(replica.says(r"joined as agent (\d+)")[1]) for replica in replicas]
    compose.check_health("coordinator").ends()
    compose.check_health("agent").ends()
    replicas.append(compose.start("agent", agents - 1))  # late, and the job waits for it

    until(lambda: (metrics := out / "metrics.jsonl").exists() and metrics.read_text().count("\n") >= 2)
    replicas[1].kill()
    compose.containers["agent", 1].host.move()
    replicas[1] = compose.start("agent", 1)
    assert int(replicas[1].says(r"joined as agent (\d+)")[1]) == ids[1]
    for daemon in (coordinator, *replicas):
        daemon.ends()

    result = summary(out)
    assert f"agent {ids[1]} returned" in coordinator.log
    assert result["members"] == list(range(agents))
    assert result["consensus_error"] <= 1e-5
    codes = [np.load(out / "agents" / str(agent) / "codes.npy") for agent in range(agents)]
    assert sum(map(len, codes)) == result["samples"]
    if parts:  # each replica took the shard of its id
        atoms = np.load(out / "model.npz")["components"]
        for part, code in zip(parts, codes, strict=True):
            assert np.linalg.norm(part - code @ atoms) < 0.7 * np.linalg.norm(part)

    before = (out / "model.npz").read_bytes()
    assert "OUT=" in compose.prepare(1, **variables)
    assert (out / "model.npz").read_bytes() == before
    owner = compose.containers["prepare", 0]
    owner.user, owner.capabilities = "{}:{}".format(*Compose.OWNER), ()
    reads = "cat /out/model.npz /out/report.html /out/agents/*/codes.npy > /dev/null"
    owner.start("sh", "-c", f"{reads} && rm -r /out/*").ends()


def test_a_stopped_job_resumes_after_down_and_another_follows_it(compose):
    parts = own_shards(compose, 2)
    variables = {"AGENTS": "2", "JOB": "job.toml", "SHARDS": "./mine", "METHOD": "linearized"}
    compose.prepare(**variables, D4L_ROUND_INTERVAL="600")  # so it stays at its first step
    daemons = [compose.start("coordinator"), *compose.start_agents()]
    out = compose.project / "out"
    until((out / "metrics.jsonl").exists)
    assert "resuming" in compose.prepare(**variables)  # a second `up` beside the running job
    for daemon in daemons:
        daemon.process.terminate()
    for daemon in daemons:
        daemon.ends(143)
    compose.down()

    assert "its METHOD was linearized" in compose.prepare(1, **variables | {"METHOD": "fast"})
    compose.prepare(**variables)
    for daemon in [compose.start("coordinator"), *compose.start_agents()]:
        daemon.ends()
    calm = simulate(parts, method="linearized", atoms=8, steps=12).record.summary
    assert summary(out)["method"] == "linearized"
    assert summary(out)["objective"] == pytest.approx(calm["objective"], rel=0.005)

    # The same replicas, now as the owner, start before the coordinator has replaced the last job's token.
    (compose.project / "mine").chmod(0o700)
    variables["OUT"] = "./out-2"
    assert "set RUN_AS=" in compose.prepare(1, **variables)
    compose.prepare(**variables, RUN_AS="{}:{}".format(*Compose.OWNER))
    replicas = compose.start_agents()
    replicas[0].says("waiting for the token file")
    for daemon in [compose.start("coordinator"), *replicas]:
        daemon.ends()
    assert (compose.project / "out-2/model.npz").stat().st_uid == Compose.OWNER[0]
