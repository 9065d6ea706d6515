import stat
from contextlib import closing

import msgpack
import numpy as np
import pytest
import zmq

from d4l_net.errors import D4LError
from d4l_net.protocol.codec import decode
from d4l_net.protocol.messages import Marker, Peer, Share
from d4l_net.transport import sockets
from d4l_net.transport.addresses import Endpoint, parse_endpoint
from d4l_net.transport.identities import Keyring, Token, read_token, write_token
from d4l_net.transport.mesh import Mesh, topic
from d4l_net.transport.uplink import command
from tests.support import planted, until

SHARDS = np.array_split(planted(100)[0], 2)
LOOPBACK = Endpoint("127.0.0.1")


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
        future.send_multipart([future.recv_multipart()[0], msgpack.packb([2, "Refusal", {}])])
        assert "speaks protocol version 2" in agent.ends(1)


@pytest.fixture
def publisher():
    """A mesh that admits one key; a way to subscribe to it; and the ids that have."""
    keys, member, subscribed, clients = zmq.curve_keypair(), zmq.curve_keypair(), [], []
    context = sockets.new_context(False)
    with closing(sockets.Loop()) as loop:
        mesh = Mesh(
            context,
            loop,
            LOOPBACK,
            keys,
            LOOPBACK,
            lambda *message: subscribed.append(message),
            subscribed.append,
        )
        mesh.admit((member[0], keys[0]))

        def subscribe(agent, own=member):
            clients.append(client := sockets.new_socket(context, zmq.SUB, 1 << 20))
            sockets.dial_curve(client, own, keys[0])
            client.subscribe(topic(agent))
            clients.append(refusals := client.get_monitor_socket(zmq.EVENT_HANDSHAKE_FAILED_AUTH))
            client.connect(f"tcp://127.0.0.1:{mesh.port}")
            return client, refusals

        def turn_until(condition):
            until(lambda: loop.run_once(0) or condition())

        yield mesh, subscribe, subscribed, turn_until, keys[0]
    context.destroy(linger=0)


def test_a_key_that_is_not_on_the_roster_cannot_subscribe(publisher):
    mesh, subscribe, subscribed, turn_until, _ = publisher
    (member, _), (stranger, refusals) = subscribe(1), subscribe(1, zmq.curve_keypair())
    turn_until(lambda: refusals.poll(0) and subscribed)
    mesh.publish(1, Marker(1, 1))
    turn_until(lambda: member.poll(0))
    assert subscribed == [1]
    assert not stranger.poll(0)


def test_a_stalled_subscriber_holds_a_bounded_queue(publisher):
    mesh, subscribe, subscribed, turn_until, _ = publisher
    stalled, _ = subscribe(1)
    turn_until(lambda: subscribed)
    share = Share(1, 0, np.zeros(100_000))
    for _ in range(300):
        mesh.publish(1, share)
    held = 0

    def drained():
        nonlocal held
        mesh.publish(1, Marker(1, 1))
        while stalled.poll(0):
            if len(stalled.recv()) < 100:
                return True
            held += 1
        return False

    turn_until(drained)
    assert 0 < held <= 2 * sockets.QUEUE_LENGTH + 24  # the rest is what the kernel's buffers may take


def test_noise_from_a_neighbour_is_delivered_as_a_bad_message(publisher):
    mesh, _, events, turn_until, key = publisher
    mesh.join(5, 0.0, 0)
    mesh.listen((Peer(9, f"tcp://127.0.0.1:{mesh.port}", key, 1), Peer(8, "nonsense://", key, 1)), 100)
    turn_until(lambda: events)
    mesh._publisher.send(topic(5) + b"\xc1noise")
    mesh.publish(5, Marker(1, 1))
    turn_until(lambda: len(events) == 3)
    assert events == [5, (9, None), (9, Marker(1, 1))]
