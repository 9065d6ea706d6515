"""The supervised, low-rank and Huber problems learn what they should, with no tuning and at any scale."""

import numpy as np
import pytest
from sklearn.datasets import load_breast_cancer
from sklearn.linear_model import LogisticRegression

from d4l_net.errors import D4LError
from d4l_net.job import Job
from tests.support import planted, simulate

SCALES = [1e-4, 1, 255]
FEATURES = 40
BLUR = 0.6 * np.eye(FEATURES) + 0.3 * np.roll(np.eye(FEATURES), 1, axis=1)  # not symmetric


def learn(samples, labels=None, **options):
    labels = None if labels is None else np.array_split(labels, 2)
    return simulate(np.array_split(samples, 2), labels=labels, **options).journal


def error(found, truth):
    return np.linalg.norm(found - truth) / np.linalg.norm(truth)


def mixture(degradation=None):
    """Samples, their part of rank one, and their sparse part before the degradation."""
    sparse, _ = planted(200, FEATURES, atoms=6, noise=0)
    random = np.random.default_rng(1)
    low_rank = 0.2 * np.outer(random.standard_normal(200), random.standard_normal(FEATURES))
    seen = sparse if degradation is None else sparse @ degradation.T
    return low_rank + seen + 0.01 * random.standard_normal(sparse.shape), low_rank, sparse


def with_outliers(samples):
    random = np.random.default_rng(2)
    return samples + 3 * (random.random(samples.shape) < 0.05) * random.choice([-1, 1], samples.shape)


@pytest.fixture(scope="module")
def tumours():
    """Standardised, so the classes lie on opposite sides of the origin. Training half, then test half."""
    samples, kind = load_breast_cancer(return_X_y=True)
    samples = (samples - samples[::2].mean(axis=0)) / samples[::2].std(axis=0)
    names = np.array(["malignant", "benign"])[kind]
    return samples[::2], names[::2], samples[1::2], names[1::2]


def accuracy(model, samples, names):
    return np.mean(np.array(model.parameters.classes)[1 * (model.margins(samples, 1e-3) > 0)] == names)


@pytest.mark.parametrize("scale", SCALES)
def test_supervised_comes_near_logistic_regression(tumours, scale):
    train, known, test, hidden = tumours
    model = learn(scale * train, known, problem="supervised", atoms=10).model
    reference = LogisticRegression().fit(train, known).score(test, hidden)
    assert accuracy(model, scale * test, hidden) > reference - 0.04


def test_the_papers_classifier_cannot_tell_a_sample_from_its_negative(tumours):
    train, known, test, _ = tumours
    model = learn(train, known, problem="supervised", atoms=10, classifier_offset=0.0, steps=10).model
    margins = model.margins(test[:20])
    assert np.abs(margins).max() > 0.1
    np.testing.assert_allclose(model.margins(-test[:20]), margins, atol=1e-6)


@pytest.mark.parametrize("method", ["linearized", "plain"])
def test_supervised_learns_under_the_papers_methods(tumours, method):
    train, known, test, hidden = tumours
    model = learn(train / 5, known, problem="supervised", atoms=10, method=method, steps=60).model
    assert accuracy(model, test / 5, hidden) > 0.88  # the larger class is 0.61


@pytest.mark.parametrize(("scale", "gain"), [(1, None), (1e-4, 1), (1, 1), (255, 1), (1, 50), (1, 0.02)])
def test_low_rank_sparse_recovers_both_parts(scale, gain):
    degradation, gain = (None, 1) if gain is None else (gain * BLUR, gain)
    samples, low_rank, sparse = mixture(None if degradation is None else BLUR)
    model = learn(scale * samples, problem="low-rank-sparse", atoms=6, rank=1, degradation=degradation).model
    found = model.decompose(scale * samples)
    # The share of an atom that lies along P, about 1/√40, can belong to either part.
    assert error(found[0] / scale, low_rank) < 0.25
    assert error(found[1] * gain / scale, sparse) < (0.25 if degradation is None else 0.35)


@pytest.mark.parametrize("method", ["linearized", "plain"])
def test_low_rank_sparse_with_h_and_huber_fits_under_the_papers_methods(method):
    samples, _, _ = mixture(BLUR)
    options = {"atoms": 6, "rank": 1, "degradation": BLUR, "huber": 0.1}
    model = learn(
        with_outliers(samples), problem="low-rank-sparse", method=method, steps=150, **options
    ).model
    assert error(model.decode(model.encode(with_outliers(samples), 1e-2)), samples) < 0.3


@pytest.mark.parametrize("scale", SCALES)
def test_with_outliers_huber_beats_the_quadratic_loss(scale):
    samples, _, _ = mixture()
    spoiled, errors = scale * with_outliers(samples), []
    for huber in (None, 0.1 * scale):
        model = learn(spoiled, problem="low-rank-sparse", atoms=6, rank=1, huber=huber, steps=50).model
        errors.append(error(model.decode(model.encode(spoiled, 1e-2)) / scale, samples))
    assert errors[1] < 0.15 < 0.6 < errors[0]


@pytest.mark.parametrize("huber", [0.03, 0.1])
def test_default_penalties_allow_for_hubers_bounded_slope(huber):
    samples, atoms = planted(300)
    record = learn(samples, atoms=8, huber=huber, steps=60)
    assert record.summary["nonzeros_per_sample"] > 1
    assert np.abs(atoms @ record.model.components.T).max(axis=1).mean() > 0.95


def test_atoms_that_a_penalty_sets_to_zero_do_no_harm():
    record = learn(planted(100)[0], problem="low-rank-sparse", atoms=8, atom_l1=10.0)
    assert np.isfinite(record.summary["objective"])
    assert np.count_nonzero(~record.model.components.any(axis=1)) >= 2


def test_zeta_follows_a_given_l1_and_is_never_zero():
    def zeta(l1):
        return Job(problem="low-rank-sparse", l1=l1).parameters(10, 100, 400.0).zeta

    assert zeta(0.001) == 0.001
    assert zeta(0.0) == zeta(None) > 0


@pytest.mark.parametrize("option", ["label_weight", "classifier_offset", "classifier_norm", "zeta", "rank"])
def test_another_problems_option_is_refused(option):
    with pytest.raises(D4LError, match=f"--{option.replace('_', '-')} has no meaning for elastic-net"):
        Job(**{option: 1}).check()
