"""`fast`'s code step: which samples take part, how hard each block is worked, and the sums that result."""

import math

import numpy as np

from d4l_net.arrays import Array, cache_blocks
from d4l_net.methods.base import Method
from d4l_net.methods.coding import is_loose, make_coder
from d4l_net.methods.starts import seeded
from d4l_net.problems.losses import QuadraticModel

_COLD_EFFORT = 8  # for codes that have no warm start
_CLOSE_FIT = 0.01  # an objective under this share of the samples' energy


class CodeStep:
    def __init__(self, method: Method) -> None:
        self._method = method
        self._order: Array | None = None
        self._active = 0  # the first so many of `_order` have a warm start
        # A step also multiplies by the samples twice; more iterations pay where that costs more than they do.
        self._effort = min(5, 2 + method.parameters.features // (2 * method.parameters.atoms))
        # A quadratic model's value is a difference of terms as large as the samples' energy. For a close fit,
        # float32 leaves too few of its digits to tell a fall from a rise, so the residual is formed instead.
        rounds = is_loose(method.parameters) and method.dtype == np.float32
        self._close_fit = _CLOSE_FIT * method.parameters.scale**2 if rounds else 0.0  # for a sample

    def forget(self) -> None:
        """The dictionary has jumped, so the warm starts no longer apply."""
        self._active = 0

    def run(self, dictionary: Array, fraction: float, relief: float | Array) -> QuadraticModel:
        """Improve the codes of that share of the samples. Returns their model of f_i + g_i, scaled up to all."""
        method, problem = self._method, self._method.problem
        dictionary, total = dictionary.astype(method.dtype), len(method.batch)
        count = min(total, max(1, math.ceil(fraction * total)))
        coder = make_coder(problem, dictionary, method.batch, relief)
        curvature = np.zeros((problem.loss.groups, len(dictionary), len(dictionary)))
        linear, objective = np.zeros(dictionary.shape), 0.0
        for rows, effort in self._blocks(count):
            state, batch = method.codes[rows], method.batch[rows]
            codes = coder.improve(state, batch, effort)
            if not isinstance(rows, slice):
                method.codes[rows] = state
            model = problem.loss.quadratic_model(dictionary, codes, batch)
            curvature += model.curvature
            linear += model.linear
            fit, penalty = model.value, problem.codes.penalty.value(codes)
            if fit + penalty < self._close_fit * len(batch):
                fit = problem.loss.value(dictionary, codes, batch)
            objective += fit + penalty
        self._active, weight = count, total / count
        return QuadraticModel(weight * objective, weight * curvature, weight * linear)

    def _blocks(self, count: int) -> list[tuple[slice | Array, int]]:
        """The rows of the `count` samples that take part, in blocks, each with the effort it needs."""
        method = self._method
        total, warm = len(method.batch), self._active
        if count == total and warm in (0, total):
            return [
                (rows, self._effort if warm else _COLD_EFFORT) for rows in cache_blocks(total, method.shape)
            ]
        if self._order is None:  # a random subset, since a shard may be sorted
            self._order = seeded(method.job.seed, method.agent, total).permutation(total)
        blocks: list[tuple[slice | Array, int]] = []
        for part, effort in (
            (self._order[: min(warm, count)], self._effort),
            (self._order[warm:count], _COLD_EFFORT),
        ):
            chosen = np.sort(part)
            blocks += [(chosen[rows], effort) for rows in cache_blocks(len(chosen), method.shape)]
        return blocks
