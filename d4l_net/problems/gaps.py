"""Learning from the cells that are there. A missing cell is NaN."""

from dataclasses import dataclass, replace

import numpy as np

from d4l_net.arrays import Array
from d4l_net.errors import D4LError
from d4l_net.problems.losses import Degraded, Loss, Quadratic, ResidualLoss


@dataclass(frozen=True)
class Masked(ResidualLoss):
    """`inner`, as if each gap held the current fit.

    The curvature stays that of complete samples. It is still an upper bound, and one matrix serves all columns.
    """

    inner: ResidualLoss

    @property
    def smoothness(self) -> float:  # type: ignore[override]
        return self.inner.smoothness

    def cost(self, residual: Array) -> Array:
        gaps = np.isnan(residual)
        return np.where(gaps, 0, self.inner.cost(np.where(gaps, 0, residual)))

    def slope(self, residual: Array) -> Array:
        gaps = np.isnan(residual)
        return np.where(gaps, 0, self.inner.slope(np.where(gaps, 0, residual)))


def masked(loss: Loss, problem: str) -> Loss:
    if isinstance(loss, Degraded):
        return replace(loss, inner=Masked(loss.inner))
    # Only a loss that is given cell by cell, and no more, is known to have a term for each cell.
    whole = ("value", "code_gradient", "dictionary_gradient", "synthesis")
    if not isinstance(loss, ResidualLoss) or any(
        getattr(type(loss), name) not in (getattr(ResidualLoss, name), getattr(Quadratic, name))
        for name in whole
    ):
        raise D4LError(
            f"the loss of {problem} needs every cell of a sample; use --drop-incomplete, not --fit-incomplete"
        )
    return Masked(loss)
