"""Every loss against finite differences of its own value: gradients, curvatures and Lipschitz constants."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from d4l_net.problems.losses import Batch, Degraded, Huber, Quadratic, apply_curvature
from d4l_net.problems.supervised import Supervised

SAMPLES, ATOMS, FEATURES, RANK = 5, 3, 4, 1


def degraded(inner, gain):
    return lambda random: Degraded(inner, RANK, gain * random.standard_normal((FEATURES, FEATURES)))


LOSSES = {
    "quadratic": lambda random: Quadratic(),
    "huber": lambda random: Huber(random.uniform(0.2, 3)),
    "strong H": degraded(Quadratic(), 2.0),
    "weak H": degraded(Quadratic(), 0.1),
    "H and huber": degraded(Huber(2.0), 0.5),
    "the paper's supervised": lambda random: Supervised(),
    "supervised": lambda random: Supervised(*random.uniform(0.2, 4, 3).tolist()),
}


@pytest.fixture(params=LOSSES)
def cases(request):
    """Small codes put the logistic loss where it bends most; large ones put Huber where it is straight."""
    drawn = []
    for seed, size in enumerate([0.01, 0.1, 0.3, 1, 1, 3]):
        random = np.random.default_rng(seed)
        loss = LOSSES[request.param](random)
        batch = Batch(random.standard_normal((SAMPLES, FEATURES)), random.choice([-1.0, 1.0], SAMPLES))
        dictionary = random.standard_normal((ATOMS, FEATURES * loss.groups))
        drawn.append((loss, dictionary, size * random.standard_normal((SAMPLES, ATOMS)), batch))
    return drawn


def derivative(function, point, step=1e-6):
    """Central differences, one row for each entry of `point`."""
    nudges = step * np.eye(point.size).reshape(-1, *point.shape)
    return np.array([np.ravel(function(point + e) - function(point - e)) / (2 * step) for e in nudges])


def code_hessian(loss, dictionary, codes, batch):
    return derivative(lambda x: loss.code_gradient(dictionary, x, batch), codes)


def dominates(bound, hessian):
    return np.linalg.eigvalsh(bound - (hessian + hessian.T) / 2)[0] >= -1e-6 * np.abs(bound).max()


def check_gradients(loss, dictionary, codes, batch):
    in_codes = derivative(lambda x: loss.value(dictionary, x, batch), codes)
    in_dictionary = derivative(lambda d: loss.value(d, codes, batch), dictionary)
    assert_allclose(loss.code_gradient(dictionary, codes, batch).ravel(), in_codes[:, 0], 1e-5, 1e-5)
    assert_allclose(
        loss.dictionary_gradient(dictionary, codes, batch).ravel(), in_dictionary[:, 0], 1e-5, 1e-5
    )


def test_gradients_agree_with_finite_differences(cases):
    for case in cases:
        check_gradients(*case)


def test_code_curvature_and_lipschitz_constants_bound_the_hessian(cases):
    for loss, dictionary, codes, batch in cases:
        hessian = code_hessian(loss, dictionary, codes, batch)
        assert dominates(np.kron(np.eye(SAMPLES), loss.code_curvature(dictionary, batch)), hessian)
        assert np.linalg.eigvalsh(hessian)[0] > -1e-6  # convex
        lipschitz = loss.code_lipschitz(dictionary, batch)
        assert np.linalg.norm(hessian, 2) <= lipschitz * (1 + 1e-6)
        assert lipschitz <= loss.lipschitz_bound(np.sum(dictionary**2), batch)


def dictionary_hessian_and_bound(loss, dictionary, codes, batch):
    curvature = loss.dictionary_curvature(codes, batch)
    hessian = derivative(lambda d: loss.dictionary_gradient(d, codes, batch), dictionary)
    return hessian, derivative(lambda d: apply_curvature(curvature, d), dictionary)


def test_dictionary_curvature_bounds_the_hessian(cases):
    for case in cases:
        hessian, bound = dictionary_hessian_and_bound(*case)
        assert dominates(bound, hessian)


def test_the_quadratic_model_touches_the_loss_and_lies_above_it(cases):
    random = np.random.default_rng(0)
    for loss, dictionary, codes, batch in cases:
        model = loss.quadratic_model(dictionary, codes, batch)
        slope = apply_curvature(model.curvature, dictionary) - model.linear
        assert model.value == pytest.approx(loss.value(dictionary, codes, batch))
        assert_allclose(slope, loss.dictionary_gradient(dictionary, codes, batch), atol=1e-9)
        for size in (0.01, 1, 10):
            move = size * random.standard_normal(dictionary.shape)
            above = model.value + np.vdot(move, slope + apply_curvature(model.curvature, move) / 2)
            assert loss.value(dictionary + move, codes, batch) <= above * (1 + 1e-12)


def test_float32_stays_float32(cases):
    loss, dictionary, codes, batch = cases[0]
    single = Batch(batch.samples.astype("f4"), batch.labels.astype("f4"))
    for gradient in (loss.code_gradient, loss.dictionary_gradient):
        assert gradient(dictionary.astype("f4"), codes.astype("f4"), single).dtype == np.float32


def test_the_low_rank_constant_is_that_of_the_block_matrix_and_not_the_papers_product():
    """The product P H Q exists only if P is square, and even then it bounds nothing."""
    random = np.random.default_rng(0)
    p, h = random.standard_normal((2, FEATURES, FEATURES))  # the paper's shapes: atoms are columns
    q = 0.1 * random.standard_normal((FEATURES, ATOMS))
    loss, dictionary = Degraded(Quadratic(), FEATURES, h), np.hstack([p, q]).T
    batch = Batch(random.standard_normal((1, FEATURES)))
    true = np.linalg.norm(code_hessian(loss, dictionary, np.zeros((1, len(dictionary))), batch), 2)
    assert true == pytest.approx(np.linalg.norm(np.hstack([p, h @ q]), 2) ** 2)
    assert true == pytest.approx(loss.code_lipschitz(dictionary, batch))
    assert np.linalg.norm(p @ h @ q, 2) ** 2 < true / 2


def test_the_supervised_constant_is_the_papers_at_the_worst_sample():
    random = np.random.default_rng(0)
    atoms, classifier = random.standard_normal((2, ATOMS, FEATURES))
    samples = random.standard_normal((SAMPLES, FEATURES))
    samples[0] /= 100
    batch, dictionary = Batch(samples, np.ones(SAMPLES)), np.hstack([0.1 * atoms, classifier])
    printed = np.sum((samples @ classifier.T) ** 2, axis=1) / 4 + np.linalg.norm(0.1 * atoms, 2) ** 2
    true = np.linalg.norm(code_hessian(Supervised(), dictionary, np.zeros((SAMPLES, ATOMS)), batch), 2)
    assert Supervised().code_lipschitz(dictionary, batch) == pytest.approx(printed.max())
    assert printed[0] < 0.9 * printed.max() < true <= printed.max() * (1 + 1e-6)


def test_values_are_the_documented_formulas():
    random = np.random.default_rng(1)
    atoms, classifier = random.standard_normal((2, ATOMS, FEATURES))
    samples, codes = random.standard_normal((SAMPLES, FEATURES)), random.standard_normal((SAMPLES, ATOMS))
    batch = Batch(samples, random.choice([-1.0, 1.0], SAMPLES))
    residual = samples - codes @ atoms
    huber = 0.25 * (np.sqrt(1 + (residual / 0.5) ** 2) - 1)
    assert Huber(0.5).value(atoms, codes, batch) == pytest.approx(huber.sum())
    margins = np.array([3 * x @ classifier @ (s + 0.7) for x, s in zip(codes, samples, strict=True)])
    expected = np.sum(residual**2) / 2 + 2 * np.log1p(np.exp(-batch.labels * margins)).sum()
    loss = Supervised(weight=2, offset=0.7, gain=3)
    assert loss.value(np.hstack([atoms, classifier]), codes, batch) == pytest.approx(expected)


def test_a_huge_margin_does_not_overflow():
    batch = Batch(np.full((2, 1), 100, "f4"), np.array([1, -1], "f4"))
    dictionary, codes = np.ones((1, 2), "f4"), np.full((2, 1), 100, "f4")
    with np.errstate(over="raise", invalid="raise"):
        assert Supervised().value(dictionary, codes, batch) == 1e4
        assert Supervised().code_gradient(dictionary, codes, batch).tolist() == [[0], [100]]
