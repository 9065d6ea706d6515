import numpy as np
import pytest

from d4l_net.apps.demo import demo_photograph
from d4l_net.data.pictures.patches import extract_patches
from d4l_net.topology.spec import BUILTIN
from tests.methods import pooled
from tests.support import ROOT, cli, planted, simulate

SAMPLES, ATOMS = planted(700, features=16, atoms=10)


def patches_of_camera(count):
    patches = extract_patches(demo_photograph()[0], 4, 4).astype(float)
    patches -= patches.mean(axis=1, keepdims=True)
    patches = np.random.default_rng(0).permutation(patches[patches.any(axis=1)])[:count]
    return patches / np.linalg.norm(patches, axis=1, keepdims=True)


def assert_as_good_as_pooling(shards, truth=ATOMS, **options):
    """The centralised solver starts from the planted atoms.

    `fast` may end lower, since under --l2 a twin of a common atom can be worth more than a rare atom. So its
    figure is also checked against an independent evaluation of its model.
    """
    record, samples = simulate(shards, atoms=len(truth), **options).journal, np.vstack(shards)
    weights, atoms = (record.model.parameters.l1, record.model.parameters.l2), record.model.components
    true = pooled.objective(samples, atoms, pooled.best_codes(samples, atoms, *weights), *weights)
    assert record.summary["ending"] == "converged"
    assert record.summary["objective"] == pytest.approx(true, rel=1e-4)
    assert np.linalg.norm(atoms, axis=1).max() < 1 + 1e-6
    assert true < 1.005 * pooled.solve(samples, truth, *weights, iterations=40)
    assert record.summary["consensus_error"] < 1e-5
    return record


@pytest.mark.parametrize("topology", BUILTIN)
def test_needs_no_tuning_on_any_topology(topology):
    assert_as_good_as_pooling(np.array_split(SAMPLES, 9), topology=topology)


@pytest.mark.parametrize("agents", [1, 2, 3, 7])
def test_needs_no_tuning_for_any_number_of_agents(agents):
    assert_as_good_as_pooling(np.array_split(SAMPLES, agents))


@pytest.mark.parametrize("scale", [1e-4, 255])
def test_needs_no_tuning_at_any_scale(scale):
    assert_as_good_as_pooling(np.array_split(scale * SAMPLES, 4))


@pytest.mark.parametrize("topology", ["exponential", "ring", "star"])
def test_shards_may_each_hold_another_kind_of_sample(topology):
    random = np.random.default_rng(3)
    shards = [
        (random.standard_normal((size, 2)) * np.eye(2)[random.integers(2, size=size)]) @ pair
        + 0.02 * random.standard_normal((size, 16))
        for size, pair in zip([400, 40, 150, 90, 200], np.split(ATOMS, 5), strict=True)
    ]
    assert_as_good_as_pooling(shards, topology=topology)


def test_a_long_one_way_ring_converges():
    assert_as_good_as_pooling(np.array_split(SAMPLES, 25), topology="ring", arguments={"pooled": True})


@pytest.mark.parametrize("seed", range(6))
def test_recovers_an_overcomplete_planted_dictionary(seed):
    samples, atoms = planted(1500, features=20, atoms=30, nonzeros=3, seed=seed)
    learned = simulate(
        np.array_split(samples, 3), atoms=30, l1=0.1, l2=0.0, seed=seed
    ).journal.model.components
    assert np.abs(atoms @ learned.T).max(axis=1).min() > 0.99


def test_four_atoms_a_feature_with_little_ridge_settle():
    samples, l2 = patches_of_camera(600), 0.002
    record = simulate(np.array_split(samples, 2), atoms=64, l1=0.15, l2=l2).journal
    atoms = record.model.components.astype(float)
    true = pooled.objective(samples, atoms, pooled.best_codes(samples, atoms, 0.15, l2), 0.15, l2)
    assert record.summary["ending"] == "converged"
    assert record.summary["steps"] < 400
    assert record.summary["objective"] == pytest.approx(true, rel=1e-3)
    assert min(row["objective"] for row in record.history[:-1]) == pytest.approx(true, rel=1e-3)


def test_with_hundreds_of_atoms_every_sample_counts_once_in_a_step():
    """Such a step takes several blocks at once, and here the last of them is cut short."""
    samples = patches_of_camera(1500)
    history = simulate([samples], atoms=256, l1=0.15, l2=0.0, steps=6).journal.history
    assert history[-2]["objective"] == pytest.approx(history[-1]["objective"], rel=1e-2)


def test_the_live_objective_of_a_close_fit_is_not_lost_in_rounding():
    samples = 100 + planted(200, features=4, atoms=4)[0]
    history = simulate([samples], atoms=12, l1=0.001, l2=0.0001, steps=5).journal.history
    exact = simulate([samples], atoms=12, l1=0.001, l2=0.0001, steps=5, dtype="float64").journal.history
    for single, double in zip(history[:5], exact, strict=False):
        assert single["objective"] == pytest.approx(double["objective"], rel=1e-4)


