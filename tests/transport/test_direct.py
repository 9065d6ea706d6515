import numpy as np
import pytest
import zmq

from d4l_net.protocol.messages import Marker, Peer, Share
from d4l_net.transport import mesh, sockets
from d4l_net.transport.mesh import topic
from tests.transport.middlemen import Forwarder

SHARE = Share(1, 0, np.zeros(3))


def subscriber(world, sender, keys, name):
    """A bare socket, and the events of its connection."""
    client = sockets.new_socket(world.context(), zmq.SUB, 1 << 20)
    sockets.dial_curve(client, keys, sender.keys[0])
    client.subscribe(name)
    refusals = client.get_monitor_socket(zmq.EVENT_HANDSHAKE_FAILED_AUTH)
    client.connect(sender.address)
    return client, refusals


def topic_of(sender, receiver):
    return topic(sender.agent, receiver.agent, sender.keys[0], receiver.keys[0])


def test_only_the_receiver_itself_gets_its_shares(world):
    sender, receiver, other = world.site(), world.site(), world.site()
    sender.admit(receiver, other)
    stranger, refusals = subscriber(world, sender, zmq.curve_keypair(), topic_of(sender, receiver))
    nosy, _ = subscriber(world, sender, other.keys, topic_of(sender, receiver))
    nosy.subscribe(b"")
    nosy.subscribe(topic_of(sender, other))
    receiver.listen(sender.peer())
    world.until(lambda: refusals.poll(0) and sorted(sender.subscribers) == [1, 2])
    sender.publish(receiver, SHARE)
    sender.publish(other, Marker(1, 1))
    world.until(lambda: receiver.heard)
    assert [nosy.recv()[:12] for _ in range(2)] == [
        topic_of(sender, other)
    ] * 2  # its greeting and its marker
    assert not stranger.poll(0)


def test_after_a_reconnection_the_share_comes_before_any_marker(world):
    sender, receiver = world.site(), world.site()
    way = world.keep(Forwarder(sender.port))
    sender.admit(receiver)
    receiver.listen(sender.peer(way.port))
    world.until(lambda: sender.subscribers)
    way.cut()
    sender.outbox = [SHARE]
    world.until(lambda: sender.publish(receiver, Marker(1, 1)) or receiver.heard)
    assert isinstance(receiver.heard[0], Share)


@pytest.mark.parametrize("insecure", [False, True])
def test_a_dropped_receiver_loses_its_connection_and_may_return(world, insecure):
    sender, dropped, kept = (world.site(insecure=insecure) for _ in range(3))
    way = world.keep(Forwarder(sender.port))
    sender.admit(dropped, kept)
    dropped.listen(sender.peer(way.port))
    kept.listen(sender.peer())
    world.until(lambda: len(sender.subscribers) == 2)
    heir = world.site(insecure=insecure, agent=dropped.agent)  # takes its id
    sender.admit(heir, kept)
    heir.listen(sender.peer())
    world.until(lambda: way.accepted > 1 and sender.subscribers.count(heir.agent) == 2)
    for site in (heir, kept):
        sender.publish(site, SHARE)
    world.until(lambda: heir.heard and kept.heard)
    assert (dropped.heard, sender.subscribers.count(kept.agent)) == ([], 1)

    sender.admit(dropped)
    sender.outbox = [SHARE]
    dropped.listen(sender.peer(way.port))
    world.until(lambda: dropped.heard)


def test_another_agent_at_the_senders_private_address_is_not_taken_for_it(world):
    sender, receiver, twin = (world.site(insecure=True) for _ in range(3))
    sender.outbox, twin.outbox = [Marker(1, 1)], [Marker(9, 9)]
    for site in (sender, twin, receiver):
        site.admit(receiver)
    receiver.listen(sender.peer(twin.port))
    world.start_relay()
    world.use_relay(sender, receiver)
    world.until(lambda: receiver.relayed and receiver.heard)
    assert (receiver.heard, twin.subscribers) == ([Marker(1, 1)], [])


def test_a_stalled_subscriber_holds_a_bounded_queue(world):
    sender, receiver = world.site(), world.site()
    sender.admit(receiver)
    stalled, _ = subscriber(world, sender, receiver.keys, topic_of(sender, receiver))
    world.until(lambda: sender.subscribers)
    sender.publish(receiver, *[Share(1, 0, np.zeros(100_000))] * 300)
    sizes = [len(stalled.recv())]  # the greeting

    def drained():
        sender.publish(receiver, Marker(1, 1))
        while stalled.poll(0):
            sizes.append(len(stalled.recv()))
        return len(sizes) > 1 and sizes[-1] < 100

    world.until(drained)
    held = sum(size > 100 for size in sizes)
    assert 0 < held <= 2 * sockets.QUEUE_LENGTH + 24  # the rest is what the kernel's buffers may take


def test_markers_behind_a_slow_share_do_not_crowd_out_the_next(world):
    sender, receiver = world.site(), world.site()
    way = world.keep(Forwarder(sender.port, rate=50_000))
    sender.admit(receiver)
    receiver.listen(sender.peer(way.port))
    world.until(lambda: sender.subscribers)
    sender.publish(receiver, *[Share(1, 0, np.zeros(200_000))] * 8)  # more than the kernel's buffers take
    before = receiver.signs[0]
    world.until(lambda: receiver.signs[0] > before + 3)
    assert receiver.heard == []
    sender.publish(receiver, *[Marker(1, 1)] * 200, Share(1, 1, np.zeros(3)))
    way.rate = None
    world.until(lambda: len(receiver.heard) >= 9)
    assert receiver.heard[8].round == 1


def test_noise_from_a_neighbour_is_delivered_as_a_bad_message(world):
    sender, receiver = world.site(), world.site()
    sender.admit(receiver)
    receiver.listen(sender.peer(), Peer(8, "nonsense://", sender.keys[0], 1))
    world.until(lambda: sender.subscribers)
    sender.links._mesh._publisher.send(topic_of(sender, receiver) + b"\xc1noise")
    sender.publish(receiver, Marker(1, 1))
    world.until(lambda: len(receiver.heard) == 2)
    assert receiver.heard == [None, Marker(1, 1)]


def test_a_handshake_that_crawls_shows_life_and_is_not_started_over(world, monkeypatch):
    monkeypatch.setattr(mesh, "_FIRST_PATIENCE", 0.5)
    sender, receiver = world.site(), world.site()
    way = world.keep(Forwarder(sender.port, rate=300))
    sender.admit(receiver)
    receiver.listen(sender.peer(way.port))
    world.until(lambda: sender.subscribers)
    assert (way.accepted, receiver.signs[0] > 0) == (1, True)
