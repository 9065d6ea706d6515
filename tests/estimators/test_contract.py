"""scikit-learn's conventions."""

import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.datasets import load_wine
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import d4l_net
from d4l_net import DecentralizedDictionaryLearning, estimators
from tests.support import ENVIRONMENT, PATIENCE, planted

pytestmark = pytest.mark.filterwarnings("ignore:.* atoms (are unused|repeat another)")
SAMPLES = planted(120, features=6, atoms=4)[0]


def quick(**parameters):
    return DecentralizedDictionaryLearning(4, **{"n_agents": 2, "n_steps": 5, "random_state": 0} | parameters)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", estimators.__all__)
def test_check_estimator_passes_with_no_expected_failure(name):
    results = check_estimator(getattr(d4l_net, name)(2, n_agents=2, n_steps=4))
    assert sum(result["status"] == "passed" for result in results) > 40


def test_a_grid_search_over_a_pipeline_rejects_an_alpha_that_zeroes_every_code():
    samples, cultivar = load_wine(return_X_y=True, as_frame=True)
    pipeline = make_pipeline(StandardScaler(), quick(), LogisticRegression())
    grid = {"decentralizeddictionarylearning__alpha": np.array([100, 0.1])}
    grid["decentralizeddictionarylearning__n_components"] = np.array([5])
    with pytest.warns(UserWarning, match="every code is zero.*try alpha between"):
        search = GridSearchCV(pipeline, grid, cv=2).fit(samples, cultivar)
    assert search.best_estimator_[1].alpha_ == 0.1 and search.best_score_ > 0.9
    assert_array_equal(pickle.loads(pickle.dumps(search)).predict(samples), search.predict(samples))


def test_data_frames_keep_their_names_and_may_not_be_mixed_up(tmp_path):
    frame = pd.DataFrame(SAMPLES, columns=list("abcdef"), index=range(7, 127))
    fitted = quick().set_output(transform="pandas").fit(frame)
    codes = fitted.transform(frame)
    assert codes.index.equals(frame.index) and codes.columns[3] == "decentralizeddictionarylearning3"
    fitted.save(tmp_path / "model.npz")
    with pytest.raises(ValueError, match="same order"):
        DecentralizedDictionaryLearning.load(tmp_path / "model.npz").transform(frame[list("fedcba")])


def test_data_frames_are_matched_by_name_between_shards_and_by_the_model():
    frame = pd.DataFrame(SAMPLES, columns=list("abcdef"))
    first, *others = frame[:40], frame[40:80], frame[80:]
    plain, mixed = (quick().fit_shards([one, *others]) for one in (first, first[list("fedcba")]))
    assert list(mixed.feature_names_in_) == list("abcdef")
    assert_allclose(mixed.components_, plain.components_, atol=1e-12)
    with pytest.raises(ValueError, match=r"^shard 0: .* lacks column 'a' and has the extra column 'z'"):
        quick().fit_shards([first.rename(columns={"a": "z"}), *others])
    model, shuffled = plain.model_, frame[list("cafebd")].assign(note="text")
    assert_array_equal(model.encode(shuffled), model.encode(SAMPLES))
    assert_array_equal(model.reconstruct(shuffled), model.reconstruct(SAMPLES))
    with pytest.raises(ValueError, match="lack the model's column 'b'"):
        model.encode(shuffled.drop(columns="b"))


@pytest.mark.parametrize(("given", "kept"), [("f4", "f4"), ("f8", "f8"), ("i2", "f8")])
def test_precision_follows_the_data(given, kept):
    samples = (10 * SAMPLES).astype(given)
    fitted = quick().fit(samples)
    codes = fitted.transform(samples)
    assert fitted.components_.dtype == codes.dtype == fitted.inverse_transform(codes).dtype == kept


def test_random_state_may_be_a_seed_a_generator_or_none():
    def atoms(random_state):
        return quick(random_state=random_state, n_steps=1).fit(SAMPLES).components_

    shared = np.random.RandomState(0)
    first, second = atoms(shared), atoms(shared)
    assert_array_equal(atoms(np.random.RandomState(0)), first)
    assert_array_equal(atoms(np.int64(3)), atoms(3))
    for one, other in [(first, second), (atoms(3), atoms(4)), (atoms(None), atoms(None))]:
        assert not np.allclose(one, other)


def test_the_callers_arrays_are_never_written_to():
    samples, start = SAMPLES.copy(), 3 * SAMPLES[:4]
    samples.flags.writeable = start.flags.writeable = False
    fitted = quick(dict_init=start, options={"center": True, "normalize": True}).fit(samples)
    assert_allclose(fitted.transform(samples), fitted.transform(5 * samples + 1), atol=1e-8)
    assert_array_equal(samples, SAMPLES)


def python(code, folder):
    settings = {"capture_output": True, "text": True, "cwd": folder, "env": ENVIRONMENT, "timeout": PATIENCE}
    return subprocess.run([sys.executable, "-c", code], **settings)


def test_fitting_warns_but_prints_nothing_and_leaves_no_file(tmp_path):
    """In a process of its own, because pytest's log handlers would hide what logging prints."""
    code = """
import warnings, numpy, d4l_net
with warnings.catch_warnings(record=True) as caught:
    d4l_net.DecentralizedDictionaryLearning(alpha=99, n_steps=2).fit(numpy.eye(4))
assert ["every code is zero" in str(w.message) and w.filename for w in caught] == ["<string>"], caught
"""
    done = python(code, tmp_path)
    assert (done.returncode, done.stdout, done.stderr, list(tmp_path.iterdir())) == (0, "", "", [])


def test_only_the_estimators_need_scikit_learn(tmp_path):
    quick().fit(SAMPLES).save(tmp_path / "model.npz")
    code = """
import sys
import d4l_net.cli.agent, d4l_net.runtime.agent_daemon
from d4l_net import *
model = load_model("model.npz")
assert isinstance(model, Model) and model.encode([[1, 2, 3, 4, 5, 6]]).shape == (1, 4)
assert "sklearn" not in sys.modules
sys.modules["sklearn"] = None  # as if it were not installed
from d4l_net import DecentralizedDictionaryLearning
"""
    last = python(code, tmp_path).stderr.splitlines()[-1]
    assert last.startswith("ImportError") and "'sklearn' extra" in last and "pip install" in last
