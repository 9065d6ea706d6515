import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from d4l_net.protocol.mixing.pushsum import PushSum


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
