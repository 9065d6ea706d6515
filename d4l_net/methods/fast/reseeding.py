"""Giving an atom a new start without touching a sample, which would publish it."""

import numpy as np

from d4l_net.arrays import Array

#: An atom is unused when its curvature is under this share of the mean.
UNUSED = 1e-6
_FIRST_RELIEF = 0.1
_RELIEF_GROWTH = 1.6


def unused_atoms(usage: Array) -> Array:
    return np.flatnonzero(np.abs(usage) < UNUSED * usage.mean())


def merge_cheapest_pair(atoms: Array, usage: Array) -> int:
    """Replace the two atoms that one could best stand for by their mean, in place. Returns the freed one.

    The usual poor local minimum has two atoms on one true direction, and none on another. The cost of a
    merge is Ward's: what the pair's codes would lose along the difference of the two directions.
    """
    norms = np.maximum(np.linalg.norm(atoms, axis=1), 1e-150)  # its square must not round to zero
    cosines = (atoms @ atoms.T) / np.outer(norms, norms)
    energy = np.maximum(usage * norms**2, 1e-300)
    cost = (1 - np.abs(cosines)) / np.add.outer(1 / energy, 1 / energy)
    cost[np.tril_indices(len(atoms))] = np.inf
    kept, freed = np.unravel_index(cost.argmin(), cost.shape)
    share = energy[freed] / (energy[kept] + energy[freed])
    merged = (1 - share) * atoms[kept] / norms[kept] + share * np.sign(cosines[kept, freed]) * atoms[
        freed
    ] / norms[freed]
    atoms[kept] = merged * max(norms[kept], norms[freed]) / (np.linalg.norm(merged) or 1.0)
    return int(freed)


def relief_by_age(age: Array) -> Array:
    """The share of the code penalty that an atom pays so many steps after its new start.

    Almost free at first, a random atom turns toward the strongest direction that the others leave unexplained.
    """
    return np.minimum(1.0, _FIRST_RELIEF * _RELIEF_GROWTH ** np.minimum(age, 20))
