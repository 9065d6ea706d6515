"""A sparse matrix and its dense copy give the same results, and the sparse one is never dense as a whole."""

import tracemalloc

import numpy as np
import pytest
from scipy import sparse
from scipy.io import mmwrite

from d4l_net.estimators import (
    DecentralizedDictionaryClassifier,
    DecentralizedDictionaryLearning,
    DecentralizedNMF,
)
from d4l_net.shards.facts import ShardFacts
from d4l_net.shards.shard import Shard
from d4l_net.store.model_file import load_model
from tests.shards.conftest import word_counts
from tests.support import cli

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
FEW = {"n_agents": 2, "n_steps": 15, "random_state": 0}


@pytest.mark.parametrize(
    "settings",
    [
        {"problem": "nnsc"},
        {"problem": "nnsc", "options": {"normalize": True}},
        {"problem": "nnsc", "options": {"standardize": True, "normalize": True}},
        {"options": {"standardize": True}},
        {"options": {"center": True, "init": "samples"}},
        {"problem": "spca", "l2": None},
        {"problem": "low-rank-sparse", "options": {"rank": 1}},
        {"huber": 1.0},
        {"method": "linearized"},
        {"method": "plain", "huber": 1.0, "n_steps": 3},
        {"method": "prox-pda", "topology": "complete"},
    ],
    ids=str,
)
def test_the_model_and_its_codes_are_those_of_the_dense_copy(counts, settings):
    matrix = sparse.csr_array(counts)
    one, other = (DecentralizedDictionaryLearning(4, **FEW | settings).fit(X) for X in (matrix, counts))
    assert (matrix.toarray() == counts).all()
    np.testing.assert_allclose(one.components_, other.components_, atol=1e-8)
    for figure in ("objective", "r2", "stationarity"):
        assert one.summary_[figure] == pytest.approx(other.summary_[figure], rel=1e-5, abs=1e-8)
    assert one.summary_["warnings"] == other.summary_["warnings"]
    np.testing.assert_allclose(one.transform(matrix), other.transform(counts), atol=1e-5)
    assert one.score(matrix) == pytest.approx(other.score(counts))
    for name in ("errors", "reconstruct"):
        use = getattr(one.model_, name)
        np.testing.assert_allclose(use(sparse.coo_matrix(counts)), use(counts), atol=1e-5)


def test_so_they_are_when_learning_starts_on_a_subset():
    counts = word_counts(samples=20_000)
    one, other = (DecentralizedNMF(4, **FEW).fit(X) for X in (sparse.csc_matrix(counts), counts))
    np.testing.assert_allclose(one.components_, other.components_, atol=1e-6)


def test_a_classifier_takes_sparse_samples(counts):
    labels, matrix = counts[:, :20].sum(axis=1) > counts[:, 20:].sum(axis=1), sparse.csr_array(counts)
    one, other = (DecentralizedDictionaryClassifier(4, **FEW).fit(X, labels) for X in (matrix, counts))
    np.testing.assert_allclose(one.decision_function(matrix), other.decision_function(counts), atol=1e-5)


def test_statistics_and_findings_are_those_of_the_dense_copy(counts):
    cells = counts.copy()
    cells[:, 0], cells[:, 1] = 1e6 + cells[:, 0], np.arange(len(cells)) % 5
    cells[5, 1], cells[9, 2] = 1e5, -1
    one, other = (Shard(X, ShardFacts(*X.shape), "float64") for X in (sparse.csr_array(cells), cells))
    assert one.findings == other.findings and len(one.findings) == 2
    for name in ("counts", "means", "squares", "nonzeros", "energy"):
        np.testing.assert_allclose(getattr(one.statistics, name), getattr(other.statistics, name), rtol=1e-9)


@pytest.mark.parametrize("options", [{}, {"normalize": True, "standardize": True}, {"center": True}], ids=str)
def test_nothing_near_the_dense_size_is_allocated(options):
    matrix = sparse.random_array((8000, 4000), density=0.002, format="csr", random_state=0)
    estimator = DecentralizedNMF(3, n_agents=2, n_steps=1, random_state=0, options=options)
    tracemalloc.start()
    try:
        estimator.fit(matrix).transform(matrix)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 8 * 8000 * 4000 / 4


def test_the_commands_take_a_sparse_file_from_split_to_score(counts, tmp_path):
    mmwrite(tmp_path / "counts.mtx", sparse.coo_array(counts))
    np.save(tmp_path / "counts.npy", counts)
    cli("d4l", "split", "counts.mtx", "--agents", 2, "--sparse", "--out", "shards", cwd=tmp_path)
    job = ("--problem", "nnsc", "--atoms", 4, "--steps", 15, "--dtype", "float64", "--normalize")
    cli("d4l", "run", "shards/shard-000.npz", "shards/shard-001.npz", "--out", "run", *job, cwd=tmp_path)
    model = load_model(tmp_path / "run")
    options = {"normalize": True}
    expected = DecentralizedNMF(4, l2=None, options=options, **FEW).fit(counts)
    np.testing.assert_allclose(model.components, expected.components_, atol=1e-8)
    assert not list((tmp_path / "run").rglob("shard.*"))
    for command in ("encode", "reconstruct", "score"):
        cli("d4l", command, "run", "counts.mtx", "--out", f"{command}.npy", cwd=tmp_path)
        wanted = getattr(model, command.replace("score", "errors"))(counts)
        np.testing.assert_allclose(np.load(tmp_path / f"{command}.npy"), wanted, atol=1e-5)
