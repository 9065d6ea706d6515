"""A problem is a loss, a regulariser on the codes, and one on each block of the dictionary."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from d4l_net.arrays import Array
from d4l_net.problems.constraints import Ball, Constraint, Unconstrained
from d4l_net.problems.losses import Batch, Loss, Quadratic
from d4l_net.problems.penalties import ElasticNet, Penalty

_DYKSTRA_ITERATIONS = 500


@dataclass(frozen=True)
class Regulariser:
    """A penalty restricted to a set."""

    penalty: Penalty = field(default_factory=ElasticNet)
    constraint: Constraint = field(default_factory=Unconstrained)

    @property
    def elementwise(self) -> bool:
        return self.penalty.elementwise and self.constraint.elementwise

    @property
    def _composes(self) -> bool:
        both = self.penalty.composes and self.constraint.composes
        return both or self.elementwise or type(self.constraint) is Unconstrained

    def prox(self, point: Array, step: float | Array) -> Array:
        if not self._composes:
            return self._dykstra(point, step)
        result = np.array(self.penalty.prox(point, step), dtype=point.dtype)
        self.constraint.project(result)
        return result

    def prox_into(self, point: Array, step: float | Array, out: Array) -> None:
        if self._composes:
            self.penalty.prox_into(point, step, out)
            self.constraint.project(out)
        else:
            out[...] = self._dykstra(point, step)

    def _dykstra(self, point: Array, step: float | Array) -> Array:
        """The prox of a sum from the prox of each term (Bauschke and Combettes, 2008)."""
        feasible, penalty_debt, set_debt = point.copy(), np.zeros_like(point), np.zeros_like(point)
        tolerance = 100 * np.finfo(point.dtype).eps * np.abs(point).max()
        for _ in range(_DYKSTRA_ITERATIONS):
            penalised = self.penalty.prox(feasible + penalty_debt, step)
            penalty_debt += feasible - penalised
            previous, feasible = feasible, (penalised + set_debt).astype(point.dtype)
            self.constraint.project(feasible)
            set_debt += penalised - feasible
            if max(np.abs(feasible - previous).max(), np.abs(feasible - penalised).max()) <= tolerance:
                break
        return feasible


@dataclass(frozen=True)
class Block:
    """The atoms `first` up to `stop` of one of the loss's column groups, and their regulariser."""

    regulariser: Regulariser = field(default_factory=lambda: Regulariser(constraint=Ball()))
    first: int = 0
    stop: int | None = None
    group: int = 0


@dataclass(frozen=True)
class Problem:
    """The paper's problem (P). The blocks must cover the dictionary without overlap."""

    loss: Loss
    codes: Regulariser
    blocks: Sequence[Block] = (Block(),)

    def without_labels(self) -> "Problem":
        """What codes a sample that has no label. Its dictionary is the first group of columns alone."""
        return Problem(Quadratic(), self.codes, self.blocks[:1]) if self.loss.needs_labels else self

    @property
    def takes_sparse(self) -> bool:
        """Whether its blocks of samples may be sparse. A plug-in's subclass may well expect arrays."""
        return type(self.loss) is Quadratic

    def keeps_atoms_nonnegative(self, shape: tuple[int, int]) -> bool:
        return bool(self.project(-np.ones(shape)).min() >= 0)

    def region(self, block: Block, width: int) -> tuple[slice, slice]:
        columns = width // self.loss.groups
        return slice(block.first, block.stop), slice(block.group * columns, (block.group + 1) * columns)

    def _regions(self, dictionary: Array) -> Iterator[tuple[Regulariser, tuple[slice, slice]]]:
        return ((block.regulariser, self.region(block, dictionary.shape[1])) for block in self.blocks)

    def dictionary_penalty(self, dictionary: Array) -> float:
        return sum(part.penalty.value(dictionary[region]) for part, region in self._regions(dictionary))

    def dictionary_prox(self, point: Array, step: float) -> Array:
        result = np.empty_like(point)
        for part, region in self._regions(point):
            result[region] = part.prox(point[region], step)
        return result

    def project(self, point: Array) -> Array:
        result = point.copy()
        for part, region in self._regions(point):
            part.constraint.project(result[region])
        return result

    def squared_radius(self, dictionary: Array) -> float:
        """The largest squared Frobenius norm of a feasible dictionary of this shape."""
        regions = self._regions(dictionary)
        return sum(part.constraint.squared_radius(dictionary[region].shape) for part, region in regions)

    def local_objective(self, dictionary: Array, codes: Array, batch: Batch) -> float:
        """f_i + g_i."""
        return sum(
            self.loss.value(dictionary, codes[rows], batch[rows]) + self.codes.penalty.value(codes[rows])
            for rows in batch.runs(dictionary.shape)
        )

    def dictionary_gradient(self, dictionary: Array, codes: Array, batch: Batch) -> Array:
        """The gradient of f_i, summed in float64."""
        total = np.zeros(dictionary.shape)
        for rows in batch.runs(dictionary.shape):
            total += self.loss.dictionary_gradient(dictionary, codes[rows], batch[rows])
        return total

    def dictionary_stationarity(self, dictionary: Array, gradient: Array) -> float:
        """The paper's Δ_D with τ̂ = 1, given the gradient of the whole loss F."""
        return float(np.abs(self.dictionary_prox(dictionary - gradient, 1.0) - dictionary).max())

    def assess(self, dictionary: Array, codes: Array, batch: Batch) -> tuple[float, float, Array]:
        """In one pass over an agent's samples: f_i + g_i, the paper's Δ_X with τ̂ = 1, and the gradient of f_i."""
        objective, worst, total = 0.0, 0.0, np.zeros(dictionary.shape)
        for rows in batch.runs(dictionary.shape):
            block = codes[rows]
            value, on_codes, on_dictionary = self.loss.value_and_gradients(dictionary, block, batch[rows])
            objective += value + self.codes.penalty.value(block)
            moved = self.codes.prox(block - on_codes, 1.0)
            moved -= block
            worst = max(worst, float(moved.max()), -float(moved.min()))
            total += on_dictionary
        return objective, worst, total


def consensus_error(copies: Sequence[Array], mean: Array) -> float:
    """The paper's e: the largest entry of any copy's difference from the mean."""
    return max(float(np.abs(copy - mean).max()) for copy in copies)
