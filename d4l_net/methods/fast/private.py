"""`fast` under --epsilon: every step works on sums that each site has clipped and added its own noise to.

Two data sets are neighbours if one prepared sample is replaced by zeros. A sample's code depends only on it and on the
dictionary, which is computed from earlier noisy sums; so that sample moves a step's sums by at most `SENSITIVITY`.
"""

import math
from collections.abc import Iterable
from functools import partial

import numpy as np

from d4l_net.arrays import Array
from d4l_net.job import Job
from d4l_net.methods.base import Estimates, Network
from d4l_net.methods.coding import make_coder
from d4l_net.methods.fast.step import Fast
from d4l_net.methods.pacing import Pacer
from d4l_net.privacy.accounting import Budget
from d4l_net.privacy.streams import KEY_BYTES, normal
from d4l_net.problems.catalog import Parameters
from d4l_net.problems.losses import Batch, apply_curvature
from d4l_net.problems.problem import Problem

# For a sample and atoms of norm 1, with code x and residual r: the pair (xᵀr, 0.2 xᵀx) is cut to this norm.
SENSITIVITY = 0.3
_CURVATURE_WEIGHT = 0.2
_ITERATIONS = 15  # for each code, from zero
_SWEEPS = 3
# Steps are few, so they take momentum. That would also carry noise along, which a high floor on the curvature damps.
_MOMENTUM = 0.65
_FLOOR = 1.5  # times √K times the noise in one entry: about as far as noise moves an eigenvalue


class PrivatePacer(Pacer):
    """It has no objective to go by. The job fixes the number of steps."""

    threshold = usual_threshold = 0.01


class PrivateFast(Fast):
    """Step s uses the sums released at step s − 1, so T steps release T sums, numbered from 0."""

    pacer = PrivatePacer
    starts_with_sums = True
    takes_sparse = False

    def begin(self, network: Network, step: int) -> None:
        self._forget()
        self._late_sum, self._late_steps = np.zeros(self.shape), 0  # of the last third, within this epoch
        self._release(network, network.dictionary(), step)

    def step(self, network: Network, step: int) -> Estimates:
        copy, steps = network.dictionary(), self._budget.releases
        curvature, linear = self._unpack(network.tracked_sum())
        descent = linear - apply_curvature(curvature, copy)
        proposal, previous = self._minimise(copy, curvature, descent, network.agents), self._minimiser
        self._minimiser = proposal
        if step > steps - steps // 3:  # the noise averages out
            self._late_sum += proposal
            self._late_steps += 1
            if step == steps:
                proposal = self._sparse_like(self._late_sum / self._late_steps, proposal)
        elif previous is not None:
            proposal = self.problem.project(
                proposal + _MOMENTUM * min(1, (step - 1) / 3) * (proposal - previous)
            )
        network.propose(proposal)
        self._release(network, proposal, step)
        return Estimates(0.0, self.problem.dictionary_stationarity(copy, -descent))

    @property
    def _budget(self) -> Budget:
        return self.job.budget(self.parameters.samples)

    def _minimise(self, copy: Array, curvature: Array, descent: Array, agents: int) -> Array:
        lengths = atom_lengths(copy, self.parameters)
        to_unit_atoms = np.outer(lengths, lengths)  # where the noise is alike in every entry
        values, axes = np.linalg.eigh(curvature[0] * to_unit_atoms)
        floor = _FLOOR * math.sqrt(len(copy)) * energy_noise(self.job, self.parameters, agents)
        curvature = ((axes * np.maximum(values, floor)) @ axes.T / to_unit_atoms)[None]
        linear, minimiser = descent + apply_curvature(curvature, copy), copy
        for _ in range(_SWEEPS):
            minimiser = self._sweep(minimiser, curvature, linear)
        return minimiser

    def _sparse_like(self, mean: Array, last: Array) -> Array:
        """Under a penalty on atoms, a mean would fill the zeros that are its whole point."""
        return np.where(last != 0, mean, 0.0) if self.parameters.atom_l1 else mean

    def _emphasis(self, step: int) -> float | Array:
        """Atoms turn towards sparse codes at a speed that grows with λ, so a small one starts up to twice as large."""
        parameters = self.parameters
        seen = parameters.atom_norm * parameters.scale / math.sqrt(parameters.features)  # by a random atom
        if self.job.start is not None or not 0 < parameters.l1 < seen:
            return self._relief(step + 1)
        return float(min(2.0, seen / parameters.l1) ** max(0.0, 1 - 2 * step / self._budget.releases))

    def solve(self, dictionary: Array) -> None:
        # Learning clips a huge sample, but its final code is of the sample as it is.
        with np.errstate(all="ignore"):
            super().solve(dictionary)

    def released_code_energy(self) -> Array:
        sums = self.vault.recall(max(self.vault.charges)) if self.vault.charges else None
        return np.zeros(self.shape[0]) if sums is None else np.diagonal(self._unpack(sums)[0][0])

    def _release(self, network: Network, dictionary: Array, step: int) -> None:
        budget = self._budget
        if step < budget.releases:
            compute = partial(self._noisy_sums, dictionary, step)
            network.contribute(self.vault.release(step, budget.cost / budget.releases, compute))

    def _noisy_sums(self, dictionary: Array, step: int) -> Array:
        parameters, batch = self.parameters, self.batch
        blocks = (batch[rows].samples for rows in batch.runs(self.shape))
        sums = clipped_sums(self.problem, parameters, dictionary, blocks, self._emphasis(step))
        sums += noise_deviation(self.job, parameters) * normal(
            self.vault.entropy(KEY_BYTES), "noise", len(sums)
        )
        # From here on nothing reads a sample. Back to the units and the layout that `Fast` tracks.
        sums[dictionary.size :] /= _triangle_weights(len(dictionary))
        curvature, descent = self._unpack(sums)
        units = parameters.scale / atom_lengths(dictionary, parameters)  # of each atom's code
        curvature *= np.outer(units, units)
        descent = descent * (parameters.scale * units[:, None])
        return self._pack(curvature, descent + apply_curvature(curvature, dictionary))


