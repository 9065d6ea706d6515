"""What a method is given, and what it must offer."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from enum import IntEnum
from typing import Protocol

import numpy as np

from d4l_net.arrays import Array
from d4l_net.job import Job
from d4l_net.methods.coding import solve_codes
from d4l_net.problems.catalog import Parameters, build_problem
from d4l_net.problems.losses import Batch

_SINGLE_TOLERANCE = 4e-4  # on the final codes; it leaves the objective within float32's own rounding


class Network(Protocol):
    """An agent's view of the others, as far as a local step needs it."""

    agents: int

    def dictionary(self) -> Array:
        """This agent's copy, K x W in float64."""

    def propose(self, dictionary: Array) -> None:
        """Replace the copy; the next rounds mix it with the others."""

    def contribute(self, own: Array) -> None:
        """Replace this agent's term of the tracked sum."""

    def tracked_sum(self) -> Array:
        """The current estimate of the sum of all agents' terms."""

    def neighbours(self) -> list[Array]:
        """For a method that does not mix: the neighbours' latest copies."""


class Move(IntEnum):
    """How `fast` tries to leave a local minimum."""

    NONE = 0
    TRY = 1  # remember the dictionary, and restart its least needed atom
    UNDO = 2  # go back to the remembered one


@dataclass(frozen=True)
class Pace:
    """What the coordinator's tick says about a step."""

    step: int = 0  # counted from 1
    streak: int = 0  # steps since the objective last rose
    fraction: float = 1.0  # the share of each shard that takes part
    move: int = Move.NONE
    trial: int = 0


@dataclass(frozen=True)
class Progress:
    """Estimates for the live view, each at this agent's own copy."""

    objective: float  # f_i + g_i + G/N
    stationarity: float


class Method(ABC):
    #: False where neighbours' copies are used as they are, not averaged by push-sum.
    mixes = True

    def __init__(self, job: Job, parameters: Parameters, batch: Batch, agent: int) -> None:
        self.job, self.parameters, self.batch, self.agent = job, parameters, batch, agent
        self.problem = build_problem(parameters)
        self.dtype = batch.samples.dtype
        self.shape = (parameters.atoms, parameters.features * self.problem.loss.groups)
        #: n x K. The codes; or, between `fast`'s steps, its solver's state. Any value is a valid warm start.
        self.codes = np.zeros((len(batch), parameters.atoms), self.dtype)
        #: During a trial, the dictionary to go back to. Checkpoints and new epochs use it in place of the copy.
        self.before_trial: Array | None = None

    @property
    def tracked_size(self) -> int:
        return 0

    def begin(self, network: Network, pace: Pace) -> None:  # noqa: B027
        """Start an epoch: give the network this agent's own term."""

    @abstractmethod
    def step(self, network: Network, pace: Pace) -> Progress: ...

    def finish(self, dictionary: Array) -> None:  # noqa: B027
        """Make `codes` final."""

    def solve(self, dictionary: Array) -> None:
        """Solve the codes for a dictionary that this agent's own steps did not lead to."""
        tolerance = _SINGLE_TOLERANCE if self.dtype == np.float32 else None
        solve_codes(self.problem, dictionary.astype(self.dtype), self.batch, self.codes, tolerance)
