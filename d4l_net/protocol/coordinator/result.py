"""The exact figures at the mean dictionary."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from d4l_net.arrays import Array
from d4l_net.job import Job
from d4l_net.methods.catalog import precision_of
from d4l_net.methods.pacing import Ending
from d4l_net.problems.catalog import Parameters, build_problem
from d4l_net.problems.problem import consensus_error
from d4l_net.protocol.messages import Evaluation
from d4l_net.protocol.totals import total
from d4l_net.shards.statistics import r_squared

_DUPLICATE_COSINE = 0.999


@dataclass(frozen=True, eq=False)
class Result:
    dictionary: Array
    objective: float | None  # None here and below: --epsilon withholds it
    consensus_error: float
    stationarity: float | None
    unused_atoms: tuple[int, ...]
    duplicate_atoms: tuple[int, ...]  # each repeats an earlier atom
    nonzeros: int | None  # in all codes
    r2: float | None = None
    shares: tuple[float, ...] = ()  # of the fit, for each atom: its squared codes times its squared norm


class Collection:
    """The agents' last copies, whose mean is the model, and then their evaluations of it."""

    def __init__(self, job: Job, copies: Sequence[Array], ending: Ending) -> None:
        exact = [copy.astype(np.float64) for copy in copies]
        mean = sum(exact[1:], exact[0]) / len(exact)
        self.dictionary, self.ending = mean.astype(precision_of(job)), ending
        self._job = job
        self.evaluations: Mapping[int, Evaluation] = {}
        self._consensus_error = consensus_error(exact, mean)

    def total(self, field: str) -> Any:
        """Over all evaluations; None if it is withheld."""
        return total(self._job, self.evaluations.values(), field)

    def assess(self, parameters: Parameters, evaluations: Mapping[int, Evaluation]) -> Result:
        self.evaluations = evaluations
        problem, exact = build_problem(parameters), self.dictionary.astype(np.float64)
        lengths = np.square(problem.loss.synthesis(exact)).sum(axis=1)
        parts = np.maximum(self.total("code_energy"), 0) * lengths  # noise may take one below zero
        result = Result(
            dictionary=self.dictionary,
            objective=None,
            consensus_error=self._consensus_error,
            stationarity=None,
            unused_atoms=(),
            duplicate_atoms=_duplicates(exact[:, : parameters.features]),
            nonzeros=None,
            shares=tuple((parts / (parts.sum() or 1.0)).tolist()),
        )
        if (objective := self.total("objective")) is None:
            return result
        usage, gradient = (
            np.rint(np.atleast_1d(self.total("usage"))),
            np.reshape(self.total("gradient"), exact.shape),
        )
        # The largest of the sites' values cannot be masked, but their sum bounds it.
        on_codes = (
            self.total("code_stationarity")
            if self._job.masks
            else max(own.code_stationarity for own in evaluations.values())
        )
        return replace(
            result,
            objective=objective + problem.dictionary_penalty(exact),
            stationarity=max(problem.dictionary_stationarity(exact, gradient), on_codes),
            unused_atoms=tuple(np.flatnonzero(usage == 0).tolist()),
            nonzeros=int(usage.sum()),
            r2=r_squared(self.total("squared_error"), self.total("statistics")),
        )


def _duplicates(atoms: Array) -> tuple[int, ...]:
    norms = np.linalg.norm(atoms, axis=1, keepdims=True)
    unit = (atoms / np.where(norms > 0, norms, 1)).astype(np.float32)
    return tuple(
        atom for atom in range(1, len(unit)) if np.abs(unit[:atom] @ unit[atom]).max() > _DUPLICATE_COSINE
    )
