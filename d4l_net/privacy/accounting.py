"""Gaussian differential privacy (Dong, Roth and Su, 2022).

Noise of deviation σ on a sum that one sample moves by at most s has the parameter m = s/σ. The squares of m add up
over releases, also where each depends on the ones before, so m² is what a ledger counts: the `cost`.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

DEFAULT_DELTA = 1e-5


@dataclass(frozen=True)
class Budget:
    """One job's, spent in equal parts on `releases` noisy sums."""

    epsilon: float
    delta: float
    releases: int

    @property
    def cost(self) -> float:
        return cost_of(self.epsilon, self.delta)

    def epsilon_after(self, releases: int) -> float:
        if releases >= self.releases:
            return self.epsilon
        return epsilon_of(self.cost * releases / self.releases, self.delta)


def delta_of(cost: float, epsilon: float) -> float:
    """The least δ for which that cost is (ε, δ)-private."""
    if cost <= 0:
        return 0.0
    m = math.sqrt(cost)
    tail = _normal_below(-epsilon / m - m / 2)  # where it underflows, δ comes out too large, which is safe
    return _normal_below(-epsilon / m + m / 2) - (math.exp(epsilon + math.log(tail)) if tail else 0.0)


def cost_of(epsilon: float, delta: float) -> float:
    """The largest cost that is still (ε, δ)-private."""
    return _boundary(lambda cost: delta_of(cost, epsilon) > delta)[0]


def epsilon_of(cost: float, delta: float) -> float:
    """The least ε for which that cost is (ε, δ)-private."""
    if delta_of(cost, 0.0) <= delta:
        return 0.0
    return _boundary(lambda epsilon: delta_of(cost, epsilon) <= delta)[1]


def _normal_below(value: float) -> float:
    return math.erfc(-value / math.sqrt(2)) / 2


def _boundary(is_beyond: Callable[[float], bool]) -> tuple[float, float]:
    """Two positive numbers that differ by rounding: the last that is not beyond, and the first that is."""
    low, high = 1e-150, 1e150
    for _ in range(64):
        middle = math.sqrt(low * high)
        low, high = (low, middle) if is_beyond(middle) else (middle, high)
    return low, high