def clipped_sums(
    problem: Problem,
    parameters: Parameters,
    dictionary: Array,
    blocks: Iterable[Array],
    relief: float | Array,
) -> Array:
    """[Σ xᵀr | the upper triangle of Σ 0.2 xᵀx], where no sample's term is longer than `SENSITIVITY`.

    `parameters.scale` is --sample-norm. All of it is float64, so that rounding stays far below the bound.
    """
    atoms, limit, lengths = len(dictionary), parameters.scale, atom_lengths(dictionary, parameters)
    coder = make_coder(problem, dictionary, Batch(np.empty((0, parameters.features))), relief, fixed=True)
    descent, curvature = np.zeros(dictionary.shape), np.zeros((atoms, atoms))
    for block in blocks:
        samples = _clipped(block, limit)
        codes = coder.improve(np.zeros((len(samples), atoms)), Batch(samples), _ITERATIONS)
        residuals = (samples - codes @ dictionary) / limit
        codes = codes * (lengths / limit)
        squares = np.einsum("ij,ij->i", codes, codes)
        norms = np.sqrt(
            squares * (np.einsum("ij,ij->i", residuals, residuals) + _CURVATURE_WEIGHT**2 * squares)
        )
        weighted = codes * (SENSITIVITY / np.maximum(norms, SENSITIVITY))[:, None]
        descent += weighted.T @ residuals
        curvature += weighted.T @ codes
    return np.concatenate([descent.ravel(), curvature[np.triu_indices(atoms)] * _triangle_weights(atoms)])


def atom_lengths(dictionary: Array, parameters: Parameters) -> Array:
    """Codes are clipped as if the atoms had norm 1. Else short atoms, as spca has, would get most samples clipped."""
    return np.asarray(np.maximum(np.linalg.norm(dictionary, axis=1), 0.1 * parameters.atom_norm))


def noise_deviation(job: Job, parameters: Parameters) -> float:
    """Of the noise that one site adds to each entry of `clipped_sums`."""
    budget = job.budget(parameters.samples)
    return SENSITIVITY * math.sqrt(budget.releases / budget.cost)


def energy_noise(job: Job, parameters: Parameters, agents: int) -> float:
    """The deviation of the noise in the sum of a unit atom's squared codes, over all sites."""
    return noise_deviation(job, parameters) * math.sqrt(agents) / _CURVATURE_WEIGHT * parameters.scale**2


def _clipped(block: Array, limit: float) -> Array:
    samples = block.astype(np.float64)
    samples[~np.isfinite(samples).all(axis=1)] = 0
    # By its largest entry first, so that no square overflows.
    samples /= np.maximum(1.0, np.abs(samples).max(axis=1, keepdims=True) / limit)
    return np.asarray(samples / np.maximum(1.0, np.linalg.norm(samples, axis=1, keepdims=True) / limit))


def _triangle_weights(atoms: int) -> Array:
    """An entry off the diagonal stands for two, so √2 gives the triangle the norm of the whole matrix."""
    rows, columns = np.triu_indices(atoms)
    return np.where(rows == columns, 1.0, math.sqrt(2)) * _CURVATURE_WEIGHT
