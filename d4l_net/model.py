"""A learned dictionary, with all that is needed to code new samples."""

from dataclasses import dataclass

import numpy as np

from d4l_net.arrays import Array
from d4l_net.errors import D4LError
from d4l_net.job import Job
from d4l_net.methods.coding import solve_codes
from d4l_net.problems.catalog import Parameters, build_problem
from d4l_net.problems.losses import Batch, Quadratic
from d4l_net.problems.problem import Problem, cache_blocks
from d4l_net.protocol.messages import ShardFacts


def prepare(samples: Array, center: bool, normalize: bool) -> float:
    """Centre and scale each sample in place; a zero sample stays zero. Returns the sum of squared entries."""
    energy = 0.0
    for rows in cache_blocks(len(samples), (1, 16 * samples.shape[1])):
        block = samples[rows]
        if center:
            block -= block.mean(axis=1, keepdims=True, dtype=np.float64).astype(block.dtype)
        squares = np.einsum("ij,ij->i", block, block, dtype=np.float64)
        if normalize:
            block /= np.sqrt(np.where(squares > 0, squares, 1))[:, None]
            squares = squares > 0
        energy += float(squares.sum())
    return energy


@dataclass(frozen=True, eq=False)
class Model:
    components: Array  # K x M; for `supervised`, the atoms without the classifier
    parameters: Parameters
    classifier: Array | None = None  # K x M
    center: bool = False
    normalize: bool = False
    columns: tuple[str, ...] = ()
    patch_shape: tuple[int, ...] = ()

    @property
    def dictionary(self) -> Array:
        """The problem's whole shared variable."""
        return self.components if self.classifier is None else np.hstack([self.components, self.classifier])

    def encode(self, samples: Array, tolerance: float | None = None) -> Array:
        """Solve the fitted problem for the codes, n x K. Without labels, `supervised` fits the samples only."""
        problem, batch = build_problem(self.parameters), Batch(self.prepared(samples))
        if self.classifier is not None:
            problem = Problem(Quadratic(), problem.codes)
        codes = np.zeros((len(batch), len(self.components)), batch.samples.dtype)
        solve_codes(problem, self.components.astype(codes.dtype), batch, codes, tolerance)
        return codes

    def decode(self, codes: Array) -> Array:
        """The samples that the codes stand for, as they are after `center` and `normalize`."""
        return np.asarray(
            codes @ build_problem(self.parameters).loss.synthesis(self.dictionary.astype(codes.dtype))
        )

    def objective(self, samples: Array) -> float:
        """The problem's objective on these samples, at their best codes. Not for `supervised`."""
        problem, codes = build_problem(self.parameters), self.encode(samples)
        dictionary = self.components.astype(codes.dtype)
        fit = problem.local_objective(dictionary, codes, Batch(self.prepared(samples)))
        return fit + problem.dictionary_penalty(dictionary)

    def margins(self, samples: Array, tolerance: float | None = None) -> Array:
        """For `supervised`: positive where a sample is of `parameters.classes[1]`.

        A new sample has no label to be coded with, so it is coded for its reconstruction alone.
        """
        if self.classifier is None:
            raise D4LError("this model has no classifier; learn one with --problem supervised --labels ...")
        codes = self.encode(samples, tolerance)
        return np.asarray(
            np.einsum("ij,ij->i", codes @ self.classifier.astype(codes.dtype), self.prepared(samples))
        )

    def prepared(self, samples: Array) -> Array:
        if samples.shape[1] != self.parameters.features:
            raise D4LError(
                f"the samples have {samples.shape[1]} features, but the model has {self.parameters.features}; "
                "give it data like the data it learned from, and check --transpose"
            )
        changes = self.center or self.normalize
        dtype = np.float32 if samples.dtype == np.float32 else np.float64
        prepared = np.array(samples, dtype=dtype, order="C", copy=changes or None)
        if changes:
            prepare(prepared, self.center, self.normalize)
        return prepared


def assemble(job: Job, parameters: Parameters, dictionary: Array, facts: ShardFacts) -> Model:
    whole, features = dictionary.astype(job.precision), parameters.features
    classifier = whole[:, features:].copy() if whole.shape[1] > features else None
    components = np.ascontiguousarray(whole[:, :features])
    return Model(
        components, parameters, classifier, job.center, job.normalize, facts.columns, facts.patch_shape
    )
