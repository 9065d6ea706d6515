"""Default weights fit real tables about as well as scikit-learn does on the pooled one."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.datasets import load_iris, load_wine

from benchmarks import tables
from d4l_net.shards.preparation import Preparation
from tests.support import planted, simulate

WINE, CULTIVAR = load_wine(return_X_y=True)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("part", "table"),
    [
        ("raw", "iris"),
        ("standardized", "wine"),
        ("nnsc", "iris"),
        ("spca", "wine"),
        ("gaps", "diabetes"),
    ],
)
def test_a_row_of_the_benchmark(part, table):
    load, atoms, sites = tables.TABLES[table]
    figures, met = tables.PARTS[part](tables.Case(load(), atoms, sites, "exact", draws=1))
    assert met, figures


def test_sites_that_hold_different_classes_get_the_pooled_scales_and_their_own_r2():
    parts = [WINE[cultivar == CULTIVAR] for cultivar in range(3)]
    journal = simulate(parts, standardize=True, atoms=5, steps=20, dtype="float64").journal
    model, summary = journal.model, journal.summary
    assert_allclose(model.means, WINE.mean(axis=0), rtol=1e-13)
    assert_allclose(model.scales, WINE.std(axis=0), rtol=1e-13)
    for samples, reported in zip([WINE, *parts], [summary, *summary["agents"]], strict=True):
        scaled = (samples - WINE.mean(axis=0)) / WINE.std(axis=0)
        assert reported["r2"] == pytest.approx(
            tables.r2(scaled, model.encode(samples) @ model.components), abs=1e-4
        )
    energies = np.square(model.encode(WINE)).sum(axis=0) * np.square(model.components).sum(axis=1)
    assert_allclose(summary["atom_shares"], energies / energies.sum(), atol=1e-4)


def test_weights_that_are_given_stay_and_the_others_follow_the_spread_not_the_level():
    def weights(samples, **given):
        return simulate([samples], atoms=2, steps=1, **given).journal.model.parameters

    iris = load_iris().data
    assert weights(iris + 10).l1 == pytest.approx(weights(iris).l1, rel=1e-4)
    assert weights(7 * iris).l1 == pytest.approx(7 * weights(iris).l1, rel=1e-4)
    assert 0 < weights(iris).l2 <= 0.002
    assert (weights(iris, l1=0.3, l2=0.0).l1, weights(iris, l1=0.3, l2=0.0).l2) == (0.3, 0.0)


@pytest.mark.parametrize(("wanted", "least_r2"), [(1, 0.22), (3.3, 0.5), (11, 0.64)])
def test_any_number_of_loadings_leaves_every_atom_in_use(wanted, least_r2):
    """Three columns by themselves explain 3/13, and PCA 0.665."""
    options = {"standardize": True, "problem": "spca", "atoms": 3, "atom_nonzeros": wanted}
    journal = simulate(np.array_split(WINE, 3), **options).journal
    assert np.count_nonzero(journal.model.components) == pytest.approx(3 * wanted, rel=0.1)
    assert journal.summary["warnings"] == [] and journal.summary["r2"] > least_r2


def test_sparse_pca_of_a_wide_table_is_sparse_by_default_and_keeps_its_atoms():
    random = np.random.default_rng(0)
    atoms = random.standard_normal((3, 2000)) * (random.random((3, 2000)) < 0.3)
    samples = random.standard_normal((40, 3)) @ atoms + 0.5 * random.standard_normal((40, 2000))
    journal = simulate(np.array_split(samples, 2), problem="spca", atoms=3, steps=60).journal
    assert journal.summary["warnings"] == [] and np.mean(journal.model.components == 0) > 0.25


def test_more_atoms_than_columns_stop_by_themselves():
    summary = simulate(np.array_split(load_iris().data, 2), standardize=True, atoms=12).journal.summary
    assert summary["ending"] == "converged" and summary["r2"] > 0.95


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("level", [0.1, -1 / 3, 1e-20 / 7, 1e9 / 7])
@pytest.mark.parametrize("width", [3, 12, 1000])
def test_a_flat_row_is_zero_once_centred_and_normalized(dtype, level, width):
    rows = np.full((3, width), level, dtype)
    rows[1, 0], rows[2, 0] = np.nan, level * 1.001
    prepared, _ = Preparation(center=True, normalize=True).apply(rows, dtype)
    assert not np.nan_to_num(prepared[:2]).any()
    assert np.linalg.norm(prepared[2]) == pytest.approx(1)


def test_a_flat_column_is_zero_once_standardized():
    samples = np.column_stack([WINE[:, :3], np.full(len(WINE), 0.1)])
    model = simulate(np.array_split(samples, 3), standardize=True, atoms=2, steps=5).journal.model
    assert np.abs(model.prepared(samples)[:, 3]).max() < 1e-15


@pytest.mark.parametrize("dtype", [int, bool, np.uint8, np.float16])
def test_whole_numbers_are_coded_and_decoded_as_floats(dtype):
    model = simulate([planted(60, features=4, atoms=4)[0]], steps=5, dtype="float64").journal.model
    whole, exact = np.eye(4, dtype=dtype), np.eye(4)
    assert_allclose(model.decode(whole), model.components)
    for method in (model.encode, model.reconstruct, model.errors, model.objective):
        assert_allclose(method(whole), method(exact))
    assert_allclose(model.decode(whole.tolist()), model.components)
