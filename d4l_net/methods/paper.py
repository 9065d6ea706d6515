"""Algorithm 1 of the paper (`linearized` and `plain`), and ATC, which is Plain D4L without tracking."""

import math
from collections.abc import Iterator

import numpy as np

from d4l_net.arrays import Array, cache_blocks
from d4l_net.job import Job
from d4l_net.methods.base import Estimates, Method, Network
from d4l_net.methods.solvers import contract
from d4l_net.problems.catalog import Parameters
from d4l_net.problems.losses import Batch
from d4l_net.problems.problem import Regulariser

INNER_TOLERANCE = 1e-6  # the paper's tightest; on codes it is relative to the data's scale


class QuadraticCodes:
    """Minimises x·hessian·x/2 − x·offset plus the regulariser, for each row x. `spectrum` bounds the Hessian."""

    def __init__(
        self, regulariser: Regulariser, hessian: Array, spectrum: tuple[float, float], tolerance: float
    ) -> None:
        ridge, rest = regulariser.penalty.split_ridge()
        identity = np.eye(len(hessian), dtype=hessian.dtype)
        self._regulariser, self._tolerance = Regulariser(rest, regulariser.constraint), tolerance
        self._hessian = hessian + (ridge * identity).astype(hessian.dtype)
        self._lowest, self._highest = spectrum[0] + float(np.min(ridge)), spectrum[1] + float(np.max(ridge))
        self._step = 2 / (self._lowest + self._highest)
        self._rate = (self._highest - self._lowest) / (self._highest + self._lowest)
        self._transition = identity - self._step * self._hessian

    def solve(self, codes: Array, offset: Array) -> None:
        """In place, from `codes`, until no entry moves by more than the tolerance. Overwrites `offset`."""
        if self._highest > 4 * self._lowest:
            codes[...] = contract(
                codes,
                lambda point: point @ self._hessian - offset,
                self._regulariser.prox,
                self._lowest,
                self._highest,
                self._tolerance,
            )
            return
        offset *= self._step
        before, work = codes.copy(), np.empty_like(codes)
        self._iterate(codes, offset, work)
        before -= codes
        # Each row's move shrinks by `rate` or more, so the first one tells how many iterations are needed.
        moved = math.sqrt(np.einsum("ij,ij->i", before, before).max())
        if not self._tolerance < moved < math.inf or not self._rate:
            return
        for _ in range(math.ceil(math.log(self._tolerance / moved) / math.log(self._rate))):
            self._iterate(codes, offset, work)

    def _iterate(self, codes: Array, offset: Array, work: Array) -> None:
        np.matmul(codes, self._transition, out=work)
        work += offset
        self._regulariser.prox_into(work, self._step, codes)


