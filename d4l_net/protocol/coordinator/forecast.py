"""How many rounds one tick may order, so that the trip to the coordinator is paid about once a step.

Probes are public and the schedule is known, so the coordinator can mix them itself, as they would mix with no loss.
It orders the rounds that this takes and never more: the agents' reports still decide, exactly as if each round had
been ordered alone. No data and no dictionary is involved, only probes and sketches.
"""

from collections.abc import Callable

import numpy as np

from d4l_net.arrays import Array
from d4l_net.topology.schedule import Schedule
from d4l_net.topology.spreading import PROBE_WIDTH

_BENEFIT_OF_DOUBT = 1 + 1e-6  # where rounding could tip the balance, order too few


class Forecast:
    """Its rows follow the schedule's members."""

    def __init__(self, schedule: Schedule, shares: Array) -> None:
        self._schedule, self._shares = schedule, shares
        self._held = np.zeros(
            (len(schedule.members), 1 + PROBE_WIDTH)
        )  # each agent's φ, and its mass of probe
        self._held[:, 0] = 1
        self._probes = np.zeros((len(schedule.members), PROBE_WIDTH))

    def renew(self, probes: Array) -> None:
        self._held[:, 1:] += probes - self._probes
        self._probes = probes

    def spread(self, first: int, most: int, threshold: float) -> int:
        """Mix from round `first` until the probe error is under the threshold. Returns the rounds taken."""
        mean, limit = self._probes.mean(axis=0), PROBE_WIDTH * (threshold * _BENEFIT_OF_DOUBT) ** 2
        return self._mix(self._held, first, most, lambda ratios: _farthest(ratios - mean) < limit)

    def close(self, first: int, most: int, weights: Array, sketches: Array, tolerance: float) -> int:
        """The rounds until copies with these weights and sketches lie that near their mean."""
        held, limit = (
            np.column_stack([weights, weights[:, None] * sketches]),
            (tolerance * _BENEFIT_OF_DOUBT) ** 2,
        )
        return self._mix(held, first, most, lambda ratios: _farthest(ratios - ratios.mean(axis=0)) < limit)

    def _mix(self, held: Array, first: int, most: int, is_enough: Callable[[Array], bool]) -> int:
        schedule = self._schedule
        for taken in range(1, most + 1):
            rows = schedule.rows_of((first + taken - 1) % schedule.period)
            (senders, receivers), shares = schedule.ends[:, rows], self._shares[rows]
            moved = shares[:, None] * held[senders]
            held *= 1 - np.bincount(senders, shares, len(held))[:, None]
            np.add.at(held, receivers, moved)
            if is_enough(held[:, 1:] / np.maximum(held[:, :1], 1e-100)):
                break
        return taken


def _farthest(differences: Array) -> float:
    """The largest squared norm of a row."""
    return float(np.einsum("ij,ij->i", differences, differences).max())
