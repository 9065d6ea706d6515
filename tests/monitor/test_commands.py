"""The operator's commands, against real daemons."""

import json
import os
import pty
import re
import select
import signal
import socket
import subprocess
from types import SimpleNamespace

import numpy as np
import pytest

from d4l_net.errors import D4LError
from d4l_net.monitor import follow
from d4l_net.protocol.coordinator.status import AGENT_STATES, JOB_STATES
from d4l_net.transport import sockets, uplink
from d4l_net.transport.addresses import Endpoint
from d4l_net.transport.identities import Keyring, Role
from tests.support import ENVIRONMENT, PATIENCE, ROOT, cli, planted, until

ENDLESS = ("--agents", 2, "--atoms", 4, "--steps", 10**6, "--round-interval", 0.05)


def place(cluster, token="admin.token"):
    return "--coordinator", cluster.address, "--token-file", cluster.out / token


def order(cluster, *words, **settings):
    return cli("d4l-coordinator", *words, *place(cluster), **settings).stdout


def start_agents(cluster):
    agents = cluster.agents(np.array_split(planted(80)[0], 2))
    cluster.status_when(lambda status: status["step"] > 1)
    return agents


def test_a_job_is_steered_from_start_to_stop(cluster):
    coordinator = cluster.coordinator(*ENDLESS)
    assert order(cluster, "status").startswith(
        "waiting for agents 0, 1 to join: step 0 of 1000000, round 0\n"
    )
    agents = start_agents(cluster)
    assert order(cluster, "pause").startswith("paused")
    status = json.loads(order(cluster, "status", "--json"))
    assert (status["state"], [agent["id"] for agent in status["agents"]]) == ("paused", [0, 1])
    table = order(cluster, "status")
    assert "(estimates)" in table and len(re.findall(r"^[01]  .* 40  127\.0\.0\.1:", table, re.M)) == 2
    assert cluster.control()["round"] <= status["round"] + 1, "only the round under way may end"

    manual = (ROOT / "docs" / "monitoring.md").read_text()
    names = [*status, *status["agents"][0], *JOB_STATES, *AGENT_STATES]
    assert [name for name in names if f"`{name}`" not in manual] == []

    assert order(cluster, "resume").startswith("running")
    cluster.status_when(lambda later: later["round"] > status["round"] + 1)
    assert order(cluster, "stop").startswith(("closing", "finishing"))
    for daemon in (coordinator, *agents):
        daemon.ends()
    assert cluster.summary["ending"] == "stopped" and (cluster.out / "model.npz").exists()


def test_an_agents_token_controls_nothing(cluster):
    coordinator = cluster.coordinator(*ENDLESS)
    for name in ("pause", "stop", "watch"):
        done = cli("d4l-coordinator", name, *place(cluster, "agent.token"), status=None)
        assert re.fullmatch(f"Error: {name} was refused: .*use admin.token\n", done.stderr)
    assert cluster.control()["state"] == "waiting" and "was ordered" not in coordinator.log


def test_silence_and_a_wrong_token_fail_in_one_line(cluster, tmp_path):
    cluster.coordinator(*ENDLESS)
    Keyring(tmp_path)  # another job's tokens
    token = ("--token-file", tmp_path / "admin.token")
    with socket.create_server(("127.0.0.1", 0)) as mute:
        silent = f"tcp://127.0.0.1:{mute.getsockname()[1]}"
        cases = [
            ("stop", silent, "no answer"),
            ("watch", silent, "no answer"),
            ("stop", cluster.address, "token"),
        ]
        clients = [
            cluster.spawn("d4l-coordinator", name, "--coordinator", at, *token) for name, at, _ in cases
        ]
        for client, (_, _, cause) in zip(clients, cases, strict=True):
            assert re.fullmatch(f"Error: .*{cause}.*\n", client.ends(1))


