"""What a method is given, and what it must offer."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, Protocol

import numpy as np

from d4l_net.arrays import Array
from d4l_net.blocks import dense_view, store_of
from d4l_net.job import Job
from d4l_net.methods.coding import solve_codes
from d4l_net.methods.pacing import Cue, Pacer
from d4l_net.privacy.vault import Vault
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


@dataclass(frozen=True)
class Estimates:
    """For the live view and the pacer, each at this agent's own copy."""

    objective: float  # f_i + g_i + G/N
    stationarity: float
    atom_nonzeros: float = 0.0  # the mean number in an atom, for a pacer that steers it


class Method(ABC):
    """One agent's side of an algorithm. The class attributes declare what it needs; nothing else knows its name."""

    #: Its side at the coordinator.
    pacer: ClassVar[type[Pacer]] = Pacer
    default_precision: ClassVar[str] = "float64"
    #: False where neighbours' copies are used as they are, which needs an undirected graph that never changes.
    mixes: ClassVar[bool] = True
    #: Whether a step waits until the last has spread. The ratios are then good, whatever an agent's weight.
    waits_for_spread: ClassVar[bool] = False
    #: Whether `begin` gives the network a term even before the first step, which must then wait for it.
    starts_with_sums: ClassVar[bool] = False
    #: Whether rounds go on after the last step until the copies agree, and the codes are then solved for them.
    closes: ClassVar[bool] = False
    #: Whether coded shares are its default on a real network.
    tolerates_rounding: ClassVar[bool] = False
    #: Whether it works only for ‖samples − codes @ dictionary‖²/2, with one kind of atom.
    needs_quadratic: ClassVar[bool] = False
    #: Whether blocks of sparse samples may stay sparse, where the loss allows. Else each is made dense in turn.
    takes_sparse: ClassVar[bool] = False
    #: The site's, for a method that releases noisy sums. The agent sets it before `begin`.
    vault: Vault

    def __init__(self, job: Job, parameters: Parameters, batch: Batch, agent: int) -> None:
        self.job, self.parameters, self.batch, self.agent = job, parameters, batch, agent
        self.problem = build_problem(parameters)
        if not (self.takes_sparse and self.problem.takes_sparse):
            self.batch = Batch(dense_view(batch.samples), batch.labels)
        self.dtype = batch.samples.dtype
        self.shape = (parameters.atoms, parameters.features * self.problem.loss.groups)
        #: n x K. The codes; or, between `fast`'s steps, its solver's state. Any value is a valid warm start.
        #: They are kept where the samples are, so a block that was changed must be assigned back.
        self.codes: Array = store_of(batch.samples).zeros((len(batch), parameters.atoms), self.dtype)
        #: While the copy is only being tried out, the dictionary that checkpoints and new epochs use instead.
        self.fallback: Array | None = None

    @property
    def tracked_size(self) -> int:
        return 0

    def tracked_norms(self) -> Array:
        """For each tracked entry, about the norm of the pooled sum that it is part of, from public figures alone."""
        return np.ones(self.tracked_size)

    def released_code_energy(self) -> Array | None:
        """For a method that adds noise: each atom's sum of squared codes, as its last noisy sums have it."""
        return None

    @staticmethod
    def probes(seed: int, step: int, agents: int) -> Array | None:
        """If it `waits_for_spread`: what each agent mixes in at that step, as rows."""
        return None

    def understands(self, cue: Cue) -> bool:
        return True

    def follow(self, cue: Cue) -> None:  # noqa: B027
        """Take note of an order's cue, whether or not the order has a step."""

    def adopt(self, dictionary: Array) -> None:
        """The copy has been replaced by the others', to which the codes do not belong."""
        self.solve(dictionary)

    def begin(self, network: Network, step: int) -> None:  # noqa: B027
        """Start an epoch after that many steps: give the network this agent's own term."""

    @abstractmethod
    def step(self, network: Network, step: int) -> Estimates:
        """Take the step with that number, from 1."""

    def conclude(self, copy: Array, rounded: bool) -> Array:
        """This agent's own result, for which `codes` are made final. `rounded`: the copy came of coded shares."""
        if rounded:  # which leave a little noise where an entry should be zero, or at the edge of its set
            copy = self.problem.project(copy)
            if self.parameters.atom_l1 or self.job.kind.nonnegative:
                noise = np.full(copy.shape[1], 4e-6 * self.parameters.atom_norm)
                if not self.parameters.atom_l1:  # a column in small units is no noise
                    noise = np.minimum(noise, 1e-3 * np.abs(copy).max(axis=0))
                copy[np.abs(copy) < noise] = 0
        if self.closes:
            self.solve(copy)
        return copy

    def solve(self, dictionary: Array) -> None:
        """Solve the codes for a dictionary that this agent's own steps did not lead to."""
        tolerance = _SINGLE_TOLERANCE if self.dtype == np.float32 else None
        solve_codes(self.problem, dictionary.astype(self.dtype), self.batch, self.codes, tolerance)
