"""Schedules, weights and connectivity, against NetworkX and plain transcriptions."""

import subprocess
import sys

import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse import csgraph

from d4l_net.errors import D4LError
from d4l_net.topology.connectivity import (
    connectivity_window,
    longest_silence,
    part_labels,
    require_connected,
    strong_parts,
)
from d4l_net.topology.generators import Recipe
from d4l_net.topology.schedule import Schedule, both_ways
from d4l_net.topology.spec import BUILTIN, Topology
from d4l_net.topology.spreading import PROBE_THRESHOLD, PROBE_WIDTH, rounds_per_step
from d4l_net.topology.weights import link_weights, mixing_matrix


@st.composite
def schedules(draw):
    members = sorted(draw(st.sets(st.integers(0, 40), min_size=1, max_size=5)))
    period = draw(st.integers(1, 12))
    random = np.random.default_rng(draw(st.integers(0, 10**6)))
    count = draw(st.integers(0, 60))
    links = np.column_stack([random.integers(period, size=count), random.choice(members, (count, 2))])
    return Schedule.of(members, period, links)


def union(schedule, rounds=None):
    phases = {number % schedule.period for number in rounds or range(schedule.period)}
    graph = nx.DiGraph([(src, dst) for phase, src, dst in schedule.links.tolist() if phase in phases])
    graph.add_nodes_from(schedule.members)
    return graph


def test_links_are_sorted_unique_and_between_distinct_members():
    schedule = Schedule.of([7, 2], 3, [(1, 7, 2), (0, 2, 7), (1, 7, 2), (0, 2, 2), (0, 2, 5)])
    assert (schedule.members, schedule.links.tolist()) == ((2, 7), [[0, 2, 7], [1, 7, 2]])
    assert not schedule.is_undirected and not schedule.is_static
    assert schedule.without({(7, 2), (9, 2)}) == Schedule.of([2, 7], 3, [(0, 2, 7)])


def test_static_means_the_same_links_in_every_phase():
    assert Schedule.of([0, 1], 2, [(0, 0, 1), (1, 0, 1)]).is_static
    assert not Schedule.of([0, 1], 2, [(0, 0, 1), (1, 1, 0)]).is_static


@given(schedules())
def test_push_sum_splits_evenly_among_neighbours_and_self(schedule):
    for phase in range(schedule.period):
        linked = nx.to_numpy_array(union(schedule, [phase]), schedule.members).T + np.eye(
            len(schedule.members)
        )
        assert np.allclose(mixing_matrix(schedule, "push-sum", phase), linked / linked.sum(axis=0))


@given(schedules())
def test_metropolis_follows_the_larger_degree_and_is_doubly_stochastic(schedule):
    schedule = Schedule.of(schedule.members, schedule.period, both_ways(schedule.links))
    degrees = [union(schedule, [phase]).out_degree for phase in range(schedule.period)]
    expected = [
        1 / (1 + max(degrees[phase][i], degrees[phase][j])) for phase, i, j in schedule.links.tolist()
    ]
    assert np.allclose(link_weights(schedule, "metropolis"), expected)
    matrix = mixing_matrix(schedule, "metropolis", schedule.period - 1)
    assert np.allclose(matrix.sum(axis=1), 1) and matrix.diagonal().min() > 0


@pytest.mark.parametrize(("rule", "message"), [("metropolis", "one-way"), ("pushsum", "mean 'push-sum'")])
def test_unsuitable_weights_are_refused(rule, message):
    with pytest.raises(D4LError, match=message):
        link_weights(Topology.builtin("ring").build(range(3), 0), rule)


@given(schedules())
def test_parts_and_window_agree_with_brute_force(schedule):
    parts = [sorted(part) for part in nx.strongly_connected_components(union(schedule))]
    assert strong_parts(schedule) == sorted(parts, key=lambda part: (-len(part), part))
    starts = range(schedule.period)
    windows = (
        length
        for length in range(1, schedule.period + 1)
        if all(nx.is_strongly_connected(union(schedule, range(start, start + length))) for start in starts)
    )
    assert connectivity_window(schedule) == next(windows, None)


