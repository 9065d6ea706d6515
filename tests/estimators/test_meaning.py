"""The estimators solve the problems that they state."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.datasets import load_wine, make_blobs
from sklearn.decomposition import DictionaryLearning
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import ElasticNet, Lasso

from d4l_net import (
    D4LError,
    DecentralizedDictionaryClassifier,
    DecentralizedDictionaryLearning,
    DecentralizedLowRankSparse,
    DecentralizedNMF,
    DecentralizedSparsePCA,
)
from tests.estimators.test_contract import SAMPLES, quick
from tests.problems.test_learning import BLUR, error, mixture
from tests.support import ROOT, planted

pytestmark = pytest.mark.filterwarnings(
    "ignore:.* (are unused|repeat another|has negative values|of the variance)"
)
QUICK = {"n_agents": 2, "n_steps": 15, "random_state": 0}


def test_alpha_gives_the_objective_of_scikit_learns_dictionary_learning():
    theirs = DictionaryLearning(4, alpha=0.1, fit_algorithm="cd", tol=1e-5, random_state=0).fit(SAMPLES)
    ours = DecentralizedDictionaryLearning(4, alpha=0.1, random_state=0).fit(SAMPLES)
    codes = ours.transform(SAMPLES)
    objective = np.sum((SAMPLES - ours.inverse_transform(codes)) ** 2) / 2 + 0.1 * np.abs(codes).sum()
    assert objective == pytest.approx(theirs.error_[-1], rel=2e-3)
    assert objective == pytest.approx(ours.history_[-1]["objective"], rel=1e-5)
    assert objective == pytest.approx(-len(SAMPLES) * ours.score(SAMPLES))


@pytest.mark.parametrize(
    ("estimator", "oracle"),
    [  # scikit-learn's regressors divide the loss by the number of features, here 6
        (DecentralizedDictionaryLearning(9, alpha=0.12), Lasso(0.02)),
        (DecentralizedDictionaryLearning(9, alpha=0.12, l2=0.36), ElasticNet(0.08, l1_ratio=0.25)),
        (DecentralizedNMF(4, alpha=0.12), Lasso(0.02, positive=True)),
        (DecentralizedSparsePCA(4, alpha=0.12, atom_alpha=1), Lasso(0.02)),
    ],
)
def test_transform_and_score_solve_the_fitted_problem(estimator, oracle):
    fitted, new = estimator.set_params(**QUICK).fit(SAMPLES[:100]), SAMPLES[100:]
    oracle.set_params(fit_intercept=False, tol=1e-12, max_iter=100_000)
    codes = oracle.fit(fitted.components_.T, new.T).coef_
    assert_allclose(fitted.transform(new), codes, atol=1e-6)
    cost = np.sum((new - codes @ fitted.components_) ** 2 / 2) + np.sum(
        0.12 * abs(codes) + fitted.l2 * codes**2 / 2
    )
    assert fitted.score(new) == pytest.approx(-cost / len(new))


def test_the_atoms_of_nmf_and_sparse_pca_have_their_form():
    assert DecentralizedNMF(4, **QUICK).fit(SAMPLES).components_.min() == 0
    assert 0.1 < np.mean(DecentralizedSparsePCA(4, atom_alpha=3, **QUICK).fit(SAMPLES).components_ == 0) < 0.9


def test_fit_is_fit_shards_on_consecutive_rows():
    sharded = quick().fit_shards(np.array_split(SAMPLES, 7))
    assert len(sharded.summary_["members"]) == 7
    assert_array_equal(quick(n_agents=7).fit(SAMPLES).components_, sharded.components_)


def test_a_topology_file_decides_the_number_of_agents():
    fitted = quick(n_agents=None, topology=ROOT / "topologies" / "n4.toml", n_steps=1).fit(SAMPLES)
    assert len(fitted.summary_["members"]) == 10


def test_daemons_give_the_simulators_model(capfd):
    simulated, real = quick().fit(SAMPLES), quick(backend="daemons").fit(SAMPLES)
    assert_allclose(real.components_, simulated.components_, atol=1e-9)
    assert [row["step"] for row in real.history_] == [row["step"] for row in simulated.history_]
    assert capfd.readouterr() == ("", "")


def test_low_rank_sparse_decomposes_and_loads_as_the_same_problem(tmp_path):
    samples, low_rank, sparse = mixture(BLUR)
    fitted = DecentralizedLowRankSparse(6, rank=1, degradation=BLUR, n_agents=2, random_state=0).fit(samples)
    parts = fitted.decompose(samples)
    assert error(parts[0], low_rank) < 0.25 and error(parts[1], sparse) < 0.35
    assert_allclose(
        parts[0] + parts[1] @ BLUR.T, fitted.inverse_transform(fitted.transform(samples)), atol=1e-4
    )
    fitted.save(tmp_path / "model.npz")
    with pytest.raises(D4LError, match="overwrite=True"):
        fitted.save(tmp_path / "model.npz")
    with pytest.raises(D4LError, match="its problem is low-rank-sparse"):
        DecentralizedNMF.load(tmp_path)
    for kind in (DecentralizedLowRankSparse, DecentralizedDictionaryLearning):
        loaded = kind.load(str(tmp_path))
        assert_array_equal(loaded.transform(samples[:9]), fitted.transform(samples[:9]))
        again = clone(loaded).set_params(n_steps=1).fit(3 * samples).model_.parameters
        assert (again.atoms, again.l1, again.l2, again.zeta) == (
            7,
            fitted.alpha_,
            0,
            fitted.model_.parameters.zeta,
        )
        assert_array_equal(again.degradation, BLUR)


@pytest.mark.parametrize(
    "classes", [(9, 10), ("9", "10"), ("0", "1"), (False, True), (-1.0, 1.0), ("b", "a")]
)
def test_the_classifier_keeps_its_classes_when_each_agent_holds_one(classes, tmp_path):
    samples, blob = make_blobs(60, centers=[[3, 0], [-3, 0]], cluster_std=0.5, shuffle=False, random_state=0)
    labels = np.array(classes)[blob]
    fitted = DecentralizedDictionaryClassifier(**QUICK).fit_shards(np.split(samples, 2), np.split(labels, 2))
    assert_array_equal(fitted.predict(samples), labels)
    fitted.save(tmp_path / "model.npz")
    predicted = DecentralizedDictionaryClassifier.load(tmp_path).predict(samples)
    assert predicted.dtype == labels.dtype
    assert_array_equal(predicted, labels)
    with pytest.raises(D4LError, match="load it with DecentralizedDictionaryClassifier"):
        DecentralizedDictionaryLearning.load(tmp_path)


def test_standardize_is_a_scaler_over_all_shards_which_the_estimator_keeps(tmp_path):
    wine = load_wine().data
    scaled = (wine - wine.mean(axis=0)) / wine.std(axis=0)
    own, piped = quick(standardize=True).fit(wine), quick().fit(scaled)
    assert_allclose(own.transform(wine), piped.transform(scaled), atol=1e-7)
    back = piped.inverse_transform(piped.transform(scaled)) * wine.std(axis=0) + wine.mean(axis=0)
    assert_allclose(own.inverse_transform(own.transform(wine)), back, rtol=1e-6)
    assert_array_equal(quick(options={"standardize": True}).fit(wine).components_, own.components_)
    own.save(tmp_path / "model.npz")
    loaded = DecentralizedDictionaryLearning.load(tmp_path)
    assert loaded.standardize
    assert_array_equal(loaded.transform(wine), own.transform(wine))


def test_atom_nonzeros_sets_how_sparse_the_components_are():
    fitted = DecentralizedSparsePCA(3, atom_nonzeros=4, standardize=True, random_state=0).fit(
        load_wine().data
    )
    assert np.count_nonzero(fitted.components_) == pytest.approx(12, abs=1) and fitted.summary_["r2"] > 0.5


def test_nan_is_a_missing_cell_in_fit_and_in_transform():
    clean = planted(200, features=20, atoms=4)[0]
    blank = np.random.default_rng(0).random(clean.shape) < 0.2
    holed = np.where(blank, np.nan, clean)
    for learned_from in (holed, clean):
        fitted = quick(n_steps=30).fit(learned_from)
        assert error(fitted.inverse_transform(fitted.transform(holed))[blank], clean[blank]) < 0.35
        assert np.isfinite(fitted.score(holed))
    with pytest.raises(D4LError, match=r"holds NaN.* leave out options\['fit_incomplete'\]"):
        quick(options={"fit_incomplete": False}).fit(holed)
    with pytest.raises(ValueError, match="NaN"):
        DecentralizedDictionaryClassifier().fit(holed, blank[:, 0])


def test_masks_change_little_and_a_site_still_hears_of_its_wild_cell():
    plain, masked = (quick(n_agents=3, masks=masks).fit(SAMPLES) for masks in (False, True))
    assert masked.summary_["masks"] and masked.summary_["topology"] == "complete"
    assert masked.summary_["r2"] == pytest.approx(plain.summary_["r2"], abs=0.02)
    spoiled = SAMPLES.copy()
    spoiled[50, 2] = 999999
    with pytest.warns(UserWarning) as caught:
        quick(n_agents=3, masks=True).fit(spoiled)
    assert any("agent 1 has a wild cell in column '3'" in str(warning.message) for warning in caught)


@pytest.mark.filterwarnings("ignore")
def test_epsilon_standardizes_by_public_scales_only():
    private = quick(standardize=True, epsilon=4, sample_norm=2.5, delta=1e-6)
    with pytest.raises(D4LError, match="give public ones with column_scales,"):
        private.fit(SAMPLES)
    fitted = private.set_params(column_scales=[[0.1] * 6, [0.5] * 6]).fit(SAMPLES)
    assert fitted.summary_["privacy"] == pytest.approx({"epsilon": 4, "delta": 1e-6})
    assert_allclose(fitted.model_.prepared(SAMPLES), (SAMPLES - 0.1) / 0.5)


def test_copies_that_disagree_and_published_samples_are_warned_about():
    with pytest.warns(ConvergenceWarning, match="take more n_steps"), pytest.warns(match="sends raw samples"):
        quick(method="linearized", n_agents=6, n_steps=1, topology="ring", options={"init": "samples"}).fit(
            SAMPLES
        )


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"alpha": -1}, "^alpha -1.0 is impossible"),
        ({"alpha": "0.1"}, "^alpha='0.1' is unfit"),
        ({"n_agents": 2.5}, "^n_agents=2.5 is unfit"),
        ({"n_agents": 121}, "^n_agents is 121"),
        ({"backend": "daemon"}, "did you mean 'daemons'"),
        ({"method": "prox-pda", "n_agents": 5}, "use topology complete"),
        ({"options": {"centre": True}}, "did you mean 'center'"),
        ({"options": {"l1": 1}}, "use the parameter alpha"),
        ({"options": {"tau_d": 0}}, r"^options\['tau_d'\] 0.0 is impossible"),
        ({"dict_init": np.eye(4)}, "^dict_init has 4 columns"),
    ],
)
def test_a_refusal_names_the_parameter(parameters, message):
    with pytest.raises(D4LError, match=message):
        quick(**parameters).fit(SAMPLES)


def test_unfit_arrays_are_refused():
    fitted = quick().fit(SAMPLES)
    for call, argument, message in [
        (quick().fit_shards, SAMPLES, "for one array, use fit"),
        (quick().fit_shards, [], "a 2-D array for each agent"),
        (fitted.inverse_transform, SAMPLES, "6 columns, not 4"),
        (fitted.model_.encode, SAMPLES[0], "one sample a row"),
        (fitted.model_.encode, SAMPLES * np.nan, "NaN"),
        (fitted.model_.decompose, SAMPLES, "no low-rank part"),
    ]:
        with pytest.raises(D4LError, match=message):
            call(argument)
