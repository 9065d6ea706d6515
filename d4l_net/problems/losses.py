"""Smooth biconvex losses: the paper's f_i.

Shapes: `dictionary` is K x W, `codes` n x K and `batch.samples` n x M. W is M unless a loss says otherwise.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from d4l_net.arrays import Array, cache_blocks
from d4l_net.blocks import Matrix, is_sparse, runs, squared_errors, take
from d4l_net.problems.shortcuts import drop_stale_shortcuts

# A difference of fewer rounding errors than this is too noisy for a job to tell that it has settled.
_MOST_CANCELLATION = 4000
_SPARSE_CODES = 1 << 18  # entries, of one sparse block


@dataclass(frozen=True, eq=False)
class Batch:
    """Samples as rows, and for a supervised loss their labels as ±1.

    A loss is given blocks, whose samples are arrays. Only `Quadratic` is also given sparse ones.
    """

    samples: Matrix
    labels: Array | None = None

    def __len__(self) -> int:
        return int(self.samples.shape[0])

    def __getitem__(self, rows: slice | Array) -> "Batch":
        return Batch(take(self.samples, rows), None if self.labels is None else self.labels[rows])

    def runs(self, shape: tuple[int, ...]) -> list[slice]:
        """The blocks to work in, for a K x W dictionary. Sparse ones are long, as each costs K x W once."""
        if is_sparse(self.samples):
            return runs(self.samples, max(256, _SPARSE_CODES // shape[0]))
        return cache_blocks(len(self), shape)

    def pieces(self, shape: tuple[int, ...]) -> list[slice]:
        """For what needs no small blocks: the whole if it is at hand, and else its runs."""
        return [slice(None)] if isinstance(self.samples, np.ndarray) else self.runs(shape)


@dataclass(frozen=True, eq=False)
class QuadraticModel:
    """An upper bound on a loss as a function of the dictionary, tight where it was made.

    Its gradient in column group g is `curvature[g] @ dictionary[:, g] − linear[:, g]`.
    """

    value: float
    curvature: Array  # groups x K x K
    linear: Array  # K x W


class Loss(ABC):
    """A sum over samples, smooth and convex in the dictionary and in the codes separately."""

    #: The dictionary is this many K x M matrices side by side, each with a curvature of its own.
    groups = 1
    needs_labels = False
    #: Whether the value is exactly ‖samples − codes @ dictionary‖²/2.
    is_quadratic = False

    def __init_subclass__(cls) -> None:
        entire = ("value", "code_gradient", "dictionary_gradient", "synthesis")
        drop_stale_shortcuts(cls, Loss, entire, ["value_and_gradients"])
        drop_stale_shortcuts(
            cls, Loss, (*entire, "cost", "slope"), ["is_quadratic", "is_least_squares", "quadratic_model"]
        )

    @abstractmethod
    def value(self, dictionary: Array, codes: Array, batch: Batch) -> float: ...

    @abstractmethod
    def code_gradient(self, dictionary: Array, codes: Array, batch: Batch) -> Array: ...

    @abstractmethod
    def dictionary_gradient(self, dictionary: Array, codes: Array, batch: Batch) -> Array: ...

    @abstractmethod
    def code_curvature(self, dictionary: Array, batch: Batch) -> Array:
        """A K x K matrix that bounds the Hessian in every sample's code."""

    @abstractmethod
    def dictionary_curvature(self, codes: Array, batch: Batch) -> Array:
        """groups x K x K: each bounds the Hessian in every column of its group."""

    @abstractmethod
    def lipschitz_bound(self, squared_radius: float, batch: Batch) -> float:
        """A bound on `code_lipschitz` over all dictionaries up to that squared Frobenius norm."""

    def value_and_gradients(
        self, dictionary: Array, codes: Array, batch: Batch
    ) -> tuple[float, Array, Array]:
        """With the gradient in the codes, and then the one in the dictionary."""
        point = dictionary, codes, batch
        return self.value(*point), self.code_gradient(*point), self.dictionary_gradient(*point)

    @property
    def curvature_reads_samples(self) -> bool:
        return type(self).code_curvature is not ResidualLoss.code_curvature

    def code_lipschitz(self, dictionary: Array, batch: Batch) -> float:
        return float(np.linalg.eigvalsh(self.code_curvature(dictionary, batch))[-1])

    def synthesis(self, dictionary: Array) -> Array:
        """The K x M matrix that turns codes into samples."""
        return dictionary

    @property
    def is_least_squares(self) -> bool:
        """Whether the value is ‖samples − codes @ synthesis‖²/2, which has a faster code solver."""
        return self.is_quadratic

    def quadratic_model(self, dictionary: Array, codes: Array, batch: Batch) -> QuadraticModel:
        curvature = self.dictionary_curvature(codes, batch)
        linear = apply_curvature(curvature, dictionary) - self.dictionary_gradient(dictionary, codes, batch)
        return QuadraticModel(self.value(dictionary, codes, batch), curvature, linear)


def apply_curvature(curvature: Array, dictionary: Array) -> Array:
    """Each group's K x K matrix times that group's columns."""
    if len(curvature) == 1:
        return np.asarray(curvature[0] @ dictionary)
    return np.hstack([h @ d for h, d in zip(curvature, np.hsplit(dictionary, len(curvature)), strict=True)])


