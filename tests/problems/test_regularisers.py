"""Every prox and projection against SLSQP, which knows each penalty and set only as smooth inequalities."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import minimize

from d4l_net.job import Job
from d4l_net.problems import Ball, Constraint, ElasticNet, NonNegative, Penalty, Regulariser
from d4l_net.problems.catalog import build_problem
from d4l_net.problems.constraints import Unconstrained

RIDGES = np.array([0.1, 4.0, 1.0])


class RowMaximum(Penalty):
    """0.4 times each row's largest magnitude: it composes with no set, so it takes Dykstra's path."""

    def value(self, point):
        return 0.4 * np.abs(point).max(axis=1).sum()

    def prox(self, point, step):
        falling = -np.sort(-np.abs(point), axis=1)
        caps = (falling.cumsum(axis=1) - 0.4 * step) / np.arange(1, point.shape[1] + 1)
        cap = np.maximum(caps.max(axis=1, keepdims=True), 0)
        return point.clip(-cap, cap)


class Box(Constraint):
    elementwise = True

    def project(self, point):
        point.clip(0.1, 0.6, out=point)


class RowSumsAtLeastOne(Constraint):
    def project(self, point):
        point += np.maximum(1 - point.sum(axis=1, keepdims=True), 0) / point.shape[1]


#: Each with its value at z, given t ≥ |z|, and whether t is one number a row.
PENALTIES = {
    "none": (ElasticNet(), lambda z, t: 0.0, False),
    "l1": (ElasticNet(0.3), lambda z, t: 0.3 * t.sum(), False),
    "ridge": (ElasticNet(0.0, 0.8), lambda z, t: 0.4 * np.sum(z**2), False),
    "elastic net": (ElasticNet(0.3, 0.8), lambda z, t: 0.3 * t.sum() + 0.4 * np.sum(z**2), False),
    "a ridge a column": (
        ElasticNet(0.3, RIDGES),
        lambda z, t: 0.3 * t.sum() + np.sum(RIDGES * z**2) / 2,
        False,
    ),
    "row maximum": (RowMaximum(), lambda z, t: 0.4 * t.sum(), True),
}
#: Each with what is non-negative inside it.
SETS = {
    "everything": (Unconstrained(), lambda z: []),
    "non-negative": (NonNegative(), lambda z: [z]),
    "atom ball": (Ball(0.7), lambda z: [0.49 - np.sum(z**2, axis=1)]),
    "feature ball": (Ball(0.7, rowwise=False), lambda z: [0.49 - np.sum(z**2, axis=0)]),
    "non-negative atom ball": (Ball(0.7, True), lambda z: [z, 0.49 - np.sum(z**2, axis=1)]),
    "non-negative feature ball": (Ball(0.7, True, False), lambda z: [z, 0.49 - np.sum(z**2, axis=0)]),
    "box": (Box(), lambda z: [z - 0.1, 0.6 - z]),
    "half-space": (RowSumsAtLeastOne(), lambda z: [z.sum(axis=1) - 1]),
}


def minimiser(point, step, smooth_value, by_row, slack):
    def parts(vector):
        return vector[: point.size].reshape(point.shape), vector[point.size :].reshape(len(point), -1)

    def objective(vector):
        z, t = parts(vector)
        return step * smooth_value(z, t) + np.sum((z - point) ** 2) / 2

    def inequalities(vector):
        z, t = parts(vector)
        return np.concatenate([np.ravel(part) for part in (t - z, t + z, *slack(z))])

    start = np.full(point.size + (len(point) if by_row else point.size), 0.35)
    constraints = {"type": "ineq", "fun": inequalities}
    found = minimize(objective, start, method="SLSQP", constraints=constraints, tol=1e-13)
    return parts(found.x)[0]


@pytest.mark.parametrize("set_name", SETS)
@pytest.mark.parametrize("penalty_name", PENALTIES)
def test_the_prox_of_a_penalty_on_a_set_is_the_minimiser(penalty_name, set_name):
    (penalty, smooth_value, by_row), (constraint, slack) = PENALTIES[penalty_name], SETS[set_name]
    regulariser = Regulariser(penalty, constraint)
    for seed, (rows, size, step) in enumerate([(1, 2.0, 1.0), (2, 1.5, 0.3), (2, 0.4, 3.0)]):
        point = size * np.random.default_rng(seed).standard_normal((rows, 3))
        untouched, into = point.copy(), np.empty_like(point)
        found = regulariser.prox(point, step)
        assert_allclose(found, minimiser(point, step, smooth_value, by_row, slack), atol=1e-5)
        regulariser.prox_into(point, step, into)
        assert_array_equal(into, found)
        assert_array_equal(point, untouched)
        single = regulariser.prox(point.astype("f4"), step)
        assert single.dtype == np.float32
        assert_allclose(single, found, atol=1e-3)


@pytest.mark.parametrize("name", PENALTIES)
def test_values_and_split_ridges(name):
    penalty, smooth_value, by_row = PENALTIES[name]
    point = np.random.default_rng(0).standard_normal((4, 3))
    expected = smooth_value(point, np.abs(point).max(axis=1) if by_row else np.abs(point))
    ridge, rest = penalty.split_ridge()
    assert penalty.value(point) == pytest.approx(expected)
    assert np.sum(ridge * point**2) / 2 + rest.value(point) == pytest.approx(expected)


def test_a_step_for_each_column_is_that_columns_own_prox():
    point, steps = np.random.default_rng(0).standard_normal((6, 3)), np.array([0.1, 1.0, 3.0])
    regulariser = Regulariser(ElasticNet(0.3, RIDGES), NonNegative())
    expected = [regulariser.prox(point, step)[:, column] for column, step in enumerate(steps)]
    assert_allclose(regulariser.prox(point, steps).T, expected)


@pytest.mark.parametrize("bound", ["atoms", "rows"])
@pytest.mark.parametrize("name", ["elastic-net", "nnsc", "spca", "supervised", "low-rank-sparse"])
def test_a_problems_dictionary_prox_is_optimal_and_within_its_radius(name, bound):
    """The prox of a convex function beats every feasible point by half their squared distance."""
    problem = build_problem(Job(problem=name, atoms=3, bound=bound).parameters(4, 50, 80.0, ("a", "b")))
    random = np.random.default_rng(0)
    shape = (3 + 2 * (name == "low-rank-sparse"), 4 * problem.loss.groups)
    point = 2 * random.standard_normal(shape)
    found = problem.dictionary_prox(point, 0.7)

    def objective(dictionary):
        return 0.7 * problem.dictionary_penalty(dictionary) + np.sum((dictionary - point) ** 2) / 2

    assert_allclose(problem.project(found), found)
    for size in np.geomspace(1e-3, 1, 30):
        rival = problem.project(found + size * random.standard_normal(shape))
        assert objective(rival) - objective(found) >= np.sum((rival - found) ** 2) / 2 - 1e-12
    farthest = problem.project(np.full(shape, 1e6))
    assert np.sum(farthest**2) == pytest.approx(problem.squared_radius(farthest))
