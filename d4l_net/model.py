"""A learned dictionary, with all that is needed to code new samples."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from d4l_net.arrays import Array, cache_blocks
from d4l_net.blocks import (
    Derived,
    Matrix,
    Rows,
    as_csr,
    blocks_of,
    dense,
    dense_view,
    is_sparse,
    squared_errors,
    store_of,
    take,
    values_of,
    without_sparse_gaps,
)
from d4l_net.errors import D4LError
from d4l_net.methods.coding import solve_codes
from d4l_net.problems.catalog import Parameters, build_problem
from d4l_net.problems.losses import Batch
from d4l_net.problems.supervised import Supervised
from d4l_net.shards.agreement import Agreement
from d4l_net.shards.columns import in_named_order
from d4l_net.shards.preparation import Preparation


@dataclass(frozen=True, eq=False)
class Model:
    """Its methods take samples as rows, in their own units. They may be sparse, or a DataFrame, matched by name."""

    components: Array  # K x M; for `supervised`, the atoms without the classifier
    parameters: Parameters
    classifier: Array | None = None  # K x M, in units of `parameters.classifier_norm`
    center: bool = False
    normalize: bool = False
    columns: tuple[str, ...] = ()
    patch_shape: tuple[int, ...] = ()
    means: Array | None = None  # M each: what `standardize` subtracts from the columns,
    scales: Array | None = None  # and divides them by
    labels: tuple[bool | int | float | str, ...] = ()  # `parameters.classes` as an estimator was given them

    @property
    def preparation(self) -> Preparation:
        return Preparation(self.means, self.scales, self.center, self.normalize)

    @property
    def preparation_options(self) -> dict[str, Any]:
        """The job options that prepare samples as this model's were."""
        return {"standardize": self.scales is not None, "center": self.center, "normalize": self.normalize}

    @property
    def dictionary(self) -> Array:
        """The problem's whole shared variable."""
        return self.components if self.classifier is None else np.hstack([self.components, self.classifier])

    def encode(self, samples: Array, tolerance: float | None = None) -> Array:
        """Solve the fitted problem for the codes, n x K. Without labels, `supervised` fits the samples only."""
        problem, batch = build_problem(self.parameters).without_labels(), self._batch(samples)
        codes: Array = store_of(batch.samples).zeros((len(batch), len(self.components)), batch.samples.dtype)
        solve_codes(problem, self.components.astype(codes.dtype), batch, codes, tolerance)
        return codes

    def decode(self, codes: Array) -> Array:
        """The samples that the codes stand for, as they are after `standardize`, `center` and `normalize`."""
        codes = np.asarray(codes)
        if codes.dtype.kind not in "biuf" or codes.shape[-1:] != (len(self.components),):
            raise D4LError(
                f"the codes are {codes.dtype} of shape {codes.shape}; give {len(self.components)} numbers a sample"
            )
        dtype = _working_type(codes)
        synthesis = build_problem(self.parameters).loss.synthesis(self.dictionary.astype(dtype))
        return np.asarray(codes.astype(dtype, copy=False) @ synthesis)

    def reconstruct(self, samples: Array) -> Array:
        """The model's version of the samples, in their own units. Missing cells are filled in."""
        samples = self._checked(samples)
        fit = self.decode(self.encode(samples))
        return self.preparation.restore(
            fit, dense(samples) if self.preparation.changes_rows else None
        ).astype(fit.dtype, copy=False)

    def errors(self, samples: Array) -> Array:
        """Each prepared sample's squared distance from its fit, over the cells that are there."""
        codes, batch = self.encode(samples), self._batch(samples)
        errors = np.zeros(len(batch))
        synthesis = build_problem(self.parameters).loss.synthesis(self.dictionary.astype(codes.dtype))
        for rows in batch.runs(self.components.shape):
            errors[rows] = squared_errors(batch[rows].samples, codes[rows], synthesis)
        return errors

    def decompose(self, samples: Array) -> tuple[Array, Array]:
        """For `low-rank-sparse`: the low-rank part of the samples, and the sparse part before H degrades it."""
        if not (rank := self.parameters.rank):
            raise D4LError("this model has no low-rank part; learn one with --problem low-rank-sparse")
        codes = self.encode(samples)
        atoms = self.components.astype(codes.dtype)
        return codes[:, :rank] @ atoms[:rank], codes[:, rank:] @ atoms[rank:]

    def objective(self, samples: Array) -> float:
        """The objective on these samples, at their best codes. For `supervised`, without the labels' term."""
        problem, codes = build_problem(self.parameters).without_labels(), self.encode(samples)
        dictionary = self.components.astype(codes.dtype)
        fit = problem.local_objective(dictionary, codes, self._batch(samples))
        return fit + problem.dictionary_penalty(dictionary)

    def margins(self, samples: Array, tolerance: float | None = None) -> Array:
        """For `supervised`: the log odds of `parameters.classes[1]`, in float64.

        A new sample is coded once with each label, and the cheaper label wins (Mairal et al., 2008).
        """
        parameters, problem = self.parameters, build_problem(self.parameters)
        if not isinstance(problem.loss, Supervised):
            raise D4LError("this model has no classifier; learn one with --problem supervised --labels ...")
        samples, dictionary = self._checked(samples), self.dictionary.astype(np.float64)
        margins = np.zeros(samples.shape[0])
        for rows in cache_blocks(len(margins), dictionary.shape):
            # The two costs differ only in their later digits.
            block = dense(take(samples, rows)).astype(np.float64)
            prepared, start = self.prepared(block), self.encode(block, tolerance)
            for label in (-1.0, 1.0):
                batch, codes = Batch(prepared, np.full(len(block), label)), start.copy()
                solve_codes(problem, dictionary, batch, codes, tolerance)
                penalty = (parameters.l1 * np.abs(codes) + parameters.l2 / 2 * np.square(codes)).sum(axis=1)
                margins[rows] -= label * (problem.loss.sample_values(dictionary, codes, batch) + penalty)
        return margins / parameters.label_weight

    def predict(self, samples: Array) -> Array:
        """For `supervised`: the name of each sample's class."""
        positive = self.margins(samples) > 0
        return np.asarray(np.array(self.parameters.classes)[positive.astype(int)])

    def _batch(self, samples: Matrix) -> Batch:
        prepared, problem = self.prepared(samples), build_problem(self.parameters).without_labels()
        return Batch(prepared if problem.takes_sparse else dense_view(prepared))

    def _checked(self, samples: Matrix) -> Matrix:
        if isinstance(samples, Rows):  # the reader has checked them
            return samples
        samples = as_csr(samples) if is_sparse(samples) else np.asarray(in_named_order(samples, self.columns))
        if samples.ndim != 2 or samples.dtype.kind not in "biuf":
            raise D4LError(
                f"the samples are {samples.dtype} of shape {samples.shape}; give numbers, one sample a row"
            )
        if samples.shape[1] != self.parameters.features:
            raise D4LError(
                f"the samples have {samples.shape[1]} features, but the model has {self.parameters.features}; "
                "give it data like the data it learned from, and check --transpose"
            )
        values = values_of(samples)
        if values.size and not np.isfinite([values.min(), values.max()]).all():
            if np.isinf(values).any():
                raise D4LError("the samples hold infinity; correct or drop those rows")
            if not self.parameters.incomplete:
                raise D4LError(
                    "the samples hold NaN; fill in or drop those rows, or learn the model with --fit-incomplete"
                )
        return samples

    def prepared(self, samples: Matrix) -> Matrix:
        """The samples after `standardize`, `center` and `normalize`. The caller's array is never changed."""
        samples = self._checked(samples)
        dtype = _working_type(samples)
        if not isinstance(samples, np.ndarray):
            return self._prepared_blocks(without_sparse_gaps(samples), dtype)
        if not self.preparation.changes_samples:
            return np.ascontiguousarray(samples, dtype)
        prepared = np.empty(samples.shape, dtype)
        for rows in cache_blocks(len(samples), (1, 16 * samples.shape[1])):
            prepared[rows], _ = self.preparation.apply(samples[rows], dtype)
        return prepared

    def _prepared_blocks(self, samples: Matrix, dtype: str) -> Matrix:
        preparation = self.preparation
        if samples.dtype == dtype and not preparation.changes_samples:
            return samples
        if is_sparse(samples) and preparation.keeps_zeros and samples.shape[0]:
            blocks = (preparation.apply(block, dtype)[0] for block in blocks_of(samples))
            return store_of(samples).collect(samples.shape[0], blocks)
        return Derived(samples, lambda block: preparation.apply(dense(block), dtype)[0], dtype)


def _working_type(values: Array) -> str:
    return "float32" if values.dtype == np.float32 else "float64"


def assemble(parameters: Parameters, agreement: Agreement, dictionary: Array) -> Model:
    """`dictionary` is the problem's whole shared variable, in the model's precision."""
    features, preparation = parameters.features, agreement.preparation
    return Model(
        components=np.ascontiguousarray(dictionary[:, :features]),
        parameters=parameters,
        classifier=dictionary[:, features:].copy() if dictionary.shape[1] > features else None,
        center=preparation.center,
        normalize=preparation.normalize,
        columns=agreement.columns,
        patch_shape=agreement.patch_shape,
        means=preparation.means,
        scales=preparation.scales,
    )
