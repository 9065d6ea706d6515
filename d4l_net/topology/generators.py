"""Families of strongly connected schedules over any number of agents, at positions 0..size-1."""

from collections.abc import Callable
from dataclasses import dataclass
from math import isqrt

import numpy as np

from d4l_net.arrays import Array
from d4l_net.errors import D4LError
from d4l_net.topology.connectivity import is_connected, part_labels

MOST_DENSE_AGENTS = 3000  # `complete` and `clustered` consider every pair of agents
_MOST_DRAWS = 20_000
_MOST_PAIRS_DRAWN = 500_000_000  # bounds the time spent redrawing a large graph


@dataclass(frozen=True)
class Recipe:
    """A generator and its settings. The field names are the keys of a TOML spec."""

    generator: str
    undirected: bool = False
    seed: int | None = None  # wins over the job's
    period: int = 32  # random
    clusters: int = 1  # clustered, as are the two chances of a link
    p_within: float = 1.0
    p_between: float = 1.0


Phases = list[tuple[Array, Array]]  # src and dst of each phase; repeats and self-loops are dropped later


def exponential(size: int, recipe: Recipe, random: np.random.Generator) -> Phases:
    """One out-neighbour a round, at hops 1, 2, 4, ..."""
    nodes = np.arange(size)
    return [(nodes, (nodes + 2**power) % size) for power in range((size - 1).bit_length())]


def ring(size: int, recipe: Recipe, random: np.random.Generator) -> Phases:
    nodes = np.arange(size)
    return [(nodes, (nodes + 1) % size)]


def complete(size: int, recipe: Recipe, random: np.random.Generator) -> Phases:
    _require_small(size, recipe)
    return [np.divmod(np.arange(size * size), size)]


def star(size: int, recipe: Recipe, random: np.random.Generator) -> Phases:
    return [_two_way(np.zeros(size, dtype=np.int64), np.arange(size))]


def torus(size: int, recipe: Recipe, random: np.random.Generator) -> Phases:
    """A wrapped grid. With no near-square grid of this size, each row's end leads on to the next row."""
    nodes = np.arange(size)
    width = size // max(rows for rows in range(1, isqrt(size) + 1) if size % rows == 0)
    if width * width <= 2 * size:
        across = nodes - nodes % width + (nodes + 1) % width
    else:
        width, across = round(size**0.5), (nodes + 1) % size
    return [_two_way(np.tile(nodes, 2), np.concatenate([across, (nodes + width) % size]))]


def random_gossip(size: int, recipe: Recipe, random: np.random.Generator) -> Phases:
    """Each round, every agent sends to one other, chosen at random."""
    nodes = np.arange(size)
    targets = (nodes + random.integers(1, size, (recipe.period, size))) % size
    if not is_connected(size, np.tile(nodes, recipe.period), targets.ravel()):
        # Only short periods get here. One random cycle through everyone keeps one link an agent.
        cycle = random.permutation(size)
        targets[-1, cycle] = np.roll(cycle, -1)
    return [(nodes, row) for row in targets]


def clustered(size: int, recipe: Recipe, random: np.random.Generator) -> Phases:
    """The paper's static random graphs, redrawn until strongly connected, and joined up if that fails."""
    _require_small(size, recipe)
    cluster = np.arange(size) * min(recipe.clusters, size) // size
    chance = np.where(cluster[:, None] == cluster, recipe.p_within, recipe.p_between)
    np.fill_diagonal(chance, 0.0)
    draws = min(_MOST_DRAWS, _MOST_PAIRS_DRAWN // size**2)
    everyone_sends = np.prod(1.0 - np.prod(1.0 - chance, axis=1))
    for _ in range(draws if everyone_sends * draws >= 1 else 1):  # do not wait for a hopeless draw
        linked = random.random((size, size)) < chance
        if recipe.undirected:
            linked = np.triu(linked) | np.triu(linked).T
        if linked.any(axis=0).all() and linked.any(axis=1).all():
            src, dst = np.nonzero(linked)
            if is_connected(size, src, dst):
                return [(src, dst)]
    return [_joined_up(size, *np.nonzero(linked))]


def _joined_up(size: int, src: Array, dst: Array) -> tuple[Array, Array]:
    """Add one cycle through the strong parts that have no way in or no way out, which connects them all."""
    labels = part_labels(size, src, dst)
    crossing = labels[src] != labels[dst]
    parts, first_nodes = np.unique(labels, return_index=True)
    passed_through = np.isin(parts, labels[src[crossing]]) & np.isin(parts, labels[dst[crossing]])
    stops = np.sort(first_nodes[~passed_through])
    return np.concatenate([src, stops]), np.concatenate([dst, np.roll(stops, -1)])


def _two_way(src: Array, dst: Array) -> tuple[Array, Array]:
    return np.concatenate([src, dst]), np.concatenate([dst, src])


def _require_small(size: int, recipe: Recipe) -> None:
    if size > MOST_DENSE_AGENTS:
        raise D4LError(
            f"the {recipe.generator} topology takes at most {MOST_DENSE_AGENTS} agents, not {size}; "
            "use exponential"
        )


# Each takes a size of at least 2.
GENERATORS: dict[str, Callable[[int, Recipe, np.random.Generator], Phases]] = {
    "exponential": exponential,
    "ring": ring,
    "complete": complete,
    "star": star,
    "torus": torus,
    "random": random_gossip,
    "clustered": clustered,
}
