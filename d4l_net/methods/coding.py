"""Sparse coding for a fixed dictionary, one cache-sized block of samples at a time."""

import math
from abc import ABC, abstractmethod

import numpy as np
from numpy.typing import DTypeLike

from d4l_net.arrays import Array
from d4l_net.methods.solvers import fista
from d4l_net.problems.losses import Batch
from d4l_net.problems.problem import Problem, Regulariser, cache_blocks

_RELAXATION = 1.7  # in (0, 2); 1.5 to 1.8 is the usual best range for ADMM
_CHECK_EVERY = 2
_MOST_ITERATIONS = 5000


class Coder(ABC):
    """Improves a block's warm start in place and returns its codes, which the next call may overwrite."""

    @abstractmethod
    def improve(self, state: Array, batch: Batch, effort: int) -> Array:
        """A fixed amount of work, in units of one ADMM iteration's progress."""

    @abstractmethod
    def solve(self, state: Array, batch: Batch, tolerance: float) -> Array:
        """Iterate until the change, relative to the codes, is under `tolerance`."""


def make_coder(problem: Problem, dictionary: Array, batch: Batch, relief: float | Array = 1.0) -> Coder:
    """`relief` scales the penalty, for all atoms or for each."""
    kind = _Splitting if problem.loss.is_least_squares else _Gradient
    return kind(problem, dictionary, batch, relief)


def solve_codes(
    problem: Problem, dictionary: Array, batch: Batch, codes: Array, tolerance: float | None = None
) -> None:
    """Replace the warm start in `codes` by the minimiser. The objective's error goes as `tolerance` squared."""
    if tolerance is None:
        tolerance = 1e-4 if codes.dtype == np.float32 else 1e-6
    coder = make_coder(problem, dictionary, batch)
    for rows in cache_blocks(len(batch), dictionary.shape):
        codes[rows] = coder.solve(codes[rows], batch[rows], tolerance)


def _column_scales(curvature: Array, regulariser: Regulariser) -> float | Array:
    """The curvature of each code, or their mean where they are alike: one scalar step is the cheaper."""
    diagonal = np.diagonal(curvature)
    largest = float(diagonal.max())
    if largest <= 0:
        return 1.0
    if regulariser.elementwise and largest > 4 * diagonal.min():
        return np.asarray(np.maximum(diagonal, 1e-8 * largest))
    return float(diagonal.mean())


def _cast(factor: float | Array, dtype: DTypeLike) -> float | Array:
    """So that multiplying by it keeps float32 as float32."""
    return factor.astype(dtype) if isinstance(factor, np.ndarray) else float(factor)


class _Splitting(Coder):
    """Over-relaxed ADMM in Douglas-Rachford form, for least squares.

    An iteration costs one K x K product, as FISTA's does, but inverts the Gram matrix, so correlated atoms
    do not slow it. The state is codes + scaled dual: carried from step to step, it warm-starts both.
    """

    def __init__(self, problem: Problem, dictionary: Array, batch: Batch, relief: float | Array) -> None:
        ridge, penalty = problem.codes.penalty.split_ridge()
        self._regulariser = Regulariser(penalty, problem.codes.constraint)
        synthesis = problem.loss.synthesis(dictionary).astype(np.float64)
        identity, dtype = np.eye(len(dictionary)), dictionary.dtype
        gram = synthesis @ synthesis.T + identity * ridge
        rho = 0.5 * _column_scales(gram, self._regulariser)
        inverse = _RELAXATION * np.linalg.inv(gram + identity * rho)
        self._analysis = (synthesis.T @ inverse).astype(dtype)
        self._reflection = ((identity * rho) @ inverse - _RELAXATION / 2 * identity).astype(dtype)
        self._step = _cast(relief / rho, dtype)
        self._buffers = np.empty((3, 0, len(dictionary)), dtype)

    def _prepare(self, batch: Batch) -> Array:
        if self._buffers.shape[1] < len(batch):
            self._buffers = np.empty((3, len(batch), self._buffers.shape[2]), self._buffers.dtype)
        buffers = self._buffers[:, : len(batch)]
        np.matmul(batch.samples, self._analysis, out=buffers[0])
        return buffers

    def _iterate(self, state: Array, buffers: Array, iterations: int) -> Array:
        offset, codes, product = buffers
        for _ in range(iterations):
            self._regulariser.prox_into(state, self._step, codes)
            codes += codes
            codes -= state
            np.matmul(codes, self._reflection, out=product)
            state *= 1 - _RELAXATION / 2
            state += product
            state += offset
        return np.asarray(codes)

    def _codes(self, state: Array, out: Array) -> Array:
        self._regulariser.prox_into(state, self._step, out)
        return out

    def improve(self, state: Array, batch: Batch, effort: int) -> Array:
        return self._codes(state, self._iterate(state, self._prepare(batch), effort))

    def solve(self, state: Array, batch: Batch, tolerance: float) -> Array:
        buffers, before = self._prepare(batch), np.empty_like(state)
        for _ in range(_MOST_ITERATIONS // _CHECK_EVERY):
            self._iterate(state, buffers, _CHECK_EVERY - 1)
            before[...] = state
            self._iterate(state, buffers, 1)
            before -= state
            if np.vdot(before, before) <= tolerance**2 * np.vdot(state, state):
                break
        return self._codes(state, buffers[1])


class _Gradient(Coder):
    """FISTA with a step for each atom, for any smooth loss. The state is the codes."""

    _ITERATIONS_PER_EFFORT = 4

    def __init__(self, problem: Problem, dictionary: Array, batch: Batch, relief: float | Array) -> None:
        self._problem, self._dictionary, self._relief = problem, dictionary, _cast(relief, dictionary.dtype)
        curvature = problem.loss.code_curvature(dictionary, batch).astype(np.float64)
        scales = _column_scales(curvature, problem.codes)
        roots = np.sqrt(scales * np.ones(len(curvature)))
        self._largest = float(np.diagonal(curvature).max()) or 1.0
        step = 1 / (scales * (float(np.linalg.eigvalsh(curvature / np.outer(roots, roots))[-1]) or 1.0))
        self._step = _cast(step, dictionary.dtype)

    def _run(self, state: Array, batch: Batch, iterations: int, tolerance: float) -> Array:
        state[...] = fista(
            state,
            lambda codes: self._problem.loss.code_gradient(self._dictionary, codes, batch),
            lambda point, step: self._problem.codes.prox(point, step * self._relief),
            self._step,
            iterations,
            tolerance,
        )
        return state

    def improve(self, state: Array, batch: Batch, effort: int) -> Array:
        return self._run(state, batch, self._ITERATIONS_PER_EFFORT * effort, 0.0)

    def solve(self, state: Array, batch: Batch, tolerance: float) -> Array:
        typical_code = math.sqrt(np.vdot(batch.samples, batch.samples) / len(batch) / self._largest)
        return self._run(state, batch, _MOST_ITERATIONS, 0.1 * tolerance * typical_code)
