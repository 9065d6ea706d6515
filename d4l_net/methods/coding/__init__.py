"""Sparse coding for a fixed dictionary, one cache-sized block of samples at a time."""

import numpy as np

from d4l_net.arrays import Array
from d4l_net.methods.coding.base import Coder
from d4l_net.methods.coding.gradient import Gradient
from d4l_net.methods.coding.kernel import KERNEL_VARIABLE, KERNELS, choose_kernel, use_kernel
from d4l_net.methods.coding.lasso import CompiledLasso, Lasso, is_lasso
from d4l_net.methods.coding.splitting import Splitting
from d4l_net.problems.losses import Batch
from d4l_net.problems.penalties import ElasticNet
from d4l_net.problems.problem import Problem, cache_blocks

__all__ = ["KERNELS", "KERNEL_VARIABLE", "Coder", "make_coder", "solve_codes", "use_kernel"]

_FIRM_RIDGE = 0.02  # from here on, codes are well enough determined for a few iterations a step


def make_coder(
    problem: Problem, dictionary: Array, batch: Batch, relief: float | Array = 1.0, *, fixed: bool = False
) -> Coder:
    """A coder for blocks of `batch`. `relief` scales the penalty, for all atoms or for each.

    With `fixed`, what `improve` gives for a sample depends only on it, its warm start and the dictionary.
    (A loss whose `code_curvature` reads the samples, as the supervised one does, takes its step from `batch`.)
    """
    if not problem.loss.is_least_squares:
        return Gradient(problem, dictionary, batch, relief, fixed)
    atoms = problem.loss.synthesis(dictionary)
    if _is_firm(problem, atoms):
        return Splitting(problem, dictionary, relief, fixed=True)
    if not is_lasso(problem.codes):
        return Splitting(problem, dictionary, relief, fixed)
    kernel = None if fixed else choose_kernel(len(batch), atoms)
    if kernel is None:
        return Lasso(problem.codes, atoms, relief, fixed)
    return CompiledLasso(problem.codes, atoms, relief, kernel)


def solve_codes(
    problem: Problem, dictionary: Array, batch: Batch, codes: Array, tolerance: float | None = None
) -> None:
    """Replace the warm start in `codes` by the minimiser. The objective's error goes as `tolerance` squared."""
    if tolerance is None:
        tolerance = 1e-4 if codes.dtype == np.float32 else 1e-6
    coder = make_coder(problem, dictionary, batch)
    for rows in cache_blocks(len(batch), dictionary.shape):
        codes[rows] = coder.solve(codes[rows], batch[rows], tolerance)


def _is_firm(problem: Problem, atoms: Array) -> bool:
    """Whether there is a real ridge, and no more atoms than features. Atoms with an extra ridge do not count."""
    count, features = atoms.shape
    penalty = problem.codes.penalty
    if not isinstance(penalty, ElasticNet):  # a plug-in need not tell its ridge
        return bool(count <= features)
    ridges = np.broadcast_to(penalty.l2, count)
    return bool(ridges.min() >= _FIRM_RIDGE and (ridges == ridges.min()).sum() <= features)
