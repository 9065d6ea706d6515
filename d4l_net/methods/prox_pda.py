"""Algorithm 2 of the paper: Prox-PDA with an increasing penalty, on static undirected graphs."""

import numpy as np

from d4l_net.arrays import Array
from d4l_net.methods.base import Method, Network, Pace, Progress
from d4l_net.methods.paper import INNER_TOLERANCE
from d4l_net.methods.solvers import contract
from d4l_net.problems.problem import cache_blocks


class ProxPDA(Method):
    """An agent needs the edges' duals Ω only through Σ_e M_ei Ω_e, so it keeps that one K x M sum.

    S2(c) needs the neighbours' new copies, and is therefore applied when the next step starts.
    """

    mixes = False

    def begin(self, network: Network, pace: Pace) -> None:
        self._dual = np.zeros(self.shape)  # the duals sum to zero only if all restart together
        self._previous_beta = 0.0
        self._agents = network.agents

    def step(self, network: Network, pace: Pace) -> Progress:
        copy, neighbours = network.dictionary(), network.neighbours()
        degree, around = len(neighbours), sum(neighbours, np.zeros(self.shape))
        self._dual += self._previous_beta * (degree * copy - around)
        self._previous_beta = beta = self.job.beta * pace.step

        self._code_step(copy.astype(self.dtype), beta)
        model = self.problem.loss.quadratic_model(copy.astype(self.dtype), self.codes, self.batch)
        hessian = model.curvature[0] + 2 * beta * degree * np.eye(len(copy))
        offset = model.linear - self._dual + beta * (degree * copy + around)
        proposal = self._minimise(copy, hessian, offset, on_codes=False)
        network.propose(proposal)

        objective = self.problem.local_objective(proposal.astype(self.dtype), self.codes, self.batch)
        objective += self.problem.dictionary_penalty(proposal) / network.agents
        return Progress(objective, float(np.abs(proposal - copy).max()))

    def _code_step(self, dictionary: Array, beta: float) -> None:
        theta = 2 * self.problem.loss.value(dictionary, self.codes, self.batch)
        gram = dictionary @ dictionary.T
        proximal = beta * (theta * np.eye(len(gram), dtype=self.dtype) + gram)
        for rows in cache_blocks(len(self.batch), self.shape):
            offset = self.batch.samples[rows] @ dictionary.T + self.codes[rows] @ proximal
            self.codes[rows] = self._minimise(self.codes[rows], gram + proximal, offset, on_codes=True)

    def _minimise(self, start: Array, hessian: Array, offset: Array, on_codes: bool) -> Array:
        """A quadratic plus the codes' regulariser, or plus this agent's share of the dictionary's."""
        spectrum = np.linalg.eigvalsh(hessian)
        lowest, highest = max(0.0, float(spectrum[0])), float(spectrum[-1]) or 1.0
        if on_codes:
            tolerance = INNER_TOLERANCE * self.parameters.scale
            return contract(
                start, lambda x: x @ hessian - offset, self.problem.codes.prox, lowest, highest, tolerance
            )

        def prox(point: Array, step: float) -> Array:
            return self.problem.dictionary_prox(point, step / self._agents)

        return contract(start, lambda d: hessian @ d - offset, prox, lowest, highest, INNER_TOLERANCE)
