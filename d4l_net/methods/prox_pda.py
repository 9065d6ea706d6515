"""Algorithm 2 of the paper: Prox-PDA with an increasing penalty, on static undirected graphs."""

import numpy as np

from d4l_net.arrays import Array, cache_blocks
from d4l_net.methods.base import Estimates, Method, Network
from d4l_net.methods.paper import INNER_TOLERANCE, QuadraticCodes
from d4l_net.methods.solvers import contract


class ProxPDA(Method):
    """An agent needs the edges' duals Ω only through Σ_e M_ei Ω_e, so it keeps that one K x M sum.

    In S2(b), d_i is the degree and N_i includes i: only then are copies that agree a fixed point.
    S2(c) needs the neighbours' new copies, and is therefore applied when the next step starts.
    """

    mixes = False
    needs_quadratic = True

    def begin(self, network: Network, step: int) -> None:
        self._dual = np.zeros(self.shape)  # the duals sum to zero only if all restart together
        self._previous_beta = 0.0

    def step(self, network: Network, step: int) -> Estimates:
        copy, neighbours = network.dictionary(), network.neighbours()
        degree, around = len(neighbours), sum(neighbours, np.zeros(self.shape))
        self._dual += self._previous_beta * (degree * copy - around)
        self._previous_beta = beta = self.job.beta * step

        self._code_step(copy.astype(self.dtype), beta)
        curvature, linear = np.zeros((len(copy),) * 2), np.zeros(self.shape)
        for rows in self.batch.pieces(self.shape):
            model = self.problem.loss.quadratic_model(
                copy.astype(self.dtype), self.codes[rows], self.batch[rows]
            )
            curvature += model.curvature[0]
            linear += model.linear
        hessian = curvature + 2 * beta * degree * np.eye(len(copy))
        offset = linear - self._dual + beta * (degree * copy + around)
        proposal = self._dictionary_step(copy, hessian, offset, network.agents)
        network.propose(proposal)

        objective = self.problem.local_objective(proposal.astype(self.dtype), self.codes, self.batch)
        objective += self.problem.dictionary_penalty(proposal) / network.agents
        return Estimates(objective, float(np.abs(proposal - copy).max()))

    def _code_step(self, dictionary: Array, beta: float) -> None:
        """S2(a)."""
        loss, pieces = self.problem.loss, self.batch.pieces(self.shape)
        theta = 2 * sum(loss.value(dictionary, self.codes[rows], self.batch[rows]) for rows in pieces)
        gram = dictionary @ dictionary.T
        proximal = beta * (theta * np.eye(len(gram), dtype=self.dtype) + gram)
        hessian, tolerance = gram + proximal, INNER_TOLERANCE * self.parameters.scale
        solver = QuadraticCodes(self.problem.codes, hessian, _spectrum(hessian), tolerance)
        for rows in cache_blocks(len(self.batch), self.shape):
            codes = self.codes[rows]
            solver.solve(codes, self.batch.samples[rows] @ dictionary.T + codes @ proximal)
            self.codes[rows] = codes

    def _dictionary_step(self, copy: Array, hessian: Array, offset: Array, agents: int) -> Array:
        """S2(b). The paper has no penalty on the dictionary here; each agent takes an equal share of ours."""

        def prox(point: Array, step: float) -> Array:
            return self.problem.dictionary_prox(point, step / agents)

        return contract(copy, lambda d: hessian @ d - offset, prox, *_spectrum(hessian), INNER_TOLERANCE)


def _spectrum(hessian: Array) -> tuple[float, float]:
    values = np.linalg.eigvalsh(hessian)
    return max(0.0, float(values[0])), float(values[-1]) or 1.0