class ResidualLoss(Loss):
    """The sum of a convex `cost` over the entries of `codes @ dictionary − samples`."""

    #: A bound on the second derivative of `cost`.
    smoothness = 1.0

    @abstractmethod
    def cost(self, residual: Array) -> Array: ...

    @abstractmethod
    def slope(self, residual: Array) -> Array:
        """The derivative of `cost`."""

    def value(self, dictionary: Array, codes: Array, batch: Batch) -> float:
        return float(self.cost(codes @ dictionary - batch.samples).sum())

    def code_gradient(self, dictionary: Array, codes: Array, batch: Batch) -> Array:
        return np.asarray(self.slope(codes @ dictionary - batch.samples) @ dictionary.T)

    def dictionary_gradient(self, dictionary: Array, codes: Array, batch: Batch) -> Array:
        return np.asarray(codes.T @ self.slope(codes @ dictionary - batch.samples))

    def value_and_gradients(
        self, dictionary: Array, codes: Array, batch: Batch
    ) -> tuple[float, Array, Array]:
        residual = codes @ dictionary
        residual -= batch.samples
        slope = self.slope(residual)
        return float(self.cost(residual).sum()), slope @ dictionary.T, codes.T @ slope

    def code_curvature(self, dictionary: Array, batch: Batch) -> Array:
        return np.asarray(self.smoothness * (dictionary @ dictionary.T))

    def dictionary_curvature(self, codes: Array, batch: Batch) -> Array:
        return np.asarray(self.smoothness * (codes.T @ codes))[None]

    def lipschitz_bound(self, squared_radius: float, batch: Batch) -> float:
        return self.smoothness * squared_radius


class Quadratic(ResidualLoss):
    """‖samples − codes @ dictionary‖²/2."""

    is_quadratic = True

    def cost(self, residual: Array) -> Array:
        return np.asarray(0.5 * np.square(residual))

    def slope(self, residual: Array) -> Array:
        return residual

    def value(self, dictionary: Array, codes: Array, batch: Batch) -> float:
        if is_sparse(batch.samples):
            return 0.5 * float(squared_errors(batch.samples, codes, dictionary).sum())
        return super().value(dictionary, codes, batch)

    def value_and_gradients(
        self, dictionary: Array, codes: Array, batch: Batch
    ) -> tuple[float, Array, Array]:
        if not is_sparse(batch.samples):
            return super().value_and_gradients(dictionary, codes, batch)
        on_codes = codes @ (dictionary @ dictionary.T) - batch.samples @ dictionary.T
        on_dictionary = (codes.T @ codes) @ dictionary - codes.T @ batch.samples
        return self.value(dictionary, codes, batch), on_codes, on_dictionary

    def quadratic_model(self, dictionary: Array, codes: Array, batch: Batch) -> QuadraticModel:
        # The model is the loss itself, so the residual need not be formed.
        gram, linear = codes.T @ codes, np.ascontiguousarray(codes.T @ batch.samples)
        cross = (dictionary * (0.5 * (gram @ dictionary) - linear)).sum(dtype=np.float64)
        samples = batch.samples
        squares = np.square(samples.data) if is_sparse(samples) else np.einsum("ij,ij->i", samples, samples)
        energy = squares.sum(dtype=np.float64)
        value = float(0.5 * energy + cross)
        if value < _MOST_CANCELLATION * np.finfo(codes.dtype).eps * energy:
            value = self.value(dictionary, codes, batch)
        return QuadraticModel(value, gram[None], linear)


@dataclass(frozen=True)
class Huber(ResidualLoss):
    """The smoothed Huber function δ²(√(1 + (r/δ)²) − 1): r²/2 near zero, δ|r| far out, and twice differentiable."""

    delta: float

    def cost(self, residual: Array) -> Array:
        return np.asarray(np.square(residual) / (1 + np.sqrt(1 + np.square(residual / self.delta))))

    def slope(self, residual: Array) -> Array:
        return np.asarray(residual / np.sqrt(1 + np.square(residual / self.delta)))


@dataclass(frozen=True, eq=False)
class Degraded(Loss):
    """`inner` on the block matrix [P, HQ]: the atoms after the first `rank` pass through H (M x M)."""

    inner: ResidualLoss
    rank: int
    degradation: Array

    @cached_property
    def _gain(self) -> float:
        return float(np.linalg.norm(self.degradation, 2)) ** 2

    @property
    def is_least_squares(self) -> bool:
        return self.inner.is_least_squares

    def synthesis(self, dictionary: Array) -> Array:
        degraded = dictionary[self.rank :] @ self.degradation.T.astype(dictionary.dtype, copy=False)
        return np.vstack([dictionary[: self.rank], degraded])

    def value(self, dictionary: Array, codes: Array, batch: Batch) -> float:
        return self.inner.value(self.synthesis(dictionary), codes, batch)

    def code_gradient(self, dictionary: Array, codes: Array, batch: Batch) -> Array:
        return self.inner.code_gradient(self.synthesis(dictionary), codes, batch)

    def dictionary_gradient(self, dictionary: Array, codes: Array, batch: Batch) -> Array:
        gradient = self.inner.dictionary_gradient(self.synthesis(dictionary), codes, batch)
        gradient[self.rank :] = gradient[self.rank :] @ self.degradation
        return gradient

    def code_curvature(self, dictionary: Array, batch: Batch) -> Array:
        return self.inner.code_curvature(self.synthesis(dictionary), batch)

    def dictionary_curvature(self, codes: Array, batch: Batch) -> Array:
        # ‖a + Hb‖² ≤ 2‖a‖² + 2‖H‖²‖b‖² removes the cross terms, which no K x K matrix can express.
        curvature = 2 * self.inner.dictionary_curvature(codes, batch)
        curvature[:, : self.rank, self.rank :] = curvature[:, self.rank :, : self.rank] = 0
        curvature[:, self.rank :, self.rank :] *= self._gain
        return curvature

    def lipschitz_bound(self, squared_radius: float, batch: Batch) -> float:
        return self.inner.lipschitz_bound(max(1.0, self._gain) * squared_radius, batch)
