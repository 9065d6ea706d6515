"""The coder for least squares under any penalty."""

import numpy as np

from d4l_net.arrays import Array
from d4l_net.blocks import is_sparse
from d4l_net.methods.coding.base import (
    MOST_ITERATIONS,
    RELAXATION,
    STEP_TOLERANCE,
    Coder,
    cast,
    column_scales,
    keep_up,
)
from d4l_net.problems.losses import Batch
from d4l_net.problems.problem import Problem, Regulariser

_CHECK_EVERY = 2


class Splitting(Coder):
    """Over-relaxed ADMM in Douglas-Rachford form, for least squares.

    An iteration costs one K x K product, as FISTA's does, but inverts the Gram matrix, so correlated atoms
    do not slow it. The state is codes + scaled dual: carried from step to step, it warm-starts both.
    """

    def __init__(self, problem: Problem, dictionary: Array, relief: float | Array, fixed: bool) -> None:
        self._fixed = fixed
        ridge, penalty = problem.codes.penalty.split_ridge()
        self._regulariser = Regulariser(penalty, problem.codes.constraint)
        synthesis = problem.loss.synthesis(dictionary).astype(np.float64)
        identity, dtype = np.eye(len(dictionary)), dictionary.dtype
        gram = synthesis @ synthesis.T + identity * ridge
        rho = 0.5 * column_scales(gram, self._regulariser)
        inverse = RELAXATION * np.linalg.inv(gram + identity * rho)
        self._analysis = (synthesis.T @ inverse).astype(dtype)
        self._reflection = ((identity * rho) @ inverse - RELAXATION / 2 * identity).astype(dtype)
        self._step = cast(relief / rho, dtype)
        self._buffers = np.empty((3, 0, len(dictionary)), dtype)

    def _prepare(self, batch: Batch) -> Array:
        if self._buffers.shape[1] < len(batch):
            self._buffers = np.empty((3, len(batch), self._buffers.shape[2]), self._buffers.dtype)
        buffers = self._buffers[:, : len(batch)]
        if is_sparse(batch.samples):
            buffers[0] = batch.samples @ self._analysis
        else:
            np.matmul(batch.samples, self._analysis, out=buffers[0])
        return buffers

    def _iterate(self, state: Array, buffers: Array, iterations: int) -> None:
        offset, codes, product = buffers
        for _ in range(iterations):
            self._regulariser.prox_into(state, self._step, codes)
            codes += codes
            codes -= state
            np.matmul(codes, self._reflection, out=product)
            state *= 1 - RELAXATION / 2
            state += product
            state += offset

    def _codes(self, state: Array, out: Array) -> Array:
        self._regulariser.prox_into(state, self._step, out)
        return out

    def _advance(self, state: Array, buffers: Array, iterations: int) -> float:
        """Iterate, and return the last squared move."""
        self._iterate(state, buffers, iterations - 1)
        before = state.copy()
        self._iterate(state, buffers, 1)
        before -= state
        return float(np.vdot(before, before))

    def improve(self, state: Array, batch: Batch, effort: int) -> Array:
        buffers = self._prepare(batch)
        if self._fixed:
            self._iterate(state, buffers, effort)
        else:
            enough = (0.1 * STEP_TOLERANCE) ** 2 * float(np.vdot(state, state))
            keep_up(lambda iterations: self._advance(state, buffers, iterations), effort, enough)
        return self._codes(state, buffers[1])

    def solve(self, state: Array, batch: Batch, tolerance: float) -> Array:
        buffers = self._prepare(batch)
        for _ in range(MOST_ITERATIONS // _CHECK_EVERY):
            if self._advance(state, buffers, _CHECK_EVERY) <= tolerance**2 * np.vdot(state, state):
                break
        return self._codes(state, buffers[1])
