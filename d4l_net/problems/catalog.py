"""The named problems, as compositions of a loss, penalties and sets."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from d4l_net.arrays import Array
from d4l_net.errors import D4LError, suggest
from d4l_net.problems.constraints import Ball, NonNegative
from d4l_net.problems.losses import Degraded, Huber, Loss, Quadratic, ResidualLoss
from d4l_net.problems.penalties import ElasticNet
from d4l_net.problems.problem import Block, Problem, Regulariser
from d4l_net.problems.supervised import Supervised

PLUGIN_GROUP = "d4l_net.problems"


@dataclass(frozen=True)
class Parameters:
    """A problem's name and numbers, with every default filled in. Fixed for a whole job."""

    problem: str
    atoms: int  # all rows of the dictionary, the `rank` low-rank ones included
    features: int
    samples: int
    scale: float  # the root mean squared norm of a sample
    l1: float
    l2: float
    atom_l1: float = 0.0
    atom_l2: float = 0.0
    atom_norm: float = 1.0
    bound: str = "atoms"
    classifier_norm: float = 1.0
    classifier_offset: float = 0.0
    label_weight: float = 1.0
    rank: int = 0
    zeta: float = 0.0
    huber: float | None = None
    degradation: Array | None = None
    classes: tuple[str, ...] = ()  # the names of the labels −1 and +1


def degradation_gain(degradation: Array | None) -> float:
    """By how much H lengthens a random atom."""
    if degradation is None:
        return 1.0
    return float(np.linalg.norm(degradation)) / math.sqrt(len(degradation)) or 1.0


ProblemFactory = Callable[[Parameters], Problem]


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


# Sparse PCA differs from the elastic net only in its default weights on the atoms.
_BUILT_IN: dict[str, ProblemFactory] = {
    "elastic-net": _elastic_net,
    "nnsc": _nnsc,
    "spca": _elastic_net,
    "supervised": _supervised,
    "low-rank-sparse": _low_rank_sparse,
}
_registered: dict[str, ProblemFactory] = {}


def register_problem(name: str, factory: ProblemFactory) -> None:
    """Make a problem known in this process. Daemons find theirs through the entry point group instead."""
    if name in _BUILT_IN:
        raise D4LError(f"problem '{name}' is built in; register yours under another name")
    _registered[name] = factory


def find_problem(name: str) -> ProblemFactory:
    if factory := _BUILT_IN.get(name) or _registered.get(name):
        return factory
    from importlib.metadata import entry_points

    plugins = entry_points(group=PLUGIN_GROUP)
    if name not in plugins.names:
        raise D4LError(
            f"unknown problem '{name}'; {suggest(name, [*_BUILT_IN, *_registered, *plugins.names])}"
        )
    plugin: ProblemFactory = plugins[name].load()
    return plugin


def build_problem(parameters: Parameters) -> Problem:
    return find_problem(parameters.problem)(parameters)
