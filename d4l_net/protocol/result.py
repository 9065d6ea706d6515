"""The exact figures at the mean dictionary, and what the user should know about them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from d4l_net.arrays import Array
from d4l_net.job import Job
from d4l_net.problems.catalog import Parameters, build_problem
from d4l_net.protocol.messages import Evaluation

_DUPLICATE_COSINE = 0.999


def agreement(job: Job) -> float:
    """`fast` closes until the copies are this near their mean: 1e-5, unless huge atoms put that beyond float64."""
    return max(1e-5, 1e-10 * job.atom_norm)


@dataclass(frozen=True, eq=False)
class Result:
    dictionary: Array
    objective: float
    consensus_error: float
    stationarity: float
    unused_atoms: tuple[int, ...]
    duplicate_atoms: tuple[int, ...]  # each repeats an earlier atom
    nonzeros: int  # in all codes


def assess(
    parameters: Parameters, dictionary: Array, consensus: float, answers: Sequence[Evaluation]
) -> Result:
    problem, exact = build_problem(parameters), dictionary.astype(np.float64)
    gradient = sum((answer.gradient for answer in answers), np.zeros(exact.shape))
    usage = sum((answer.usage for answer in answers), np.zeros(len(exact), np.int64))
    return Result(
        dictionary,
        objective=sum(answer.objective for answer in answers) + problem.dictionary_penalty(exact),
        consensus_error=consensus,
        stationarity=max(
            problem.dictionary_stationarity(exact, gradient),
            *(answer.code_stationarity for answer in answers),
        ),
        unused_atoms=tuple(np.flatnonzero(usage == 0).tolist()),
        duplicate_atoms=_duplicates(exact[:, : parameters.features]),
        nonzeros=int(usage.sum()),
    )


def _duplicates(atoms: Array) -> tuple[int, ...]:
    norms = np.linalg.norm(atoms, axis=1, keepdims=True)
    unit = (atoms / np.where(norms > 0, norms, 1)).astype(np.float32)
    return tuple(
        atom for atom in range(1, len(unit)) if np.abs(unit[:atom] @ unit[atom]).max() > _DUPLICATE_COSINE
    )


def warnings_about(result: Result, job: Job, parameters: Parameters) -> list[str]:
    found = []
    if not result.nonzeros:
        default = replace(job, l1=None).parameters(
            parameters.features, 1, parameters.scale**2, parameters.classes
        )
        usual = default.l1 * parameters.atom_norm
        found.append(
            f"every code is zero, so nothing was learned: --l1 {parameters.l1:g} is too large for this data, "
            f"or the data is all zero; try --l1 between {usual / 10:.3g} and {2 * usual:.3g}"
        )
    elif result.unused_atoms:
        count = len(result.unused_atoms)
        found.append(
            f"{count} of {parameters.atoms} atoms are unused; fewer --atoms or a lower --l1 would do"
        )
    if result.duplicate_atoms and result.nonzeros:
        count = len(result.duplicate_atoms)
        found.append(f"{count} of {parameters.atoms} atoms repeat another; try fewer --atoms or a lower --l2")
    if job.method == "fast" and result.consensus_error > agreement(job):
        found.append(
            f"the copies still differ by {result.consensus_error:.2g}; carry on with --init and this model"
        )
    elif result.consensus_error > 0.01 * parameters.atom_norm:
        found.append(
            f"the copies still differ by {result.consensus_error:.2g}; take more --steps, raise --tau-d to suit "
            "the data's scale, or use --method fast"
        )
    return found
