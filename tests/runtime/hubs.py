"""A hub with --keys and its invited sites, on a `cluster`."""

import json

import numpy as np
from click.testing import CliRunner

from d4l_net.cli.main import coordinator
from tests.support import planted

NAMES = ("north", "St. Mary's <b>%s", "../west", "east")
SHARDS = dict(zip(NAMES, np.array_split(np.abs(planted(240)[0]), 4), strict=True))
ENDLESS = ("--steps", 10**6, "--round-interval", 0.02)


def hub(cluster, *words, status=0):
    done = CliRunner().invoke(coordinator, [*map(str, words), "--keys", str(cluster.directory / "keys")])
    assert done.exit_code == status, done.output
    return done.output


def invite(cluster, *names):
    for name in names:
        hub(cluster, "invite", name, "--out", cluster.directory / f"{NAMES.index(name)}.token")


def job(cluster, name, *flags):
    cluster.out = cluster.directory / name
    return cluster.coordinator("--keys", cluster.directory / "keys", "--atoms", 4, *flags)


def state(cluster, name):
    return cluster.state(NAMES.index(name))


def site(cluster, name, *flags):
    number = NAMES.index(name)
    np.save(data := cluster.directory / f"shard-{number}.npy", SHARDS[name])
    place = ("--coordinator", cluster.address, "--token-file", cluster.directory / f"{number}.token")
    files = ("--data", data, "--state", state(cluster, name))
    return cluster.spawn("d4l-agent", "start", *place, "--bind", "127.0.0.1", *files, *flags)


def record(folder, event=None):
    whole = (folder / "audit.jsonl").read_text().split("\n")[:-1]
    return [line for line in map(json.loads, whole) if event in (None, line["event"])]


def results(cluster, name, summary):
    return state(cluster, name) / "jobs" / summary["job_id"]


def fitted(summary):
    return {agent["name"] for agent in summary["agents"] if agent["state"] == "member"}


def after_more_steps(cluster, count=3):
    step = cluster.status_when(lambda status: status["state"] == "running")["step"]
    return cluster.status_when(lambda status: status["step"] >= step + count)


def trouble_when(cluster, words):
    """The status, once the hub says this of some site."""
    return cluster.status_when(lambda status: any(words in (a["trouble"] or "") for a in status["agents"]))


def finish(cluster, running):
    cluster.control("stop")
    running.ends()
    return cluster.summary
