"""The first dictionary."""

import numpy as np

from d4l_net.arrays import Array
from d4l_net.blocks import dense
from d4l_net.methods.base import Method
from d4l_net.problems.catalog import degradation_gain


def seeded(*keys: int) -> np.random.RandomState:
    """The same numbers on every agent: NumPy freezes this generator's streams, but not `Generator`'s."""
    return np.random.RandomState([key % 2**32 for key in keys])


def first_dictionary(method: Method) -> Array:
    job = method.job
    if job.start is not None:
        return method.problem.project(job.start.astype(np.float64))
    if job.init != "samples":
        return random_dictionary(method)
    start, count = np.zeros(method.shape), len(method.batch)
    rows = seeded(job.seed, method.agent).choice(count, len(start), replace=count < len(start))
    start[:, : method.parameters.features] = np.nan_to_num(dense(method.batch.samples[rows]))
    return method.problem.project(start)


def random_dictionary(method: Method, *keys: int) -> Array:
    start = np.zeros(method.shape)
    atoms = start[:, : method.parameters.features]  # a classifier beside them starts at zero
    atoms[...] = seeded(method.job.seed, *keys).standard_normal(atoms.shape)
    if method.problem.keeps_atoms_nonnegative(method.shape):  # projecting would zero half of a signed start
        np.abs(atoms, out=atoms)
    atoms *= method.parameters.atom_norm / np.linalg.norm(atoms, axis=1, keepdims=True)
    # A low-rank atom that is much shorter than the degraded ones would never be used.
    atoms[: method.parameters.rank] *= max(1.0, degradation_gain(method.parameters.degradation))
    return method.problem.project(start)
