"""Invited sites that stay, with their policies, as real processes on loopback."""

import json
import urllib.request

import numpy as np
import pytest
from click.testing import CliRunner

from d4l_net import D4LError, load_model
from d4l_net.cli.main import coordinator
from d4l_net.data.policy_file import load_policy
from d4l_net.job import Job
from d4l_net.monitor.prometheus import MetricsServer
from d4l_net.protocol.policy import Policy
from d4l_net.runtime.outlook import Outlook
from tests.monitor.samples import job_status
from tests.protocol.faults import faulty, parts
from tests.support import planted, until

NAMES = ("north", "St. Mary's <b>", "../west", "east")
SHARDS = dict(zip(NAMES, np.array_split(np.abs(planted(240)[0]), 4), strict=True))
SLOW = ("--steps", 100_000, "--round-interval", 0.01)


def hub(cluster, *words, status=0):
    done = CliRunner().invoke(coordinator, [*map(str, words), "--keys", str(cluster.directory / "keys")])
    assert done.exit_code == status, done.output
    return done.output


def invite(cluster, *names):
    for name in names:
        hub(cluster, "invite", name, "--out", cluster.directory / f"{NAMES.index(name)}.token")


def job(cluster, name, *flags):
    cluster.out = cluster.directory / name
    return cluster.coordinator("--keys", cluster.directory / "keys", "--atoms", 4, "--dead-after", 3, *flags)


def site(cluster, name, *flags):
    number = NAMES.index(name)
    np.save(data := cluster.directory / f"shard-{number}.npy", SHARDS[name])
    place = ("--coordinator", cluster.address, "--token-file", cluster.directory / f"{number}.token")
    return cluster.spawn(
        "d4l-agent",
        "start",
        *place,
        "--bind",
        "127.0.0.1",
        "--data",
        data,
        "--state",
        cluster.state(number),
        *flags,
    )


def lines(path):
    return [json.loads(line) for line in path.read_text().splitlines()]


def results(cluster, name, summary):
    return cluster.state(NAMES.index(name)) / "jobs" / summary["job_id"]


def fitted(summary):
    return {agent["name"] for agent in summary["agents"] if agent["state"] == "member"}


def test_four_sites_started_once_serve_three_jobs_and_one_is_revoked(cluster):
    invite(cluster, *NAMES)
    running = job(cluster, "first", "--agents", 4, "--steps", 5)
    sites = {name: site(cluster, name, "--stay") for name in NAMES}
    running.ends()
    first = cluster.summary
    assert fitted(first) == set(NAMES)

    running = job(cluster, "second", "--agents", 4, "--problem", "nnsc", *SLOW)
    cluster.status_when(lambda status: status["step"] > 3)
    hub(cluster, "revoke", "east")
    assert "revoked the token of east" in sites["east"].ends(1)
    step = cluster.status_when(lambda status: status["epoch"] > 1)["step"]
    cluster.status_when(lambda status: status["step"] > step + 3)
    cluster.control("stop")
    running.ends()
    second = cluster.summary
    assert fitted(second) == set(NAMES[:3]) and "agent east, evicted" in " ".join(second["warnings"])
    assert not (results(cluster, "east", second) / "model.npz").exists()

    sites["north"].kill()  # between jobs
    running = job(cluster, "third", "--agents", 3, "--problem", "spca", "--steps", 5)
    assert "revoked" in site(cluster, "east").ends(1)
    site(cluster, "north", "--stay")
    running.ends()
    for summary, problem in ((first, "elastic-net"), (second, "nnsc"), (cluster.summary, "spca")):
        for name in NAMES[:3]:
            assert load_model(results(cluster, name, summary)).parameters.problem == problem
            assert np.load(results(cluster, name, summary) / "codes.npy").shape == (60, 4)

    at_site = lines(cluster.state(0) / "audit.jsonl")
    assert [line["settings"]["problem"] for line in at_site if line["event"] == "joined"] == [
        "elastic-net",
        "nnsc",
        "spca",
    ]
    at_hub = lines(cluster.directory / "keys/audit.jsonl")
    assert {
        line["site"] for line in at_hub if line["event"] == "joined" and "127.0.0.1" in line["text"]
    } == set(NAMES)
    assert all(line["time"].endswith("+00:00") for line in at_site + at_hub)
    assert [(row["name"], bool(row["revoked"])) for row in json.loads(hub(cluster, "sites", "--json"))][
        2:
    ] == [("../west", False), ("east", True)]


