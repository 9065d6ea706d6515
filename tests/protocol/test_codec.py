from typing import get_args

import msgpack
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from msgspec.structs import replace

from d4l_net.protocol.codec import BadMessage, VersionMismatch, decode, encode
from d4l_net.protocol.messages import Command, Copy, Marker, Message, Report, Share
from tests.protocol.faults import OPTIONS, faulty, parts
from tests.support import simulate

SHARDS = parts(3)


def transcript():
    """One real message of each kind that a job sends."""
    job, seen = faulty(SHARDS, steps=2), {}
    job.work[0] = 1.0
    job.rules.append(lambda sender, receiver, message: seen.update({type(message): bytes(encode(message))}))
    job.finish()
    return list(seen.values())


FRAMES = transcript()
LEAVES = st.none() | st.booleans() | st.integers(-(2**63), 2**64 - 1) | st.floats() | st.text(max_size=5)
EXTENSIONS = st.builds(msgpack.ExtType, st.integers(0, 4), st.binary(max_size=40))
VALUES = st.recursive(
    LEAVES | st.binary(max_size=5) | EXTENSIONS,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=3), inner, max_size=2),
    max_leaves=5,
)


def decoded(frame):
    try:
        message = decode(frame)
    except BadMessage:
        return None
    assert type(message) in get_args(Message)
    return message


@st.composite
def damaged(draw):
    frame = bytearray(draw(st.sampled_from(FRAMES)))
    for _ in range(draw(st.integers(1, 3))):
        frame[draw(st.integers(0, len(frame) - 1))] = draw(st.integers(0, 255))
    return bytes(frame[: draw(st.sampled_from([len(frame), len(frame) // 2]))])


@st.composite
def mistyped(draw):
    version, name, record = msgpack.unpackb(draw(st.sampled_from(FRAMES)))
    record[draw(st.sampled_from([*record, "surplus"]))] = draw(VALUES)
    return msgpack.packb([version, name, record])


@settings(max_examples=1500)
@given(st.binary(max_size=100) | VALUES.map(msgpack.packb) | damaged() | mistyped())
def test_any_bytes_give_a_message_or_bad_message(frame):
    if (message := decoded(frame)) is not None:
        assert encode(decode(encode(message))) == encode(message)


@settings(max_examples=150)
@given(st.lists(damaged() | mistyped(), min_size=10, max_size=10), st.floats(0, 0.3))
def test_nothing_that_decodes_crashes_the_machine_that_faces_it(frames, moment):
    job = faulty(SHARDS, steps=4).run(moment)
    for message in filter(None, map(decoded, frames)):
        assert isinstance(job.agents[0].on_peer(2, message, job.now), list)
        assert isinstance(job.coordinator.on_admin(b"operator", message, job.now), list)
        for session in (b"stranger", job._sessions[0]):
            assert isinstance(job.coordinator.on_agent(session, message, job.now), list)
    assert job.status["round"] >= 0


def test_another_version_is_told_apart_from_noise():
    with pytest.raises(VersionMismatch, match="version 3"):
        decode(msgpack.packb([3, "Anything", {"new": 1}]))


@pytest.mark.parametrize("value", [np.nan, np.inf, 1e200])
def test_numbers_must_be_finite(value):
    with pytest.raises(BadMessage, match="totals"):
        decode(encode(Share(1, 0, np.array([1.0, value]))))


def unfit_shares(share):
    return [
        replace(share, totals=share.totals[:-1]),
        replace(share, totals=share.totals.astype(np.float32)),
        replace(share, totals=share.totals[None]),
        replace(share, totals=-share.totals),
        replace(share, round=share.round + 1000),
        replace(share, epoch=share.epoch + 1),
        Marker(share.epoch, share.round + 1000),
        Command("stop"),
    ]


def test_unfit_messages_are_counted_and_change_nothing():
    job, injected = faulty(SHARDS), []

    def inject(sender, receiver, message):
        if isinstance(message, Share) and message.round == 4 and sender == 0:
            for bad in unfit_shares(message):
                injected.append(job.agents[receiver].on_peer(sender, bad, job.now))
            injected.append(job.agents[receiver].on_peer(77, message, job.now))
        if isinstance(message, Report) and (sender, message.step) == (1, 3) and message.sketch is not None:
            for bad in (
                replace(message, sketch=np.zeros(3)),
                Copy(message.epoch, message.serial, dictionary=np.eye(2)),
            ):
                injected.append(job.coordinator.on_agent(job._sessions[1], bad, job.now))

    job.rules.append(inject)
    assert job.finish()["rejected"] == len(injected) == 11
    assert np.array_equal(job.journal.model.components, simulate(SHARDS, **OPTIONS).journal.model.components)
