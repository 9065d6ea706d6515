"""Sparse coding for a fixed dictionary, one cache-sized block of samples at a time."""

import math

import numpy as np

from d4l_net.arrays import Array
from d4l_net.methods.coding.base import Coder
from d4l_net.methods.coding.gradient import Gradient
from d4l_net.methods.coding.kernel import KERNEL_VARIABLE, KERNELS, choose_kernel, use_kernel
from d4l_net.methods.coding.lasso import CompiledLasso, Lasso, is_lasso
from d4l_net.methods.coding.splitting import Splitting
from d4l_net.problems.catalog import Parameters
from d4l_net.problems.constraints import NonNegative
from d4l_net.problems.losses import Batch
from d4l_net.problems.penalties import ElasticNet
from d4l_net.problems.problem import Problem

__all__ = ["KERNELS", "KERNEL_VARIABLE", "Coder", "is_loose", "make_coder", "solve_codes", "use_kernel"]

#: With this μ or more, and up to so many atoms a feature, a few cheap iterations a step keep up.
_REAL_RIDGE, _MOST_CROWDING = 0.02, 2.5
#: Solving to the end takes many iterations, so the cheaper one of `Lasso` pays from fewer atoms on.
_MOST_CROWDING_TO_SOLVE = 1.5
_GLIMPSE = 256  # samples
_LEAST_SHARED_RHO = 0.15


def make_coder(
    problem: Problem, dictionary: Array, batch: Batch, relief: float | Array = 1.0, *, fixed: bool = False
) -> Coder:
    """A coder for blocks of `batch`. `relief` scales the penalty, for all atoms or for each.

    With `fixed`, what `improve` gives for a sample depends only on it, its warm start and the dictionary.
    (A loss whose `code_curvature` reads the samples, as the supervised one does, takes its step from `batch`.)
    """
    return _choose(problem, dictionary, batch, relief, fixed, _MOST_CROWDING)


def _choose(
    problem: Problem,
    dictionary: Array,
    batch: Batch,
    relief: float | Array,
    fixed: bool,
    most_crowding: float,
) -> Coder:
    if not problem.loss.is_least_squares:
        return Gradient(problem, dictionary, batch, relief, fixed)
    atoms = problem.loss.synthesis(dictionary)
    crowding, lasso = _crowding(problem, atoms), is_lasso(problem.codes)
    if lasso and crowding > 1 and not fixed and (kernel := choose_kernel(len(batch), atoms)):
        return CompiledLasso(problem.codes, atoms, relief, kernel)
    if crowding <= most_crowding:
        return Splitting(problem, dictionary, relief, fixed=True)
    if lasso and (fixed or not _are_distinct_parts(problem, atoms)):
        coder = Lasso(problem.codes, atoms, relief, fixed)
        # With few atoms Splitting's iterations cost half as much, but its ρ is far too large for a small λ.
        if fixed or len(atoms) > atoms.shape[1] or coder.typical_rho(batch[:_GLIMPSE]) < _LEAST_SHARED_RHO:
            return coder
    return Splitting(problem, dictionary, relief, fixed)


def solve_codes(
    problem: Problem, dictionary: Array, batch: Batch, codes: Array, tolerance: float | None = None
) -> None:
    """Replace the warm start in `codes` by the minimiser. The objective's error goes as `tolerance` squared."""
    if tolerance is None:
        tolerance = 1e-4 if codes.dtype == np.float32 else 1e-6
    coder = _choose(problem, dictionary, batch, 1.0, False, _MOST_CROWDING_TO_SOLVE)
    for rows in batch.runs(dictionary.shape):
        codes[rows] = coder.solve(codes[rows], batch[rows], tolerance)


def is_loose(parameters: Parameters) -> bool:
    """Whether codes are only weakly determined, so that a job's live objective may be noisy or creep."""
    return parameters.l2 < _REAL_RIDGE or parameters.atoms - parameters.rank > parameters.features


def _are_distinct_parts(problem: Problem, atoms: Array) -> bool:
    """Whether the atoms alone bring ρ up to Splitting's. With many features, asking `Lasso` would cost much more."""
    if not isinstance(problem.codes.constraint, NonNegative) or len(atoms) > atoms.shape[1]:
        return False
    spectrum = np.linalg.eigvalsh(atoms @ atoms.T)
    return bool(spectrum[0] > (2 * _LEAST_SHARED_RHO) ** 2 * spectrum.mean())


def _crowding(problem: Problem, atoms: Array) -> float:
    """The number of atoms a feature, less those with an extra ridge. Infinite without a real ridge."""
    count, features = atoms.shape
    penalty = problem.codes.penalty
    if isinstance(penalty, ElasticNet):  # a plug-in need not tell its ridge, and is taken to have one
        ridges = np.broadcast_to(penalty.l2, count)
        if ridges.min() < _REAL_RIDGE:
            return math.inf
        count = (ridges == ridges.min()).sum()
    return float(count / features)
