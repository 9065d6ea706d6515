"""How well a finished dictionary fits one agent's samples."""

from dataclasses import dataclass

import numpy as np

from d4l_net.arrays import Array
from d4l_net.blocks import squared_errors
from d4l_net.methods.base import Method
from d4l_net.methods.coding import solve_codes
from d4l_net.problems.losses import Batch


@dataclass(frozen=True, eq=False)
class Fit:
    usage: Array  # K: how many of the agent's codes use each atom
    code_energy: Array  # K: the sum of each atom's squared codes
    squared_error: float  # over the cells that are there


def measure_fit(method: Method, dictionary: Array) -> Fit:
    """The error is that of the codes which the saved model would give: solved to the end, and without labels."""
    problem, atoms = method.problem, dictionary[:, : method.parameters.features]
    recodes = problem.loss.needs_labels or not method.closes
    synthesis = problem.loss.synthesis(dictionary)
    usage, energy, error = np.zeros(len(atoms), np.int64), np.zeros(len(atoms)), 0.0
    for rows in method.batch.runs(dictionary.shape):
        codes, samples = method.codes[rows], method.batch[rows].samples
        usage += (codes != 0).sum(axis=0, dtype=np.int32)
        if recodes:
            codes = codes.copy()
            solve_codes(problem.without_labels(), atoms, Batch(samples), codes)
        energy += np.einsum("ij,ij->j", codes, codes)
        error += float(squared_errors(samples, codes, synthesis).sum())
    return Fit(usage, energy, error)
