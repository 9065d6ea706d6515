"""Convex penalties on codes or atoms: the paper's g_i and G."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from d4l_net.arrays import Array
from d4l_net.problems.shortcuts import drop_stale_shortcuts


class Penalty(ABC):
    """A convex function that adds up over the rows of a matrix. Subclasses give `value` and `prox`."""

    #: Whether it also adds up over entries, so that `prox` accepts one step for each column.
    elementwise = False
    #: Whether projecting its prox onto a built-in set is exactly the prox of the constrained penalty.
    composes = False

    def __init_subclass__(cls) -> None:
        drop_stale_shortcuts(
            cls, Penalty, ("value", "prox"), ("elementwise", "composes", "prox_into", "split_ridge")
        )

    @abstractmethod
    def value(self, point: Array) -> float: ...

    @abstractmethod
    def prox(self, point: Array, step: float | Array) -> Array:
        """argmin over z of step * value(z) + ‖z − point‖²/2, leaving `point` as it is."""

    def prox_into(self, point: Array, step: float | Array, out: Array) -> None:
        """`prox` into a buffer other than `point`. Override it to spare the inner loop an allocation."""
        out[...] = self.prox(point, step)

    def split_ridge(self) -> tuple[float | Array, "Penalty"]:
        """(μ, rest) with value = μ‖·‖²/2 + rest. Solvers converge faster with μ in the smooth part."""
        return 0.0, self


@dataclass(frozen=True, eq=False)
class ElasticNet(Penalty):
    """l1 ‖·‖₁ + l2 ‖·‖²/2. On codes, `l2` may hold one weight for each column."""

    l1: float = 0.0
    l2: float | Array = 0.0

    elementwise = True

    @property
    def composes(self) -> bool:  # type: ignore[override]
        return not isinstance(
            self.l2, np.ndarray
        )  # unequal ridges turn the point, which a ball's edge notices

    @cached_property
    def _has_ridge(self) -> bool:
        return bool(np.any(self.l2))

    def value(self, point: Array) -> float:
        total = self.l1 * float(np.abs(point).sum()) if self.l1 else 0.0
        if isinstance(self.l2, np.ndarray):
            return total + 0.5 * float(np.square(point).sum(axis=0) @ self.l2)
        return total + (0.5 * self.l2 * float(np.square(point).sum()) if self.l2 else 0.0)

    def prox(self, point: Array, step: float | Array) -> Array:
        if not self.l1 and not self._has_ridge:
            return point.copy()
        out = np.empty_like(point)
        ElasticNet.prox_into(self, point, step, out)  # a subclass's own would call `prox` again
        return out

    def prox_into(self, point: Array, step: float | Array, out: Array) -> None:
        threshold = self.l1 * step
        point.clip(-threshold, threshold, out=out)
        np.subtract(point, out, out=out)
        if self._has_ridge:
            out *= 1 / (1 + self.l2 * step)

    def split_ridge(self) -> tuple[float | Array, Penalty]:
        return self.l2, ElasticNet(self.l1)
