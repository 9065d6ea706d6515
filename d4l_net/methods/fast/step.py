"""`fast`'s step on one agent."""

import math
from dataclasses import replace
from typing import ClassVar

import numpy as np

from d4l_net.arrays import Array
from d4l_net.job import Job
from d4l_net.methods.base import Estimates, Method, Network
from d4l_net.methods.fast.codes import CodeStep
from d4l_net.methods.fast.cue import Move, Pace
from d4l_net.methods.fast.probes import draw_probes
from d4l_net.methods.fast.reseeding import UNUSED, merge_cheapest_pair, relief_by_age, unused_atoms
from d4l_net.methods.fast.sparsity import SparsityPacer, strongest_entries
from d4l_net.methods.pacing import Cue, Pacer
from d4l_net.methods.solvers import fista
from d4l_net.methods.starts import random_dictionary
from d4l_net.problems.catalog import Parameters, build_problem
from d4l_net.problems.losses import Batch, apply_curvature
from d4l_net.problems.problem import Regulariser

_MOST_MOMENTUM = 0.9
_REVIVAL_STEPS = range(6, 31, 6)


class Fast(Method):
    """A step minimises the tracked quadratic model of the whole loss, extrapolates, and updates the codes."""

    pacer: ClassVar[type[Pacer]] = SparsityPacer
    default_precision = "float32"
    waits_for_spread = True
    closes = True
    tolerates_rounding = True
    takes_sparse = True
    probes = staticmethod(draw_probes)

    def __init__(self, job: Job, parameters: Parameters, batch: Batch, agent: int) -> None:
        super().__init__(job, parameters, batch, agent)
        self._upper = np.triu_indices(parameters.atoms)  # the curvature is symmetric, so half is sent
        self._groups = self.problem.loss.groups
        self._own_diagonal = np.zeros((self._groups, parameters.atoms))
        self._minimiser: Array | None = None
        self._born = np.full(parameters.atoms, -np.inf)  # the step at which each atom was last reseeded
        self._codes = CodeStep(self)
        self._pace = Pace()

    @property
    def tracked_size(self) -> int:
        return self.shape[0] * self.shape[1] + self._groups * len(self._upper[0])

    def tracked_norms(self) -> Array:
        """The sums as they would be if all samples were one of the usual size."""
        parameters, (atoms, features) = self.parameters, (self.shape[0], self.parameters.features)
        sample = Batch(np.full((1, features), parameters.scale / math.sqrt(features)), np.ones(1))
        code = np.full((1, atoms), parameters.scale / parameters.atom_norm / math.sqrt(atoms))
        curvature = self.problem.loss.quadratic_model(random_dictionary(self), code, sample).curvature
        norms = parameters.samples * np.linalg.norm(curvature, axis=(1, 2))  # one for each group
        linear = np.broadcast_to(np.repeat(norms * max(1.0, parameters.atom_norm), features), self.shape)
        return self._pack(np.broadcast_to(norms[:, None, None], curvature.shape), linear)

    def understands(self, cue: Cue) -> bool:
        try:
            Pace.of(cue)
        except ValueError:
            return False
        return True

    def follow(self, cue: Cue) -> None:
        before, self._pace = self._pace, Pace.of(cue)
        if self._pace.trial != before.trial and self._pace.move != Move.UNDO:  # the trial was kept
            self.fallback = None
        if (weight := self._pace.atom_l1) is not None and weight != self.parameters.atom_l1:
            self.parameters = replace(self.parameters, atom_l1=weight)
            self.problem = build_problem(self.parameters)

    def adopt(self, dictionary: Array) -> None:
        """Nothing to do: `begin` recodes."""

    def solve(self, dictionary: Array) -> None:
        self._codes.put_back()
        super().solve(dictionary)

    def begin(self, network: Network, step: int) -> None:
        self._forget()
        if step:
            self._code_step(network, network.dictionary(), step)

    def step(self, network: Network, step: int) -> Estimates:
        copy = network.dictionary()
        curvature, linear = self._unpack(network.tracked_sum())
        stationarity = self.problem.dictionary_stationarity(copy, apply_curvature(curvature, copy) - linear)
        if self._pace.move == Move.UNDO and self.fallback is not None:
            proposal, self.fallback = self.fallback, None
            self._forget()
        else:
            proposal = self._extrapolate(self._sweep(copy, curvature, linear), self._pace.streak)
            proposal = self._reseed(proposal, np.diagonal(curvature[0]), step)
        network.propose(proposal)
        objective = self._code_step(network, proposal, step)
        objective += self.problem.dictionary_penalty(proposal) / network.agents
        swept = (
            proposal if self._minimiser is None else self._minimiser
        )  # momentum fills some zeros for a step
        return Estimates(objective, stationarity, atom_nonzeros=int(np.count_nonzero(swept)) / len(swept))

    def _forget(self) -> None:
        """The dictionary has jumped, so momentum, warm starts and the atoms' ages no longer apply."""
        self._minimiser = None
        self._codes.forget()
        self._born[:] = -np.inf

    def _pack(self, curvature: Array, linear: Array) -> Array:
        rows, columns = self._upper
        return np.concatenate([linear.ravel(), curvature[:, rows, columns].ravel()])

    def _unpack(self, tracked: Array) -> tuple[Array, Array]:
        entries = self.shape[0] * self.shape[1]
        curvature = np.empty((self._groups, self.shape[0], self.shape[0]))
        rows, columns = self._upper
        curvature[:, rows, columns] = curvature[:, columns, rows] = tracked[entries:].reshape(
            self._groups, -1
        )
        return curvature, tracked[:entries].reshape(self.shape)

    def _sweep(self, copy: Array, curvature: Array, linear: Array) -> Array:
        result = copy.copy()
        for block in self.problem.blocks:
            rows, columns = self.problem.region(block, self.shape[1])
            hessian, atoms, target = curvature[block.group], result[:, columns], linear[:, columns]
            # A tracked value can be briefly too small or negative; the true one is at least this agent's own.
            diagonal = np.maximum(np.abs(np.diagonal(hessian)), self._own_diagonal[block.group])
            if not diagonal.any():
                continue
            diagonal = np.maximum(diagonal, UNUSED * diagonal[rows].mean() or UNUSED * diagonal.mean())
            kept = strongest_entries(atoms, hessian, target, diagonal, self._pace.entries)
            if not block.regulariser.constraint.rowwise:
                _minimise_jointly(block.regulariser, atoms, rows, hessian, target, diagonal, kept)
                continue
            for atom in range(*rows.indices(len(result))):
                step = 1 / float(diagonal[atom])
                point = atoms[atom] + step * (target[atom] - hessian[atom] @ atoms)
                if kept is not None:
                    point *= kept[atom]
                atoms[atom] = block.regulariser.prox(point[None], step)[0]
        return result

    def _extrapolate(self, minimiser: Array, streak: int) -> Array:
        """Nesterov's momentum on the sweeps' results, restarted whenever the objective rises."""
        previous, self._minimiser = self._minimiser, minimiser
        if previous is None or not streak:
            return minimiser
        return self.problem.project(
            minimiser + min(_MOST_MOMENTUM, streak / (streak + 3)) * (minimiser - previous)
        )

    def _reseed(self, proposal: Array, usage: Array, step: int) -> Array:
        """Restart unused atoms early on, or the least needed one on a trial. All agents draw alike."""
        parameters, first = self.parameters, self.parameters.rank  # low-rank atoms keep their places
        pace = self._pace
        if pace.move == Move.TRY:
            self.fallback, proposal = proposal, proposal.copy()
            chosen = first + np.array(
                [merge_cheapest_pair(proposal[first:, : parameters.features], usage[first:])]
            )
        elif self._revives(step):
            chosen = first + unused_atoms(usage[first:])
        else:
            return proposal
        if len(chosen):
            proposal = proposal.copy()
            keys = (0, pace.trial) if pace.move == Move.TRY else (step,)
            proposal[chosen] = random_dictionary(self, *keys)[: len(chosen)]
            self._born[chosen], self._minimiser = step, None
        return self.problem.project(proposal)

    def _revives(self, step: int) -> bool:
        # Under an l1 penalty on atoms, an unused one may be the optimum.
        has_time = self.job.steps is None or self.job.steps - step >= _REVIVAL_STEPS.step
        return step in _REVIVAL_STEPS and has_time and not self.parameters.atom_l1

    def _relief(self, step: int) -> float | Array:
        """Let λ grow from what random atoms can overcome: a start at which every code is zero never moves."""
        parameters = self.parameters
        reachable = 1.5 * parameters.atom_norm * parameters.scale / math.sqrt(parameters.features)
        relief = 1.0
        if self.job.start is None and step <= 16 and parameters.l1 > reachable:
            relief = min(1.0, reachable / parameters.l1 * 1.5 ** (step - 1))
        young = relief_by_age(np.abs(step - self._born))
        return np.minimum(relief, young) if young.min() < 1 and self.problem.codes.elementwise else relief

    def _code_step(self, network: Network, proposal: Array, step: int) -> float:
        """Update the codes, contribute their quadratic model, and estimate f_i + g_i."""
        model = self._codes.run(proposal, self._pace.fraction, self._relief(step))
        if not self.job.masks:  # a floor of its own would show in its dictionary
            self._own_diagonal = np.diagonal(model.curvature, axis1=1, axis2=2)
        network.contribute(self._pack(model.curvature, model.linear))
        return model.value


def _minimise_jointly(
    regulariser: Regulariser,
    atoms: Array,
    rows: slice,
    hessian: Array,
    target: Array,
    diagonal: Array,
    kept: Array | None,
) -> None:
    """For a set that ties the atoms together, where one atom at a time would stall at its edge."""
    lipschitz = max(float(np.abs(np.linalg.eigvalsh(hessian[rows, rows])).max()), float(diagonal[rows].max()))
    anchor = atoms[rows].copy()
    slope = hessian[rows] @ atoms - target[rows]

    def prox(point: Array, step: float | Array) -> Array:
        return regulariser.prox(point if kept is None else point * kept[rows], step)

    atoms[rows] = fista(anchor, lambda d: slope + hessian[rows, rows] @ (d - anchor), prox, 1 / lipschitz, 20)
