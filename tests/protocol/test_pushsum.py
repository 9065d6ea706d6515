import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from d4l_net.protocol.mixing.coded import CodedPushSum
from d4l_net.protocol.mixing.pushsum import PushSum
from d4l_net.protocol.mixing.rounding import Rounder


@given(st.integers(2, 6), st.integers(0, 2**32 - 1), st.floats(0, 0.7))
def test_weight_and_tracked_sums_are_conserved_and_spread_despite_loss(agents, seed, loss):
    random = np.random.default_rng(seed)
    starts = random.standard_normal((agents, 2, 3))
    mixers = [PushSum(1, start, 5, agents) for start in starts]
    width = len(mixers[0].mass)
    for turn in range(250):
        if turn < 20:
            mixers[random.integers(agents)].contribute(random.standard_normal(5))
        sent = [
            mixer.send(
                turn,
                {other: 1 / agents for other in range(agents) if other != agent and random.random() < 0.7},
                width,
                (),
            )
            for agent, mixer in enumerate(mixers)
        ]
        for sender, totals in enumerate(sent):
            for receiver, total in totals.items():
                for _ in range(random.integers(1, 3) * (random.random() > loss)):  # lost, once, or twice
                    mixers[receiver].absorb(sender, total)
        everywhere = sum(m.mass + sum(m.sent.values()) - sum(m.received.values()) for m in mixers)
        expected = np.concatenate([[agents], starts.sum(axis=0).ravel(), sum(mixer.own for mixer in mixers)])
        assert np.abs(everywhere - expected).max() < 1e-10
    for mixer in mixers:
        assert np.abs(mixer.dictionary() - starts.mean(axis=0)).max() < 1e-6
        assert np.abs(mixer.tracked_sum() - expected[7:12]).max() < 1e-6


@given(st.integers(0, 2**32 - 1), st.floats(-200, 200), st.integers(4, 32))
def test_rounding_is_rebuilt_bit_for_bit_within_half_a_unit_of_each_group(seed, exponent, bits):
    random, rounder = np.random.default_rng(seed), Rounder([70, 100])
    values = random.standard_normal(170) * np.repeat([1.0, 10.0**exponent], [70, 100])
    packed, rounded = rounder.round(values, [bits, bits])
    assert np.array_equal(rounder.rebuild(packed), rounded)
    for part in (slice(0, 70), slice(70, None)):
        assert np.abs(rounded - values)[part].max() <= 0.5 * 1.125 * np.abs(values[part]).max() / (
            2 ** (bits - 1) - 1
        )


@pytest.mark.parametrize("packed", [b"", b"\x00" * 9, Rounder([171]).round(np.ones(171), [6])[0]])
def test_bytes_that_rounding_could_not_give_are_refused(packed):
    assert Rounder([70, 100]).rebuild(packed) is None


def test_a_coded_edge_waits_at_a_gap_until_an_exact_share_restores_it():
    start = np.random.default_rng(0).standard_normal((80, 64))
    sender, receiver = CodedPushSum(1, start, 0, 2), CodedPushSum(1, -start, 0, 2)
    first, _lost, orphan = (sender.send(turn, {1: 0.5}, sender.head, ())[1] for turn in range(3))
    assert len(orphan.change) < start.nbytes / 10
    assert receiver.absorb(0, first) and not receiver.absorb(0, orphan)
    assert receiver.absorb(0, sender.send(3, {1: 0.5}, sender.head, [1])[1])
    assert receiver.absorb(0, sender.send(4, {1: 0.5}, sender.head, ())[1])
    assert sender.weight + receiver.weight == 2
    assert np.abs(sender.mass + receiver.mass)[1:].max() < 1e-14