def test_learns_under_a_penalty_that_no_random_atom_overcomes():
    samples, atoms = planted(800, features=200, atoms=6)
    assert_as_good_as_pooling(np.array_split(samples, 2), atoms, l1=0.6, l2=0.0)


def test_a_large_sorted_shard_is_sampled_without_bias():
    samples, atoms = planted(30_000, features=12, atoms=6, nonzeros=1)
    samples = samples[np.abs(samples @ atoms.T).argmax(axis=1).argsort()]
    record = assert_as_good_as_pooling(np.array_split(samples, 2), atoms)
    # Had it started on the first rows, the early estimates would describe only two of the six atoms.
    settled = min(row["objective"] for row in record.history[:25])  # trials raise it for a while
    assert settled == pytest.approx(record.summary["objective"], rel=0.05)


@pytest.mark.parametrize("steps", [1, 2, 9, 70])
def test_takes_exactly_the_steps_asked_for_and_reports_the_true_objective(steps):
    record = simulate(np.array_split(SAMPLES, 3), atoms=10, l1=0.2, l2=0.1, steps=steps).journal
    atoms = record.model.components.astype(float)
    true = pooled.objective(SAMPLES, atoms, pooled.best_codes(SAMPLES, atoms, 0.2, 0.1), 0.2, 0.1)
    assert record.summary["steps"] == steps
    assert record.summary["objective"] == pytest.approx(true, rel=1e-5)
    assert [row["estimated"] for row in record.history] == [True] * (len(record.history) - 1) + [False]


@pytest.mark.parametrize("problem", ["elastic-net", "nnsc", "spca"])
@pytest.mark.parametrize("method", ["fast", "linearized", "plain"])
@pytest.mark.parametrize(
    "shards",
    [
        [SAMPLES[:50] * (np.arange(50) % 2)[:, None], SAMPLES[50:90]],
        np.array_split(SAMPLES[:80] * (np.arange(16) != 3), 2),
        [SAMPLES[:40], np.zeros((30, 16))],
        [np.zeros((3, 16)), np.zeros((2, 16))],
        [SAMPLES[:2], SAMPLES[2:3]],
        [SAMPLES[:9, :1], SAMPLES[9:20, :1]],
    ],
    ids=["zero rows", "zero feature", "zero shard", "all zero", "more atoms than samples", "one feature"],
)
def test_degenerate_data_stays_finite(shards, method, problem):
    steps = None if method == "fast" else 20
    job = simulate(shards, atoms=12, method=method, problem=problem, normalize=True, steps=steps)
    assert job.journal.summary["ending"] != "limit"
    assert np.isfinite([job.journal.summary[name] for name in ("objective", "stationarity")]).all()
    assert all(
        np.isfinite(site.codes).all() and np.isfinite(site.model.dictionary).all()
        for site in job.sites.values()
    )


def test_an_l1_that_zeroes_every_code_gets_a_range_that_works():
    summary = simulate([SAMPLES], atoms=10, l1=50.0).journal.summary
    assert summary["unused_atoms"] == 10
    low, high = map(float, summary["warnings"][0].partition("between ")[2].split(" and "))
    for l1 in (low, high):
        assert simulate([SAMPLES], atoms=10, l1=l1).journal.summary["unused_atoms"] == 0


def test_duplicate_atoms_are_reported():
    samples = planted(200, atoms=2, nonzeros=1, noise=0)[0]
    summary = simulate([samples], atoms=5, l1=0.2, l2=1.0).journal.summary
    assert summary["duplicate_atoms"] == 3
    assert "repeat another" in summary["warnings"][0]


@pytest.mark.parametrize(("steps", "target", "rounds"), [(8, 169.8, 75), (80, 163.0, 400)])
def test_faces_on_n4(real_data, steps, target, rounds):
    faces = np.load(real_data / "cbcl_faces.npy").astype(float)
    options = {"problem": "nnsc", "atoms": 49, "l1": 1 / 19, "l2": 1 / 19, "normalize": True, "steps": steps}
    record = simulate(np.array_split(faces, 10), topology=ROOT / "topologies/n4.toml", **options).journal
    assert record.summary["objective"] < target
    assert record.summary["rounds"] <= rounds
    faces /= np.linalg.norm(faces, axis=1, keepdims=True)
    atoms = record.model.components.astype(float)
    codes = pooled.best_nonnegative_codes(faces, atoms, 1 / 19, 1 / 19)
    assert record.summary["objective"] == pytest.approx(
        pooled.objective(faces, atoms, codes, 1 / 19, 1 / 19), rel=1e-5
    )


def test_the_grenoble_radio_trace_is_as_good_as_a_complete_graph(real_data, tmp_path):
    trace = tmp_path / "radio.csv"
    cli("d4l", "topology", "import", real_data / "grenoble.k7.gz", "--stop", "5h", "--out", trace)
    for topology in (trace, "complete"):
        assert_as_good_as_pooling(np.array_split(SAMPLES, 50), topology=topology, arguments={"pooled": True})
