"""A user's own problem, registered in process or installed as an entry point."""

import numpy as np
import pytest

from d4l_net import load_model
from d4l_net.errors import D4LError
from d4l_net.problems import (
    Ball,
    Block,
    Constraint,
    ElasticNet,
    Huber,
    NonNegative,
    Penalty,
    Problem,
    Quadratic,
    Regulariser,
    ResidualLoss,
    catalog,
    register_problem,
)
from tests.support import ENVIRONMENT, cli, planted, simulate

PLUGIN = """
import numpy as np
from d4l_net.problems import Penalty, Problem, Quadratic, Regulariser

class Lopsided(Penalty):
    def value(self, point):
        return float(np.maximum(0.1 * point, -100 * point).sum())

    def prox(self, point, step):
        return point - np.clip(point, -100 * step, 0.1 * step)

def lopsided(parameters):
    return Problem(Quadratic(), Regulariser(Lopsided()))
"""
SAMPLES = planted(60)[0]


def is_lopsided(codes):
    return codes.min() == 0 and codes.max() > 0.5


@pytest.mark.parametrize("method", ["fast", "linearized", "plain"])
def test_a_registered_penalty_shapes_the_codes(method, monkeypatch):
    monkeypatch.setattr(catalog, "_registered", {})
    exec(PLUGIN, plugin := {})
    register_problem("lopsided", plugin["lopsided"])
    done = simulate(np.split(SAMPLES, 2), problem="lopsided", method=method, steps=20)
    assert is_lopsided(done.sites[0].codes) and is_lopsided(done.journal.model.encode(SAMPLES))
    with pytest.raises(D4LError, match="is built in"):
        register_problem("nnsc", plugin["lopsided"])


def test_daemons_find_a_problem_through_its_entry_point(tmp_path):
    (tmp_path / "own_problem.py").write_text(PLUGIN)
    (package := tmp_path / "own_problem-1.dist-info").mkdir()
    (package / "METADATA").write_text("Metadata-Version: 2.1\nName: own-problem\nVersion: 1\n")
    (package / "entry_points.txt").write_text("[d4l_net.problems]\nlopsided = own_problem:lopsided\n")
    np.save(tmp_path / "data.npy", SAMPLES)
    job = ("--problem", "lopsided", "--agents", 1, "--steps", 10)
    environment = ENVIRONMENT | {"PYTHONPATH": str(tmp_path)}
    cli("d4l", "run", "data.npy", "--out", "run", *job, cwd=tmp_path, env=environment)
    assert is_lopsided(np.load(tmp_path / "run" / "agents" / "0" / "codes.npy"))
    with pytest.raises(D4LError, match="unknown problem 'lopsided'"):
        load_model(tmp_path / "run").encode(SAMPLES)


class LogCosh:
    def cost(self, residual):
        return 0.01 * (np.logaddexp(10 * residual, -10 * residual) - np.log(2))

    def slope(self, residual):
        return 0.1 * np.tanh(10 * residual)


class Tilted:
    def value(self, point):
        return float(np.maximum(0.01 * point, -0.5 * point).sum())

    def prox(self, point, step):
        return point - np.clip(point, -0.5 * step, 0.01 * step)


class Box:
    def project(self, point):
        point.clip(-0.2, 0.4, out=point)


def heir(behaviour, base, *arguments):
    return type("Heir", (behaviour, base), {})(*arguments)


def learned(monkeypatch, problem, method):
    monkeypatch.setattr(catalog, "_registered", {"own": lambda parameters: problem})
    options = {"problem": "own", "method": method, "steps": 4, "atoms": 6, "dtype": "float64"}
    model = simulate(np.split(SAMPLES, 2), topology="complete", **options).journal.model
    return model.components, model.encode(SAMPLES[:5])


LASSO = Regulariser(ElasticNet(0.02, 0.1))
HEIRS = {
    "Quadratic": [Problem(heir(LogCosh, base), LASSO) for base in (Quadratic, ResidualLoss)],
    "Huber": [Problem(loss, LASSO) for loss in (heir(LogCosh, Huber, 9.0), heir(LogCosh, ResidualLoss))],
    "ElasticNet": [
        Problem(Quadratic(), Regulariser(penalty))
        for penalty in (heir(Tilted, ElasticNet, 3.0, 1.0), heir(Tilted, Penalty))
    ],
    "NonNegative": [
        Problem(Quadratic(), Regulariser(LASSO.penalty, heir(Box, base)))
        for base in (NonNegative, Constraint)
    ],
    "Ball": [
        Problem(Quadratic(), LASSO, [Block(Regulariser(ElasticNet(0.1), heir(Box, base)))])
        for base in (Ball, Constraint)
    ],
}


@pytest.mark.parametrize("method", ["fast", "linearized", "plain"])
@pytest.mark.parametrize("built_in", HEIRS)
def test_a_subclass_of_a_built_in_part_inherits_none_of_its_shortcuts(built_in, method, monkeypatch):
    subclassed, from_scratch = (learned(monkeypatch, problem, method) for problem in HEIRS[built_in])
    for one, other in zip(subclassed, from_scratch, strict=True):
        np.testing.assert_allclose(one, other, atol=1e-9)


@pytest.mark.parametrize("problem", HEIRS["Quadratic"])
def test_prox_pda_refuses_a_loss_that_is_not_least_squares(problem, monkeypatch):
    with pytest.raises(D4LError, match="needs the plain quadratic loss"):
        learned(monkeypatch, problem, "prox-pda")
