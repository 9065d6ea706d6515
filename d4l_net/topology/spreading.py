"""How many rounds a change takes to spread, which is how many rounds `fast` spends on a step."""

import numpy as np

from d4l_net.arrays import Array
from d4l_net.topology.schedule import Schedule
from d4l_net.topology.weights import link_weights

PROBE_WIDTH = 16  # numbers, each +1 or -1, that every agent draws afresh at each step
PROBE_THRESHOLD = 0.2  # the next step waits until the worst agent's RMS error on their mean is under this

_LEAST_STEPS = 50
_MOST_ROUNDS = 30_000
_MOST_MESSAGES = 30_000_000  # shortens the simulation of a large network


def round_limit(schedule: Schedule) -> int:
    """How many rounds `rounds_per_step` simulates at most."""
    messages_a_round = len(schedule.members) + len(schedule.links) // schedule.period
    return max(1, min(_MOST_ROUNDS, _MOST_MESSAGES // messages_a_round))


def rounds_per_step(schedule: Schedule, rule: str = "push-sum", seed: int = 0) -> float | None:
    """The mean over 50 steps or one period, whichever is longer, with no message lost.

    None if not even one step spreads within `round_limit`.
    """
    size = len(schedule.members)
    shares = link_weights(schedule, rule)
    random = np.random.default_rng(seed)
    probes = random.choice([-1.0, 1.0], (PROBE_WIDTH, size))
    held = np.vstack([np.ones(size), probes])  # a column an agent: its weight, then its share of the probes
    steps = rounds = 0
    for round_number in range(round_limit(schedule)):
        rows = schedule.rows_of(round_number % schedule.period)
        _mix(held, schedule.ends[0, rows], schedule.ends[1, rows], shares[rows])
        if _has_spread(held, probes.mean(axis=1, keepdims=True)):
            steps, rounds = steps + 1, round_number + 1
            if steps >= _LEAST_STEPS and rounds >= schedule.period:
                break
            fresh = random.choice([-1.0, 1.0], probes.shape)
            held[1:] += fresh - probes
            probes = fresh
    return rounds / steps if steps else None


def _mix(held: Array, src: Array, dst: Array, shares: Array) -> None:
    """Apply the phase's mixing matrix in place, at a cost that follows the number of links."""
    size = held.shape[1]
    kept = 1.0 - np.bincount(src, shares, size)
    for quantity in held:
        quantity[:] = kept * quantity + np.bincount(dst, shares * quantity[src], size)


def _has_spread(held: Array, true_mean: Array) -> bool:
    # An agent that hears nothing for long loses its weight. Its error is then not finite, and fails the test.
    with np.errstate(all="ignore"):
        errors = held[1:] / held[0] - true_mean
        return bool((errors**2).mean(axis=0).max() < PROBE_THRESHOLD**2)
