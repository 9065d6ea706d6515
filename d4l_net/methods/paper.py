"""Algorithm 1 of the paper (`linearized` and `plain`), and ATC, which is Plain D4L without tracking."""

import numpy as np

from d4l_net.arrays import Array
from d4l_net.job import Job
from d4l_net.methods.base import Method, Network, Pace, Progress
from d4l_net.methods.solvers import contract
from d4l_net.problems.catalog import Parameters
from d4l_net.problems.losses import Batch
from d4l_net.problems.problem import cache_blocks

INNER_TOLERANCE = 1e-6  # the paper's tightest; on codes it is relative to the data's scale


class D4L(Method):
    """One iteration a round. The gradient at the mixed copy is added when the next step starts, as S3(b)."""

    def __init__(self, job: Job, parameters: Parameters, batch: Batch, agent: int) -> None:
        super().__init__(job, parameters, batch, agent)
        self._gammas = [job.gamma0]
        self._tau_x = 0.0

    @property
    def tracked_size(self) -> int:
        return self.shape[0] * self.shape[1]

    def step(self, network: Network, pace: Pace) -> Progress:
        copy = network.dictionary()
        own = self.problem.dictionary_gradient(copy.astype(self.dtype), self.codes, self.batch)
        gradient = self._network_gradient(network, own)
        proposal = copy + self.gamma(pace.step - 1) * (self._dictionary_step(copy, own, gradient) - copy)
        network.propose(proposal)
        objective = self._code_step(proposal.astype(self.dtype))
        objective += self.problem.dictionary_penalty(proposal) / network.agents
        return Progress(objective, self.problem.dictionary_stationarity(copy, gradient))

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
        curvature = problem.loss.dictionary_curvature(self.codes, self.batch)

        def surrogate_gradient(point: Array) -> Array:
            exact = problem.dictionary_gradient(point.astype(self.dtype), self.codes, self.batch)
            return np.asarray(exact + gradient - own + tau * (point - copy))

        lipschitz = tau + float(np.linalg.eigvalsh(curvature).max())
        return contract(copy, surrogate_gradient, problem.dictionary_prox, tau, lipschitz, INNER_TOLERANCE)

    def _next_tau_x(self, dictionary: Array, lipschitz: float) -> float:
        lowest = max(lipschitz, self.job.tau_x)
        if self.job.tau_x_rule == "constant":
            bound = self.problem.loss.lipschitz_bound(self.problem.squared_radius(dictionary), self.batch)
            return max(bound, self.job.tau_x)
        if self.job.tau_x_rule == "band":  # stay put while inside [lowest, L + μ/2]
            return max(lowest, min(self._tau_x, lipschitz + self.parameters.l2 / 2))
        return lowest

    def _code_step(self, dictionary: Array) -> float:
        """Returns f_i + g_i at the new codes."""
        loss, regulariser = self.problem.loss, self.problem.codes
        lipschitz = loss.code_lipschitz(dictionary, self.batch)
        self._tau_x = tau = self._next_tau_x(dictionary, lipschitz)
        objective = 0.0
        for rows in cache_blocks(len(self.batch), self.shape):
            codes, batch = self.codes[rows], self.batch[rows]
            if self.job.method == "linearized":
                gradient = loss.code_gradient(dictionary, codes, batch)
                gradient *= -1 / tau
                gradient += codes
                regulariser.prox_into(gradient, 1 / tau, codes)
            else:
                codes[...] = self._exact_codes(dictionary, codes, batch, lipschitz)
            objective += loss.value(dictionary, codes, batch) + regulariser.penalty.value(codes)
        return objective

    def _exact_codes(self, dictionary: Array, anchor: Array, batch: Batch, lipschitz: float) -> Array:
        loss, tau = self.problem.loss, self._tau_x
        if loss.is_least_squares:  # the gradient is affine, so an inner iteration needs only a K x K product
            hessian = loss.code_curvature(dictionary, batch) + tau * np.eye(len(dictionary), dtype=self.dtype)
            offset = batch.samples @ loss.synthesis(dictionary).T + tau * anchor

            def gradient(codes: Array) -> Array:
                return np.asarray(codes @ hessian - offset)
        else:

            def gradient(codes: Array) -> Array:
                return np.asarray(loss.code_gradient(dictionary, codes, batch) + tau * (codes - anchor))

        tolerance = INNER_TOLERANCE * self.parameters.scale
        return contract(anchor, gradient, self.problem.codes.prox, tau, tau + lipschitz, tolerance)


class AdaptThenCombine(D4L):
    """Each agent takes its own gradient for everyone's: Θ is ∇f_i, and only the dictionary is mixed."""

    @property
    def tracked_size(self) -> int:
        return 0

    def _network_gradient(self, network: Network, own: Array) -> Array:
        return network.agents * own
