import stat
import sys

import msgpack
import numpy as np
import pytest
import zmq

from d4l_net.errors import D4LError
from d4l_net.protocol.codec import decode
from d4l_net.transport import sockets
from d4l_net.transport.addresses import parse_endpoint
from d4l_net.transport.identities import Keyring, Token, read_token, write_token
from d4l_net.transport.uplink import command
from tests.support import planted
from tests.test_release import release  # noqa: F401

SHARDS = np.array_split(planted(100)[0], 2)


def test_tokens_are_private_unlogged_and_outlive_a_restart(cluster):
    first = cluster.coordinator("--agents", 2)
    agent = cluster.agent(0, SHARDS[0])
    cluster.status_when(lambda status: status["agents"])
    secrets = {
        name: (cluster.out / name).read_text() for name in ("agent.token", "admin.token", "coordinator.key")
    }
    first.kill()
    second = cluster.coordinator("--agents", 2)
    for daemon in (cluster.agent(1, SHARDS[1]), agent, second):
        daemon.ends()
    for name, text in secrets.items():
        assert (cluster.out / name).read_text() == text
        assert stat.S_IMODE((cluster.out / name).stat().st_mode) == 0o600
        assert not any(text.strip()[-20:] in daemon.log for daemon in cluster.daemons)


def test_each_mistake_with_a_token_is_named(cluster, tmp_path):
    cluster.coordinator("--agents", 2)
    (tmp_path / "other").mkdir()
    Keyring(tmp_path / "other")
    real = read_token(cluster.out / "agent.token")
    write_token(tmp_path / "guessed.token", Token("agent", real.server_key, bytes(32)))
    (tmp_path / "cut.token").write_text((cluster.out / "agent.token").read_text()[:50])
    cases = {
        "wrong token, or --insecure": ["--token-file", tmp_path / "other/agent.token"],
        "wrong token;": ["--token-file", tmp_path / "guessed.token"],
        "not a whole d4l-net token": ["--token-file", tmp_path / "cut.token"],
        "use agent.token": ["--token-file", cluster.out / "admin.token"],
        "--insecure on one side only": ["--insecure"],
    }
    agents = {cause: cluster.agent(n, SHARDS[0], *flags) for n, (cause, flags) in enumerate(cases.items())}
    for cause, agent in agents.items():
        assert cause in agent.ends(1).splitlines()[-1]
    for name in ("status", "pause", "stop"):
        with pytest.raises(D4LError, match=r"use admin\.token"):
            command(parse_endpoint(cluster.address, ""), real, name)
    status = cluster.control()
    assert (status["state"], status["agents"], status["round"], status["step"]) == ("waiting", [], 0, 0)


def test_a_duplicate_id_is_refused_and_the_first_agent_stays(cluster, tmp_path):
    coordinator = cluster.coordinator("--agents", 2, "--dead-after", 5)
    first = cluster.agent(0, SHARDS[0])
    first.says("joined as agent 0")
    assert "duplicate id: agent 0" in cluster.agent(0, None, "--state", tmp_path / "second").ends(1)
    assert "in use by another process" in cluster.agent(0).ends(1)
    for daemon in (cluster.agent(1, SHARDS[1]), first, coordinator):
        daemon.ends()


def test_the_coordinator_outlives_noise_and_names_another_version(cluster):
    coordinator = cluster.coordinator("--agents", 2)
    token, random = read_token(cluster.out / "agent.token"), np.random.default_rng(0)
    with zmq.Context() as context, context.socket(zmq.DEALER) as client:
        client.linger, client.rcvtimeo = 0, 60_000
        sockets.dial_curve(client, zmq.curve_keypair(), token.server_key)
        client.connect(cluster.address)
        for size in range(200):
            client.send_multipart([token.secret + random.bytes(size)] * (1 + size % 2))
        client.send(token.secret + msgpack.packb([99, "Hello", {}]))
        assert "protocol version 99" in decode(client.recv()).reason
    assert cluster.control()["rejected"] == 201
    for daemon in (*cluster.agents(SHARDS), coordinator):
        daemon.ends()


def test_an_agent_names_a_coordinator_of_another_version(cluster):
    cluster.out.mkdir()
    with zmq.Context() as context, context.socket(zmq.ROUTER) as future:
        future.linger, future.rcvtimeo = 0, 60_000
        sockets.serve_curve(future, Keyring(cluster.out).secret_key)
        cluster.address = f"tcp://127.0.0.1:{future.bind_to_random_port('tcp://127.0.0.1')}"
        agent = cluster.agent(0, SHARDS[0])
        future.send_multipart([future.recv_multipart()[0], msgpack.packb([99, "Refusal", {}])])
        assert "version 99, and this machine speaks version 2; upgrade d4l-net on this machine" in agent.ends(
            1
        )


def test_this_version_and_the_release_each_name_the_side_to_upgrade(cluster, release):  # noqa: F811
    released = ("env", f"PYTHONPATH={release}", sys.executable, "-P", "-m", "d4l_net.cli")
    old_out, data = cluster.directory / "old", cluster.directory / "data.npy"
    np.save(data, SHARDS[0])
    old_hub = cluster.spawn(
        *released, "d4l-coordinator", "start", "--bind", cluster.address, "--out", old_out, "--agents", 2
    )
    new_hub = cluster.coordinator("--agents", 2)
    old_agent = cluster.spawn(
        *(*released, "d4l-agent", "start", "--coordinator", cluster.address, "--bind", "127.0.0.1"),
        *("--token-file", cluster.out / "agent.token", "--data", data, "--state", cluster.state(1)),
    )
    cluster.address = old_hub.says(r"listening on (\S+) ")[1]
    new_agent = cluster.agent(0, SHARDS[0], "--token-file", old_out / "agent.token")
    assert "upgrade d4l-net on the coordinator" in new_agent.ends(1)
    new_hub.says("refused a peer at 127.0.0.1: .* upgrade d4l-net on the agent's machine")
    # The release can only give both numbers.
    assert "version 2" in old_agent.ends(1)
