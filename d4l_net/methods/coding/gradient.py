"""The coder for any smooth loss."""

import math

import numpy as np

from d4l_net.arrays import Array
from d4l_net.methods.coding.base import MOST_ITERATIONS, Coder, cast, column_scales
from d4l_net.methods.solvers import fista
from d4l_net.problems.losses import Batch
from d4l_net.problems.problem import Problem


class Gradient(Coder):
    """FISTA with a step for each atom, for any smooth loss. The state is the codes."""

    _ITERATIONS_PER_EFFORT = 4

    def __init__(
        self, problem: Problem, dictionary: Array, batch: Batch, relief: float | Array, fixed: bool
    ) -> None:
        self._fixed = fixed
        self._problem, self._dictionary, self._relief = problem, dictionary, cast(relief, dictionary.dtype)
        curvature = _curvature(problem, dictionary, batch)
        scales = column_scales(curvature, problem.codes)
        roots = np.sqrt(scales * np.ones(len(curvature)))
        self._largest = float(np.diagonal(curvature).max()) or 1.0
        step = 1 / (scales * (float(np.linalg.eigvalsh(curvature / np.outer(roots, roots))[-1]) or 1.0))
        self._step = cast(step, dictionary.dtype)

    def _run(self, state: Array, batch: Batch, iterations: int, tolerance: float) -> Array:
        state[...] = fista(
            state,
            lambda codes: self._problem.loss.code_gradient(self._dictionary, codes, batch),
            lambda point, step: self._problem.codes.prox(point, step * self._relief),
            self._step,
            iterations,
            tolerance,
            adaptive=not self._fixed or tolerance > 0,
        )
        return state

    def improve(self, state: Array, batch: Batch, effort: int) -> Array:
        return self._run(state, batch, self._ITERATIONS_PER_EFFORT * effort, 0.0)

    def solve(self, state: Array, batch: Batch, tolerance: float) -> Array:
        typical_code = math.sqrt(np.vdot(batch.samples, batch.samples) / len(batch) / self._largest)
        return self._run(state, batch, MOST_ITERATIONS, 0.1 * tolerance * typical_code)


def _curvature(problem: Problem, dictionary: Array, batch: Batch) -> Array:
    """A bound for every sample, from one for each piece: raised by what the next piece's exceeds it by."""
    first, *others = batch.pieces(dictionary.shape)
    bound = problem.loss.code_curvature(dictionary, batch[first]).astype(np.float64)
    for rows in others if problem.loss.curvature_reads_samples else ():
        excess, axes = np.linalg.eigh(problem.loss.code_curvature(dictionary, batch[rows]) - bound)
        bound += (axes * np.maximum(excess, 0)) @ axes.T
    return bound
