"""The named problems, as compositions of a loss, penalties and sets."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from d4l_net.arrays import Array, Count, Finite
from d4l_net.errors import D4LError, suggest
from d4l_net.problems.constraints import Ball, NonNegative
from d4l_net.problems.gaps import masked
from d4l_net.problems.losses import Degraded, Huber, Loss, Quadratic, ResidualLoss
from d4l_net.problems.penalties import ElasticNet
from d4l_net.problems.problem import Block, Problem, Regulariser
from d4l_net.problems.supervised import Supervised

PLUGIN_GROUP = "d4l_net.problems"


@dataclass(frozen=True)
class Parameters:
    """A problem's name and numbers, with every default filled in. Fixed for a job, but for a steered `atom_l1`."""

    problem: str
    atoms: Count  # all rows of the dictionary, the `rank` low-rank ones included
    features: Count
    samples: Count
    scale: Finite  # the root mean squared norm of a sample
    l1: Finite
    l2: Finite
    atom_l1: Finite = 0.0
    atom_l2: Finite = 0.0
    atom_norm: Finite = 1.0
    bound: str = "atoms"
    classifier_norm: Finite = 1.0
    classifier_offset: Finite = 0.0
    label_weight: Finite = 1.0
    rank: Count = 0
    zeta: Finite = 0.0
    huber: Finite | None = None
    degradation: Array | None = None
    classes: tuple[str, ...] = ()  # the names of the labels −1 and +1
    spread: Finite | None = None  # the root mean squared distance from the column means
    incomplete: bool = False  # cells may be missing, as NaN


def degradation_gain(degradation: Array | None) -> float:
    """By how much H lengthens a random atom."""
    if degradation is None:
        return 1.0
    return float(np.linalg.norm(degradation)) / math.sqrt(len(degradation)) or 1.0


ProblemFactory = Callable[[Parameters], Problem]


@dataclass(frozen=True)
class ProblemKind:
    """What can be known of a problem before there is any data. Its loss tells the rest."""

    build: ProblemFactory
    options: tuple[str, ...] = ()  # job options that mean nothing to other problems
    refuses: tuple[str, ...] = ()  # general options that mean nothing to this one
    sparse_atoms: bool = False  # the atoms are penalised by default
    nonnegative: bool = False  # codes and atoms are, so samples should be too
    steady_codes: bool = False  # a classifier reads them, so they get a real ridge by default
    private: bool = False  # one sample's part in its sums can be bounded, as --epsilon needs


def _codes(parameters: Parameters) -> Regulariser:
    return Regulariser(ElasticNet(parameters.l1, parameters.l2))


def _atoms(parameters: Parameters, nonnegative: bool = False) -> Regulariser:
    ball = Ball(parameters.atom_norm, nonnegative, rowwise=parameters.bound == "atoms")
    return Regulariser(ElasticNet(parameters.atom_l1, parameters.atom_l2), ball)


def _fit(parameters: Parameters) -> ResidualLoss:
    return Quadratic() if parameters.huber is None else Huber(parameters.huber)


def _elastic_net(parameters: Parameters) -> Problem:
    return Problem(_fit(parameters), _codes(parameters), [Block(_atoms(parameters))])


def _nnsc(parameters: Parameters) -> Problem:
    codes = Regulariser(ElasticNet(parameters.l1, parameters.l2), NonNegative())
    return Problem(_fit(parameters), codes, [Block(_atoms(parameters, nonnegative=True))])


def _supervised(parameters: Parameters) -> Problem:
    loss = Supervised(parameters.label_weight, parameters.classifier_offset, gain=parameters.classifier_norm)
    classifier = Block(Regulariser(constraint=Ball()), group=1)
    return Problem(loss, _codes(parameters), [Block(_atoms(parameters)), classifier])


def _low_rank_sparse(parameters: Parameters) -> Problem:
    rank, zeta = parameters.rank, parameters.zeta
    loss: Loss = _fit(parameters)
    if parameters.degradation is not None:
        loss = Degraded(_fit(parameters), rank, parameters.degradation)
    ridge = parameters.l2 + zeta * (np.arange(parameters.atoms) < rank)
    # The set must be compact, but ζ alone should size P: at a minimum ζ‖P‖² ≤ ‖S‖².
    radius = parameters.scale * math.sqrt(parameters.samples / zeta)
    low_rank = Block(Regulariser(ElasticNet(0.0, zeta), Ball(radius)), stop=rank)
    codes = Regulariser(ElasticNet(parameters.l1, ridge))
    return Problem(loss, codes, [low_rank, Block(_atoms(parameters), first=rank)])


BUILT_IN = {
    "elastic-net": ProblemKind(_elastic_net, private=True),
    "nnsc": ProblemKind(_nnsc, nonnegative=True, private=True),
    "spca": ProblemKind(_elastic_net, sparse_atoms=True, private=True),
    "supervised": ProblemKind(
        _supervised,
        options=("classifier_norm", "classifier_offset", "label_weight"),
        refuses=("huber", "fit_incomplete"),
        steady_codes=True,
    ),
    "low-rank-sparse": ProblemKind(_low_rank_sparse, options=("rank", "zeta", "degradation")),
}
_registered: dict[str, ProblemFactory] = {}


def register_problem(name: str, factory: ProblemFactory) -> None:
    """Make a problem known in this process. Daemons find theirs through the entry point group instead."""
    if name in BUILT_IN:
        raise D4LError(f"problem '{name}' is built in; register yours under another name")
    _registered[name] = factory


def find_problem(name: str) -> ProblemKind:
    if name in BUILT_IN:
        return BUILT_IN[name]
    if name in _registered:
        return ProblemKind(_registered[name])
    from importlib.metadata import entry_points

    plugins = entry_points(group=PLUGIN_GROUP)
    if name not in plugins.names:
        raise D4LError(
            f"unknown problem '{name}'; {suggest(name, [*BUILT_IN, *_registered, *plugins.names])}"
        )
    return ProblemKind(plugins[name].load())


def build_problem(parameters: Parameters) -> Problem:
    problem = find_problem(parameters.problem).build(parameters)
    return (
        replace(problem, loss=masked(problem.loss, parameters.problem)) if parameters.incomplete else problem
    )
