"""What every coder offers, and what they share."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np
from numpy.typing import DTypeLike

from d4l_net.arrays import Array
from d4l_net.problems.losses import Batch
from d4l_net.problems.problem import Regulariser

MOST_ITERATIONS = 5000
RELAXATION = 1.7  # in (0, 2); 1.5 to 1.8 is the usual best range for ADMM
#: Codes that move by less than this are good enough for a step of learning.
STEP_TOLERANCE = 2e-3
_CATCHING_UP = 0.25  # a step must cut the move of an iteration to this share
_MOST_EFFORT = 30


class Coder(ABC):
    """Improves a block's warm start in place and returns its codes, which the next call may overwrite."""

    #: How many cache-sized blocks `improve` should be given at once.
    span = 1

    @abstractmethod
    def improve(self, state: Array, batch: Batch, effort: int) -> Array:
        """The work of one step: `effort` ADMM iterations or their worth, and more where that falls behind."""

    @abstractmethod
    def solve(self, state: Array, batch: Batch, tolerance: float) -> Array:
        """Iterate until the change, relative to the codes, is under `tolerance`."""


def keep_up(advance: Callable[[int], float], effort: int, enough: float) -> None:
    """Iterate until the codes have made up most of their lag behind the dictionary, and `effort` times at least.

    `advance` iterates so many times, and returns the last squared move. One under `enough` needs no more.
    """
    move = advance(1)
    goal = max(enough, _CATCHING_UP**2 * move)
    if effort > 1:
        move = advance(effort - 1)
    for _ in range(effort, _MOST_EFFORT):
        if move <= goal:
            return
        move = advance(1)


def column_scales(curvature: Array, regulariser: Regulariser) -> float | Array:
    """The curvature of each code, or their mean where they are alike: one scalar step is the cheaper."""
    diagonal = np.diagonal(curvature)
    largest = float(diagonal.max())
    if largest <= 0:
        return 1.0
    if regulariser.elementwise and largest > 4 * diagonal.min():
        return np.asarray(np.maximum(diagonal, 1e-8 * largest))
    return float(diagonal.mean())


def cast(factor: float | Array, dtype: DTypeLike) -> float | Array:
    """So that multiplying by it keeps float32 as float32."""
    return factor.astype(dtype) if isinstance(factor, np.ndarray) else float(factor)
