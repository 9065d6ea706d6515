"""The weights that a user need not give. docs/problems.md lists them, with their reasons."""

import math
from dataclasses import dataclass

from d4l_net.arrays import Array
from d4l_net.errors import D4LError
from d4l_net.problems.catalog import Parameters, ProblemKind, degradation_gain, find_problem

_LEAST_SPREAD = 1e-3  # as a share of the scale, so that equal samples still get weights above zero
# λ, as a share of what a random atom sees of a sample.
_CODE_SHARE = 0.5
_NONNEGATIVE_SHARE = 0.25  # the bound at zero makes such codes sparse already
_LOW_RANK_SHARE = 0.2  # most of a sample may belong to the low-rank part
_LOADING_SHARE = 0.02  # the atoms are to be sparse, and the codes need not be
_GAP_SHARE = 0.1  # a gap is filled best from all the atoms that bear on it
# μ.
_RIDGE = 0.002  # next to none; the paper's theorem needs some
_LOADING_RIDGE = 0.02  # or sparse atoms would shrink without end, and their codes grow
_GAP_RIDGE = 0.2  # or the codes would fit the cells that are there with wild values in the gaps
# λ_D, as a share of the samples' pull on one entry of an average atom.
_ATOM_SHARE = 0.15
# A sparse SVD leaves weak columns out of every group, and needs all rows in its atoms to group them.
_SVD_CODE_SHARE, _SVD_ATOM_SHARE = 1.0, 0.02

# For samples of unit norm. Held-out accuracy changes little over a factor of three in any of them.
_LABEL_WEIGHT = 0.003  # small, or a training code would give its label away and teach the classifier nothing
_CLASSIFIER_NORM = 5.0
_OFFSET_NORM = 2.0


@dataclass(frozen=True, eq=False)
class Choices:
    """The job options that state a problem, under their own names. None asks for the default."""

    problem: str
    l1: float | None
    l2: float | None
    atom_l1: float | None
    atom_l2: float | None
    atom_nonzeros: float | None
    atom_norm: float
    bound: str
    huber: float | None
    classifier_norm: float | None
    classifier_offset: float | None
    label_weight: float | None
    zeta: float | None
    degradation: Array | None
    fit_incomplete: bool
    biclusters: bool


@dataclass(frozen=True)
class Extent:
    """The size of the prepared data over all sites."""

    features: int
    samples: int
    energy: float  # the sum of its squared entries
    variation: float | None = None  # that of their distances from the column means, if it is known
    classes: tuple[str, ...] = ()


def fill_in(given: Choices, data: Extent, atoms: int, rank: int) -> Parameters:
    """`atoms` includes the `rank` low-rank ones."""
    features, samples = data.features, data.samples
    scale = math.sqrt(data.energy / samples) or 1.0
    measured = None if data.variation is None else math.sqrt(data.variation / samples)
    spread = scale if measured is None else min(scale, max(measured, _LEAST_SPREAD * scale))
    kind, gain = find_problem(given.problem), degradation_gain(given.degradation)

    # The codes are driven by the loss's slope, which under Huber's is only this share of an entry.
    pull = 1.0 if given.huber is None else 1 / math.hypot(1.0, spread / math.sqrt(features) / given.huber)
    level = min(0.2, 1 / math.sqrt(features))  # what a random unit atom sees of a unit sample
    usual_l1 = _code_share(kind, given, rank) * level * pull * spread
    l1 = _given(given.l1, usual_l1 * gain)
    # A ridge also shrinks the codes that carry the column means, and pays for copies of their atom.
    ridge = _ridge(kind, given.fit_incomplete, level) * pull * (spread / scale * gain) ** 2
    atom_share = _SVD_ATOM_SHARE if given.biclusters else _ATOM_SHARE
    on_atoms = atom_share * pull * samples * spread**2 / (atoms * math.sqrt(features))
    # Far above λ, ζ would leave the low-rank part to the sparse atoms. Below scale 1 it falls faster,
    # so that P keeps the size of a degraded atom.
    zeta = (l1 / gain or usual_l1) * min(1.0, scale) / max(1.0, gain) ** 2
    return Parameters(
        problem=given.problem,
        atoms=atoms,
        features=features,
        samples=samples,
        scale=scale,
        spread=measured,
        l1=l1,
        l2=_given(given.l2, ridge),
        atom_l1=_given(given.atom_l1, on_atoms if kind.sparse_atoms else 0.0),
        atom_l2=_given(given.atom_l2, 0.0),
        atom_norm=given.atom_norm,
        bound=given.bound,
        classifier_norm=_given(given.classifier_norm, _CLASSIFIER_NORM / scale**2),
        classifier_offset=_given(given.classifier_offset, _OFFSET_NORM * scale / math.sqrt(features)),
        label_weight=_given(given.label_weight, _LABEL_WEIGHT * scale**2),
        rank=rank,
        zeta=_given(given.zeta, zeta if rank else 0.0),
        huber=given.huber,
        degradation=given.degradation,
        classes=data.classes,
        incomplete=given.fit_incomplete,
    )


def check_choices(given: Choices, features: int | None = None) -> None:
    """Refuse weights that do not go together, or not with that many features."""
    if given.atom_nonzeros is None:
        return
    if not find_problem(given.problem).sparse_atoms:
        raise D4LError(f"--atom-nonzeros has no meaning for {given.problem}; add --problem spca")
    if given.atom_l1 is not None:
        raise D4LError("--atom-nonzeros chooses --atom-l1 by itself; give only one of them")
    if features is not None and given.atom_nonzeros > features:
        raise D4LError(
            f"--atom-nonzeros {given.atom_nonzeros:g} is more than the {features} features; lower it"
        )


def _code_share(kind: ProblemKind, given: Choices, rank: int) -> float:
    if given.biclusters:
        return _SVD_CODE_SHARE
    if kind.sparse_atoms:
        return _LOADING_SHARE
    if given.fit_incomplete and not rank:
        return _GAP_SHARE
    return _LOW_RANK_SHARE if rank else _NONNEGATIVE_SHARE if kind.nonnegative else _CODE_SHARE


def _ridge(kind: ProblemKind, has_gaps: bool, level: float) -> float:
    if kind.steady_codes:
        return level
    return _GAP_RIDGE if has_gaps else _LOADING_RIDGE if kind.sparse_atoms else _RIDGE


def _given(value: float | None, default: float) -> float:
    return default if value is None else float(value)
