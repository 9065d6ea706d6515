import numpy as np
import pytest
import zmq

from d4l_net.protocol.messages import Marker, Share
from d4l_net.transport import sockets
from d4l_net.transport.identities import new_keys
from d4l_net.transport.relay.frames import HEADER, Kind
from d4l_net.transport.relay.sealing import Seal
from tests.transport.middlemen import Forwarder

SHARE, MARKER = Share(1, 0, np.arange(3.0)), Marker(1, 1)
LARGE = Share(1, 0, np.zeros(100_000))


def connected_pair(world):
    sender, receiver = world.relayed_pair()
    world.use_relay(sender, receiver)
    world.until(lambda: receiver.relayed)
    return sender, receiver


def caller(world, keys):
    client = sockets.new_socket(world.context(), zmq.DEALER, 1 << 20)
    client.rcvhwm, client.rcvbuf = 1, 1 << 16
    sockets.dial_curve(client, keys, world.relay_key)
    refusals = client.get_monitor_socket(zmq.EVENT_HANDSHAKE_FAILED_AUTH)
    client.connect(str(world.switch.endpoint))
    client.send(HEADER.pack(Kind.PING, 0))
    return client, refusals


def test_a_seal_opens_only_for_its_receiver_unchanged_and_as_its_kind():
    one, other, third = new_keys(), new_keys(), new_keys()
    sealed, opener = Seal(one, other[0]).close(Kind.DATA, b"share"), Seal(other, one[0])
    assert opener.open(Kind.DATA, sealed) == b"share"
    assert opener.open(Kind.REQUEST, sealed) is None
    assert opener.open(Kind.DATA, sealed[:-1] + bytes([sealed[-1] ^ 1])) is None
    assert opener.open(Kind.DATA, b"") is None
    assert Seal(one, other[0]).open(Kind.DATA, sealed) is None
    assert Seal(third, one[0]).open(Kind.DATA, sealed) is None
    for key in (b"", b"0" * 40, b"\xff" * 40):
        with pytest.raises(ValueError, match="not a public key"):
            Seal(one, key)


def test_a_link_goes_through_the_relay_only_while_direct_fails(world):
    sender, receiver = world.relayed_pair()
    way = world.keep(Forwarder())
    receiver.listen(sender.peer(way.port))
    sender.outbox = [MARKER]
    world.use_relay(sender, receiver)
    world.until(lambda: receiver.heard and receiver.relayed == (0,))
    way.target = sender.port
    world.until(lambda: receiver.relayed == () and not sender.links._relay._outgoing[1].wanted)
    before = world.switch.bytes_passed
    sender.publish(receiver, LARGE)
    world.until(lambda: isinstance(receiver.heard[-1], Share))
    way.target = None
    way.cut()
    world.until(lambda: receiver.relayed == (0,))
    assert world.switch.bytes_passed - before < LARGE.totals.nbytes


@pytest.mark.parametrize("fault", ["loses", "alters", "repeats"])
def test_a_faulty_relay_reads_nothing_and_lets_no_marker_overtake(world, monkeypatch, fault):
    sender, receiver = connected_pair(world)
    honest, seen = world.switch._pass, []

    def faulty(target, kind, source, sealed=b""):
        sealed, copies = bytes(sealed), 1
        if len(sealed) > 100 and not seen:
            seen.append(sealed)
            copies = {"loses": 0, "alters": 1, "repeats": 2}[fault]
            sealed = sealed[:-1] + bytes([sealed[-1] ^ (fault == "alters")])
        for _ in range(copies):
            honest(target, kind, source, sealed)

    monkeypatch.setattr(world.switch, "_pass", faulty)
    sender.outbox = [SHARE]
    sender.publish(receiver, SHARE)
    world.until(lambda: sender.publish(receiver, MARKER) or MARKER in receiver.heard)
    assert np.array_equal(receiver.heard[0].totals, SHARE.totals)
    assert sender.subscribers == [1, 1]
    assert b"Share" not in seen[0] and SHARE.totals.tobytes() not in seen[0]


def test_a_new_relay_delivers_what_the_old_one_lost(world):
    sender, receiver = connected_pair(world)
    world.switch.admit((), 0)
    sender.outbox = [SHARE]
    sender.publish(receiver, SHARE)
    world.start_relay()
    world.use_relay(sender, receiver)
    world.until(lambda: sender.publish(receiver, MARKER) or receiver.heard)
    assert isinstance(receiver.heard[0], Share)


def test_the_relay_admits_only_members_and_drops_one_at_once(world):
    sender, receiver = connected_pair(world)
    stranger, refusals = caller(world, new_keys())
    world.until(lambda: refusals.poll(0))
    assert not stranger.poll(0)
    world.switch.admit((sender.peer(),), 0)
    sender.publish(receiver, SHARE)
    world.until(lambda: not receiver.links._relay._line.is_up)
    assert receiver.heard == []


def test_a_sender_stops_relaying_to_a_receiver_that_it_dropped(world):
    sender, receiver = connected_pair(world)
    sender.admit()
    sender.publish(receiver, SHARE)
    sender.admit(receiver)
    sender.outbox = [MARKER]
    world.until(lambda: receiver.heard)
    assert receiver.heard[0] == MARKER


def test_a_stalled_receiver_holds_bounded_bytes_and_delays_no_one(world):
    sender, receiver = connected_pair(world)
    stalled, flooder = world.site(), world.site()
    world.switch.admit(tuple(site.peer() for site in world.sites), 0)
    (reader, _), (writer, _) = caller(world, stalled.keys), caller(world, flooder.keys)
    world.until(lambda: reader.poll(0) and writer.poll(0))
    writer.recv()
    for _ in range(60):
        writer.send(HEADER.pack(Kind.DATA, stalled.agent) + bytes(500_000))
    writer.send(HEADER.pack(Kind.PING, 0))
    world.until(lambda: writer.poll(0) and writer.recv()[0] == Kind.PING)
    assert 0 < world.switch.bytes_waiting < world.switch.room + 501_000
    sender.publish(receiver, MARKER)
    world.until(lambda: receiver.heard)
    world.until(lambda: (reader.poll(0) and reader.recv() and False) or not world.switch.bytes_waiting)


@pytest.mark.parametrize("slow", [0, 1], ids=["sender", "receiver"])
def test_a_share_that_crawls_to_or_from_the_relay_shows_life(world, slow):
    pair = sender, receiver = world.relayed_pair()
    way = world.keep(Forwarder(world.switch.endpoint.port, rate=20_000))
    world.use_relay(pair[slow], port=way.port)
    world.use_relay(pair[1 - slow])
    world.until(lambda: receiver.relayed)
    before = receiver.signs[0]
    sender.publish(receiver, LARGE)
    world.until(lambda: receiver.signs[0] > before + 5)
    assert receiver.heard == []
    way.rate = None
    world.until(lambda: receiver.heard)