def test_a_refusal_shows_at_the_hub_and_the_site_serves_the_next_job(cluster):
    invite(cluster, "north")
    (policy := cluster.directory / "policy.toml").write_text("allow-init-samples = false\n")
    running = job(cluster, "first", "--agents", 1, "--init", "samples")
    site(cluster, "north", "--stay", "--policy", policy)
    assert (
        "allow-init-samples"
        in cluster.status_when(lambda status: "policy" in status["waiting_for"])["waiting_for"]
    )
    cluster.control("stop")
    running.ends()
    record = cluster.state(0) / "audit.jsonl"
    until(lambda: [line["event"] for line in lines(record)] == ["joined", "refused"])
    job(cluster, "second", "--agents", 1, "--steps", 2).ends()
    assert fitted(cluster.summary) == {"north"}


@pytest.mark.parametrize("later", [False, True], ids=["the same coordinator again", "a later job's"])
def test_a_site_that_misses_the_end_gets_the_model(cluster, later):
    invite(cluster, "north", "east")
    flags = ("--agents", 2, "--dead-after", 0.5, *SLOW)
    running = job(cluster, "first", *flags)
    site(cluster, "north")
    away = site(cluster, "east")
    cluster.status_when(lambda status: status["step"] > 3)
    away.kill()
    cluster.control("stop")
    running.ends()
    running = job(cluster, "second", "--agents", 2) if later else job(cluster, "first", *flags)
    site(cluster, "east").ends()
    model = load_model(cluster.directory / "first")
    assert np.array_equal(load_model(cluster.state(3)).components, model.components)
    assert np.allclose(np.load(cluster.state(3) / "codes.npy"), model.encode(SHARDS["east"]), atol=0.02)
    if not later:
        running.ends()


def test_the_keys_commands_refuse_slips(cluster, tmp_path):
    assert "holds no key" in hub(cluster, "revoke", "north", status=1)
    invite(cluster, "north")
    assert (tmp_path / "0.token").stat().st_mode & 0o777 == 0o600
    assert "never overwritten" in hub(cluster, "invite", "south", "--out", tmp_path / "0.token", status=1)
    assert "revoke it first" in hub(cluster, "invite", "north", "--out", tmp_path / "again.token", status=1)
    assert "did you mean 'north'" in hub(cluster, "revoke", "nort", status=1)
    assert "no name" in hub(cluster, "invite", "a\nb", "--out", tmp_path / "odd.token", status=1)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("min-sample = 3", "did you mean 'min-samples'"),
        ('allow-init-samples = "no"', "expected bool"),
        ("min-agents = -1", "unfit"),
        ('problems = ["nnsk"]', "did you mean 'nnsc'"),
        ("[policy]\nmin-agents = 3", "unknown key 'policy'"),
        ("version = 2", "upgrade"),
    ],
)
def test_a_policy_that_is_not_understood_is_an_error(tmp_path, text, cause):
    (tmp_path / "policy.toml").write_text(text)
    with pytest.raises(D4LError, match=cause):
        load_policy(tmp_path / "policy.toml")


@pytest.mark.parametrize(
    ("policy", "options", "key"),
    [
        (Policy(), {"init": "samples"}, "allow-init-samples"),
        (Policy(min_samples=41), {}, "min-samples"),
        (Policy(min_agents=4), {}, "min-agents"),
        (Policy(problems=("nnsc", "spca")), {}, "problems"),
    ],
)
def test_each_key_holds_before_anything_but_hello_has_left(policy, options, key):
    run, sent = faulty(parts(3), **options), set()
    run.sites[0].policy = policy
    run.rules.append(lambda sender, _, message: sent.add(type(message).__name__) if sender == 0 else None)
    with pytest.raises(D4LError, match=f"against '{key}'"):
        run.finish()
    assert sent == {"Hello"}


def test_min_agents_holds_when_members_leave():
    run = faulty(parts(3))
    run.sites[0].policy = Policy(min_agents=3)
    run.at(0.5, run.kill, 2)
    with pytest.raises(D4LError, match="the job has 2 agents"):
        run.finish()


def test_counters_do_not_fall_when_a_restart_goes_back_to_a_checkpoint(tmp_path):
    def scraped(*values):
        server, shown = MetricsServer("127.0.0.1", 0, tmp_path / "counters.json"), []
        for value in values:
            server.update(job_status(1, bytes_sent=value))
            page = urllib.request.urlopen(f"http://127.0.0.1:{server.port}/metrics").read().decode()
            shown.append(float(page.partition("\nd4l_sent_bytes_total ")[2].split()[0]))
        server.close()
        return shown

    assert scraped(100, 500) + scraped(300, 350) == [100, 500, 500, 550]


def test_the_time_left_follows_the_pace_of_the_steps():
    planned, settling = Outlook(Job(steps=100)), Outlook(Job())
    estimates = []
    for step in range(1, 31):
        for outlook in (planned, settling):
            outlook.record(step, 2.0 * step, 10 + 0.8**step)
        estimates.append(settling.seconds_left())
    assert planned.seconds_left() == 140
    assert estimates[0] is None and 10 < estimates[8] < 100
