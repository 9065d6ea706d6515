"""The exact figures at the mean dictionary."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from d4l_net.arrays import Array
from d4l_net.job import Job
from d4l_net.methods.catalog import precision_of
from d4l_net.methods.pacing import Ending
from d4l_net.problems.catalog import Parameters, build_problem
from d4l_net.problems.problem import consensus_error
from d4l_net.protocol.messages import Evaluation
from d4l_net.shards.statistics import pool, r_squared

_DUPLICATE_COSINE = 0.999


@dataclass(frozen=True, eq=False)
class Result:
    dictionary: Array
    objective: float
    consensus_error: float
    stationarity: float
    unused_atoms: tuple[int, ...]
    duplicate_atoms: tuple[int, ...]  # each repeats an earlier atom
    nonzeros: int  # in all codes
    r2: float | None = None
    shares: tuple[float, ...] = ()  # of the fit, for each atom: its squared codes times its squared norm


class Collection:
    """The agents' last copies, whose mean is the model, and then their evaluations of it."""

    def __init__(self, job: Job, copies: Sequence[Array], ending: Ending) -> None:
        exact = [copy.astype(np.float64) for copy in copies]
        mean = sum(exact[1:], exact[0]) / len(exact)
        self.dictionary, self.ending = mean.astype(precision_of(job)), ending
        self.evaluations: Mapping[int, Evaluation] = {}
        self._consensus_error = consensus_error(exact, mean)

    def assess(self, parameters: Parameters, evaluations: Mapping[int, Evaluation]) -> Result:
        self.evaluations, answers = evaluations, list(evaluations.values())
        problem, exact = build_problem(parameters), self.dictionary.astype(np.float64)
        gradient = sum((answer.gradient for answer in answers), np.zeros(exact.shape))
        usage = sum((answer.usage for answer in answers), np.zeros(len(exact), np.int64))
        parts = sum(answer.code_energy for answer in answers) * np.square(problem.loss.synthesis(exact)).sum(
            axis=1
        )
        return Result(
            dictionary=self.dictionary,
            objective=sum(answer.objective for answer in answers) + problem.dictionary_penalty(exact),
            consensus_error=self._consensus_error,
            stationarity=max(
                problem.dictionary_stationarity(exact, gradient),
                *(answer.code_stationarity for answer in answers),
            ),
            unused_atoms=tuple(np.flatnonzero(usage == 0).tolist()),
            duplicate_atoms=_duplicates(exact[:, : parameters.features]),
            nonzeros=int(usage.sum()),
            r2=r_squared(sum(a.squared_error for a in answers), pool(a.statistics for a in answers)),
            shares=tuple((parts / (parts.sum() or 1.0)).tolist()),
        )


def _duplicates(atoms: Array) -> tuple[int, ...]:
    norms = np.linalg.norm(atoms, axis=1, keepdims=True)
    unit = (atoms / np.where(norms > 0, norms, 1)).astype(np.float32)
    return tuple(
        atom for atom in range(1, len(unit)) if np.abs(unit[:atom] @ unit[atom]).max() > _DUPLICATE_COSINE
    )
