"""The coders, against the conditions for a minimum."""

from importlib.util import find_spec

import numpy as np
import pytest

from d4l_net.methods.coding import kernel, make_coder, solve_codes
from d4l_net.problems.constraints import NonNegative, Unconstrained
from d4l_net.problems.losses import Batch, Huber, Quadratic
from d4l_net.problems.penalties import ElasticNet
from d4l_net.problems.problem import Problem, Regulariser
from tests.support import planted

needs_numba = pytest.mark.skipif(find_spec("numba") is None, reason="needs the extra jit")
SAMPLES, ATOMS = planted(40, features=12, atoms=48, nonzeros=3, noise=0.05)
NOISE = np.random.default_rng(1).standard_normal(ATOMS.shape)

#: samples, atoms, λ, μ, and whether the codes are non-negative
CORNERS = {
    "many atoms": (SAMPLES, ATOMS, 0.1, 0.0, False),
    "few atoms": (SAMPLES, ATOMS[:5], 0.1, 0.002, False),
    "tiny λ": (SAMPLES, ATOMS, 1e-3, 0.0, False),
    "tiny λ on few atoms": (SAMPLES, np.vstack([ATOMS[:11], ATOMS[:4].sum(axis=0) / 2]), 1e-4, 0.0, False),
    "huge λ": (SAMPLES, ATOMS, 1.2, 0.0, False),
    "a real ridge": (SAMPLES, ATOMS[:24], 0.1, 0.03, False),
    "a real ridge on few atoms": (SAMPLES, ATOMS[:16], 0.1, 0.03, False),
    "no λ": (SAMPLES, ATOMS, 0.0, 0.01, False),
    "dense codes": (SAMPLES, ATOMS, 0.01, 0.5, False),
    "non-negative": (SAMPLES, ATOMS, 0.1, 0.002, True),
    "non-negative without λ": (np.abs(SAMPLES), np.abs(ATOMS), 0.0, 0.002, True),
    "atoms nearly alike": (SAMPLES, np.repeat(ATOMS[:12], 4, axis=0) + 0.01 * NOISE, 0.1, 0.0, False),
    "repeated and zero atoms": (SAMPLES, np.vstack([ATOMS[:4], ATOMS[:4], 0 * ATOMS[:2]]), 0.1, 0.0, False),
    "atoms of unlike lengths": (SAMPLES, ATOMS * np.geomspace(0.1, 3, 48)[:, None], 0.1, 0.0, False),
    "samples of unlike norms": (SAMPLES * np.geomspace(0.01, 30, 40)[:, None], ATOMS, 0.1, 0.0, False),
    "zero samples": (SAMPLES * (np.arange(40) % 2)[:, None], ATOMS, 0.1, 0.0, False),
    "small units": (1e-9 * SAMPLES, ATOMS, 1e-10, 0.0, False),
    "large units": (1e9 * SAMPLES, ATOMS, 1e8, 0.0, False),
}


@pytest.fixture(params=["numpy", pytest.param("jit", marks=needs_numba)])
def either_kernel(request, monkeypatch):
    monkeypatch.setattr(kernel, "_chosen", request.param)


def lasso(l1, l2, nonnegative=False, loss=None):
    constraint = NonNegative() if nonnegative else Unconstrained()
    return Problem(loss or Quadratic(), Regulariser(ElasticNet(l1, l2), constraint))


def violation(codes, samples, atoms, l1, l2, nonnegative):
    """How far each sample's code is from the conditions for a minimum, as a share of the sample's norm."""
    slope = (samples - codes @ atoms) @ atoms.T - l2 * codes
    at_zero = np.maximum((slope if nonnegative else np.abs(slope)) - l1, 0)
    worst = np.where(codes != 0, np.abs(slope - l1 * np.sign(codes)), at_zero).max(axis=1)
    return worst / np.maximum(np.linalg.norm(samples, axis=1), 1e-300)


@pytest.mark.parametrize(("dtype", "bound"), [(np.float32, 1e-3), (np.float64, 1e-5)])
@pytest.mark.parametrize("corner", CORNERS)
def test_codes_are_minimal_from_any_warm_start(either_kernel, corner, dtype, bound):
    samples, atoms, l1, l2, nonnegative = CORNERS[corner]
    codes = np.random.default_rng(0).standard_normal((len(samples), len(atoms))) * np.abs(samples).mean()
    codes[::3] = 0
    codes = codes.astype(dtype)
    solve_codes(lasso(l1, l2, nonnegative), atoms.astype(dtype), Batch(samples.astype(dtype)), codes)
    assert violation(codes, *CORNERS[corner]).max() < bound
    assert not nonnegative or codes.min() >= 0


def test_relief_lowers_the_penalty_of_single_atoms(either_kernel):
    relief = np.where(np.arange(len(ATOMS)) < 5, 0.1, 1.0)
    coder = make_coder(lasso(0.2, 0.0), ATOMS, Batch(SAMPLES), relief)
    codes = coder.solve(np.zeros((len(SAMPLES), len(ATOMS))), Batch(SAMPLES), 1e-6)
    assert violation(codes, SAMPLES, ATOMS, 0.2 * relief, 0.0, False).max() < 1e-5


@pytest.mark.parametrize("l2", [0.0, np.linspace(0, 0.002, len(ATOMS))], ids=["no ridge", "unlike ridges"])
def test_a_step_keeps_up_with_a_moving_dictionary(either_kernel, l2):
    problem, batch, random = lasso(0.1, l2), Batch(SAMPLES), np.random.default_rng(0)
    atoms, excess = ATOMS.copy(), {}
    states = {fixed: np.zeros((len(SAMPLES), len(ATOMS))) for fixed in (False, True)}
    for _ in range(12):
        atoms += 0.02 * random.standard_normal(atoms.shape)
        best = np.zeros_like(states[True])
        solve_codes(problem, atoms, batch, best, 1e-4)
        for fixed, state in states.items():
            codes = make_coder(problem, atoms, batch, fixed=fixed).improve(state, batch, 2)
            reached, least = (problem.local_objective(atoms, c, batch) for c in (codes, best))
            excess[fixed] = reached / least - 1
    assert excess[False] < min(5e-3, excess[True] / 4)


@pytest.mark.parametrize(
    ("problem", "atoms"),
    [
        (lasso(0.1, 0.1), ATOMS[:8]),
        (lasso(0.1, 0.0), ATOMS),
        (lasso(0.1, 0.002), ATOMS[:8]),
        (lasso(0.1, 0.002, nonnegative=True), ATOMS),
        (lasso(0.1, np.linspace(0, 0.1, len(ATOMS))), ATOMS),
        (lasso(0.1, 0.1, loss=Huber(0.1)), ATOMS[:8]),
    ],
    ids=["ridge", "lasso", "few atoms", "non-negative", "unlike ridges", "huber"],
)
def test_a_fixed_coder_gives_a_sample_the_same_code_in_any_company(either_kernel, problem, atoms):
    """Differential privacy rests on it."""
    start = np.random.default_rng(0).standard_normal((len(SAMPLES), len(atoms)))

    def first_row(others):
        state, batch = start.copy(), Batch(np.vstack([SAMPLES[:1], others]))
        codes = make_coder(problem, atoms, batch, fixed=True).improve(state, batch, 8)
        return np.concatenate([codes[0], state[0]])

    usual = first_row(SAMPLES[1:])
    assert usual[: len(atoms)].any()
    for others in (0 * SAMPLES[1:], 100 * SAMPLES[:0:-1]):
        np.testing.assert_array_equal(first_row(others), usual)