def test_the_longest_silence_wraps_around_the_period():
    links = [(4, 3, 8), (6, 3, 8), (0, 8, 3), (5, 8, 3)]
    assert longest_silence(Schedule.of([3, 8, 9], 10, links)) == (8, 7)


def test_refusal_names_the_agents_on_each_side():
    schedule = Schedule.of([1, 2, 5, 9], 1, [(0, 1, 2), (0, 2, 1), (0, 5, 1), (0, 2, 9)])
    with pytest.raises(D4LError, match="agent 5 cannot be reached, and agent 9 cannot reach the others"):
        require_connected(schedule)


def test_a_connected_schedule_is_checked_without_scipy():
    code = (
        "import sys; from d4l_net.topology import connectivity; from d4l_net.data.schedules import files;"
        "connectivity.require_connected(files.load_topology('random').build(range(9), 0));"
        "sys.exit('scipy' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


RECIPES = [
    *map(Recipe, BUILTIN),
    Recipe("random", period=1),
    Recipe("clustered", clusters=4, p_within=0.3, p_between=0.0),
    Recipe("clustered", clusters=50, p_within=0.0, p_between=0.0, undirected=True),
]


@pytest.mark.parametrize("recipe", RECIPES, ids=lambda recipe: recipe.generator)
@pytest.mark.parametrize("size", [1, 2, 3, 4, 7, 16, 22])
def test_generators_connect_any_members(recipe, size):
    members = list(range(2, 2 + 3 * size, 3))
    schedule = Topology("test", recipe).build(members, 5)
    assert schedule.members == tuple(members)
    assert nx.is_strongly_connected(union(schedule))


def test_shapes_of_the_built_in_topologies():
    built = {name: Topology.builtin(name).build(range(12), 0) for name in BUILTIN}
    assert [dst for _, src, dst in built["exponential"].links if src == 0] == [1, 2, 4, 8]
    assert {name for name in BUILTIN if built[name].is_undirected} == {"complete", "star", "torus"}
    assert {name for name in BUILTIN if not built[name].is_static} == {"exponential", "random"}
    assert nx.is_isomorphic(union(built["torus"]), nx.grid_2d_graph(3, 4, periodic=True).to_directed())
    prime_torus = union(Topology.builtin("torus").build(range(101), 0))
    assert {degree for _, degree in prime_torus.out_degree} == {4} and nx.diameter(prime_torus) <= 10


def test_the_seed_decides_and_a_files_seed_wins():
    free, fixed = Topology.builtin("random"), Topology("fixed", Recipe("random", seed=1))
    assert free.build(range(6), 1) == fixed.build(range(6), 2) != free.build(range(6), 2)


@pytest.mark.parametrize("name", ["ring", "random", "star"])
def test_rounds_per_step_agrees_with_mixing_matrices(name):
    schedule = Topology.builtin(name).build(range(9), 0)
    matrices = [mixing_matrix(schedule, "push-sum", phase) for phase in range(schedule.period)]
    random = np.random.default_rng(1)
    weight, tracked, probes, rounds = np.ones((9, 1)), 0.0, 0.0, 0
    for _ in range(200):
        fresh = random.choice([-1.0, 1.0], (9, PROBE_WIDTH))
        tracked, probes = tracked + fresh - probes, fresh
        while np.sqrt(((tracked / weight - probes.mean(axis=0)) ** 2).mean(axis=1)).max() >= PROBE_THRESHOLD:
            matrix = matrices[rounds % schedule.period]
            weight, tracked, rounds = matrix @ weight, matrix @ tracked, rounds + 1
    assert rounds_per_step(schedule) == pytest.approx(rounds / 200, rel=0.1)


def test_scipy_is_never_given_a_link_twice(monkeypatch):
    """SciPy 1.13.0 would search such a graph for ever."""
    search = csgraph.connected_components

    def checked(graph, **settings):
        assert graph.has_canonical_format and graph.data.tolist() == [1] * 3
        return search(graph, **settings)

    monkeypatch.setattr(csgraph, "connected_components", checked)
    assert part_labels(3, np.array([1, 0, 0, 1, 2]), np.array([2, 1, 1, 2, 0])).tolist() == [0, 0, 0]