def test_commands_give_up_within_ten_seconds(tmp_path, monkeypatch):
    """On a clock of its own, so that a busy machine cannot change the outcome."""
    now = 0.0

    def wait(loop, until):
        nonlocal now
        now = max(now, until)

    clock = SimpleNamespace(monotonic=lambda: now)
    monkeypatch.setattr(uplink, "time", clock)
    monkeypatch.setattr(follow, "time", clock)
    monkeypatch.setattr(sockets.Loop, "run_once", wait)
    token = Keyring(tmp_path).tokens[Role.ADMIN]
    with socket.create_server(("127.0.0.1", 0)) as mute:
        at = Endpoint(*mute.getsockname())
        for ask in (
            lambda: uplink.command(at, token, "pause"),
            lambda: next(follow.follow(at, token, False)),
        ):
            now = 0.0
            with pytest.raises(D4LError, match="no answer"):
                ask()
            assert 1 < now < 8, "two seconds are left for the program to start"


def test_watch_rides_out_a_restart_and_ends_with_the_job(cluster):
    coordinator = cluster.coordinator(*ENDLESS)
    watch = cluster.spawn("d4l-coordinator", "watch", *place(cluster))
    impatient = cluster.spawn("d4l-coordinator", "watch", *place(cluster), "--give-up-after", 2)
    for client in (watch, impatient):
        client.says("waiting for agents 0, 1 to join")
    start_agents(cluster)
    watch.says(r"running: step")
    coordinator.kill()
    watch.says("no answer; waiting")
    assert "needs its coordinator started again" in impatient.ends(1)
    coordinator = cluster.coordinator(*ENDLESS)
    watch.says(r"(?s)no answer.*running: step")
    cluster.control("stop")
    coordinator.ends()
    done, figures, *warnings = watch.ends()[watch.log.index("done: step") :].splitlines()
    assert warnings == [f"warning: {text}" for text in cluster.summary["warnings"]]
    assert "before it had settled" in warnings[-1] and re.search(r"\d\d:\d\d agent 1 joined", watch.log)
    assert done.startswith(f"done: step {cluster.summary['steps']},") and figures.endswith("(exact)")
    assert "\x1b" not in watch.log


def test_watch_finds_an_ending_that_it_slept_through(cluster):
    coordinator = cluster.coordinator(*ENDLESS)
    watch = cluster.spawn("d4l-coordinator", "watch", *place(cluster))
    start_agents(cluster)
    watch.says("running: step")
    watch.process.send_signal(signal.SIGSTOP)
    cluster.control("stop")
    coordinator.ends()
    watch.process.send_signal(signal.SIGCONT)
    assert f"objective {cluster.summary['objective']:.6g}" in watch.ends().partition("done: step")[2]


def test_watch_keeps_names_as_text_and_restores_the_terminal(cluster, tmp_path):
    topology = tmp_path / "[red]\x1b]0;title\x07.csv"
    topology.write_text("round,src,dst\n0,0,1\n0,1,0\n")
    cluster.coordinator(*ENDLESS, "--topology", topology)
    screen, terminal = pty.openpty()
    words = map(str, ("d4l-coordinator", "watch", *place(cluster)))
    environment = ENVIRONMENT | {"TERM": "xterm", "COLUMNS": "120", "LINES": "24"}
    output = bytearray()

    def shows(text):
        while select.select([screen], [], [], 0)[0]:
            output.extend(os.read(screen, 65536))
        return text in output

    watch = subprocess.Popen(list(words), stdin=terminal, stdout=terminal, stderr=terminal, env=environment)
    try:
        until(lambda: shows(rb"topology [red]\x1b]0;title\x07.csv"))
        watch.send_signal(signal.SIGINT)
        until(lambda: shows(b"\x1b[?1049l") and shows(b"\x1b[?25h"))  # the main screen, and the cursor
        assert watch.wait(PATIENCE) == 0
    finally:
        watch.kill()
        os.close(screen)
        os.close(terminal)
    assert b"\x1b]0;" not in output and b"Traceback" not in output
    assert cluster.control()["state"] == "waiting"