class Plain(Method):
    """One iteration a round. The gradient at the mixed copy is added when the next step starts, as S3(b)."""

    #: Whether the codes' surrogate is the loss itself, or its linearisation.
    exact_codes = True

    def __init__(self, job: Job, parameters: Parameters, batch: Batch, agent: int) -> None:
        super().__init__(job, parameters, batch, agent)
        self._gammas = [job.gamma0]
        self._tau_x = 0.0
        # For the quadratic loss, XᵀX and XᵀS give the gradient at any dictionary without a pass over the data.
        self._gram, self._cross = np.zeros((parameters.atoms,) * 2), np.zeros(self.shape)
        blocks = (piece.samples for piece in self._pieces())
        self._energy = sum(float(np.einsum("ij,ij->", block, block, dtype=np.float64)) for block in blocks)
        self._summed = False

    @property
    def tracked_size(self) -> int:
        return self.shape[0] * self.shape[1]

    def begin(self, network: Network, step: int) -> None:
        self._summed = False  # the codes may have been restored or solved anew

    def step(self, network: Network, step: int) -> Estimates:
        copy = network.dictionary()
        own = self._own_gradient(copy)
        gradient = self._network_gradient(network, own)
        proposal = copy + self.gamma(step - 1) * (self._dictionary_step(copy, own, gradient) - copy)
        network.propose(proposal)
        objective = self._code_step(proposal.astype(self.dtype))
        objective += self.problem.dictionary_penalty(proposal) / network.agents
        return Estimates(objective, self.problem.dictionary_stationarity(copy, gradient))

    def _pieces(self) -> Iterator[Batch]:
        return (self.batch[rows] for rows in self.batch.pieces(self.shape))

    def _own_curvature(self) -> Array:
        if self._summed:
            return self._gram
        loss, pieces = self.problem.loss, self.batch.pieces(self.shape)
        return np.asarray(
            sum(loss.dictionary_curvature(self.codes[rows], self.batch[rows]) for rows in pieces)
        )

    def _own_gradient(self, dictionary: Array) -> Array:
        if self._summed:
            return np.asarray(self._gram @ dictionary - self._cross)
        return self.problem.dictionary_gradient(dictionary.astype(self.dtype), self.codes, self.batch)

    def _network_gradient(self, network: Network, own: Array) -> Array:
        """The paper's I·Θ."""
        network.contribute(own.ravel())
        return network.tracked_sum().reshape(self.shape)

    def gamma(self, iteration: int) -> float:
        if self.job.gamma_power is not None:
            return float(self.job.gamma0 / (iteration + 1) ** self.job.gamma_power)
        while len(self._gammas) <= iteration:
            self._gammas.append(self._gammas[-1] * (1 - self.job.gamma_decay * self._gammas[-1]))
        return self._gammas[iteration]

    def _dictionary_step(self, copy: Array, own: Array, gradient: Array) -> Array:
        tau, problem = self.job.tau_d, self.problem
        if self.job.dictionary_surrogate == "linear":
            return problem.dictionary_prox(copy - gradient / tau, 1 / tau)
        curvature = self._own_curvature()
        constant = gradient - own - tau * copy

        def surrogate_gradient(point: Array) -> Array:
            return np.asarray(self._own_gradient(point) + constant + tau * point)

        lipschitz = tau + float(np.linalg.eigvalsh(curvature).max())
        return contract(copy, surrogate_gradient, problem.dictionary_prox, tau, lipschitz, INNER_TOLERANCE)

    def _next_tau_x(self, dictionary: Array, lipschitz: float) -> float:
        lowest = max(lipschitz, self.job.tau_x)
        if self.job.tau_x_rule == "constant":
            radius = self.problem.squared_radius(dictionary)
            bound = max(self.problem.loss.lipschitz_bound(radius, piece) for piece in self._pieces())
            return max(bound, self.job.tau_x)
        if self.job.tau_x_rule == "band":  # stay put while inside [lowest, L + μ/2]
            return max(lowest, min(self._tau_x, lipschitz + self.parameters.l2 / 2))
        return lowest

    def _code_step(self, dictionary: Array) -> float:
        """Returns f_i + g_i at the new codes."""
        if self.problem.loss.is_quadratic:
            return self._quadratic_code_step(dictionary)
        loss, regulariser = self.problem.loss, self.problem.codes
        lipschitz = max(loss.code_lipschitz(dictionary, piece) for piece in self._pieces())
        self._tau_x = tau = self._next_tau_x(dictionary, lipschitz)
        objective = 0.0
        for rows in cache_blocks(len(self.batch), self.shape):
            codes, batch = self.codes[rows], self.batch[rows]
            if not self.exact_codes:
                regulariser.prox_into(
                    codes - loss.code_gradient(dictionary, codes, batch) / tau, 1 / tau, codes
                )
            else:
                codes[...] = self._exact_codes(dictionary, codes, batch, lipschitz)
            self.codes[rows] = codes
            objective += loss.value(dictionary, codes, batch) + regulariser.penalty.value(codes)
        return objective

    def _exact_codes(self, dictionary: Array, anchor: Array, batch: Batch, lipschitz: float) -> Array:
        loss, tau = self.problem.loss, self._tau_x

        def gradient(codes: Array) -> Array:
            return np.asarray(loss.code_gradient(dictionary, codes, batch) + tau * (codes - anchor))

        tolerance = INNER_TOLERANCE * self.parameters.scale
        return contract(anchor, gradient, self.problem.codes.prox, tau, tau + lipschitz, tolerance)

    def _quadratic_code_step(self, dictionary: Array) -> float:
        """The same step with K x K products in place of residuals, in one pass over the data."""
        regulariser, curvature = self.problem.codes, dictionary @ dictionary.T
        lipschitz = float(np.linalg.eigvalsh(curvature)[-1])
        self._tau_x = tau = self._next_tau_x(dictionary, lipschitz)
        analysis, identity = (
            np.ascontiguousarray(dictionary.T) / tau,
            np.eye(len(curvature), dtype=self.dtype),
        )
        transition, exact = identity - curvature / tau, None
        if self.exact_codes:
            tolerance = INNER_TOLERANCE * self.parameters.scale
            exact = QuadraticCodes(regulariser, curvature + tau * identity, (tau, tau + lipschitz), tolerance)
        self._gram[...], self._cross[...], penalty = 0.0, 0.0, 0.0
        for rows in cache_blocks(len(self.batch), self.shape):
            codes, samples = self.codes[rows], self.batch.samples[rows]
            target = samples @ analysis
            if exact:
                target += codes
                target *= tau
                exact.solve(codes, target)
            else:
                target += codes @ transition
                regulariser.prox_into(target, 1 / tau, codes)
            self.codes[rows] = codes
            self._gram += codes.T @ codes
            self._cross += codes.T @ samples
            penalty += regulariser.penalty.value(codes)
        self._summed = True
        fit = (self._energy + np.vdot(self._gram, curvature)) / 2 - np.vdot(self._cross, dictionary)
        return float(np.maximum(fit, 0.0)) + penalty


class Linearized(Plain):
    exact_codes = False


class AdaptThenCombine(Plain):
    """Each agent takes its own gradient for everyone's: Θ is ∇f_i, and only the dictionary is mixed."""

    @property
    def tracked_size(self) -> int:
        return 0

    def _network_gradient(self, network: Network, own: Array) -> Array:
        return network.agents * own
