import numpy as np
import pytest

from d4l_net.job import flag
from tests.methods.algorithm1 import algorithm1, measures, project
from tests.support import planted, simulate

SAMPLES = planted(90, features=7, atoms=5)[0]
SHARDS = np.split(SAMPLES, [7, 40, 41])
EDGES = [[(0, 1), (2, 3)], [(1, 2), (1, 0)], [], [(3, 0), (3, 1)]]  # no single round is connected
START = project(np.random.default_rng(1).standard_normal((7, 5)))
OPTIONS = {"method": "linearized", "l1": 0.1, "l2": 0.05, "tau_d": 60.0, "steps": 40, "dtype": "float64"}


@pytest.fixture
def schedule(tmp_path):
    path = tmp_path / "schedule.csv"
    path.write_text("".join(f"{t},{src},{dst}\n" for t, edges in enumerate(EDGES) for src, dst in edges))
    return path


def reference(**variant):
    return algorithm1([shard.T for shard in SHARDS], START, EDGES, 40, 0.1, 0.05, 60.0, **variant)


def test_linearized_over_sockets_is_algorithm_1(cluster, schedule, tmp_path):
    np.save(tmp_path / "start.npy", START.T)
    flags = [f"{flag(name)}={value}" for name, value in OPTIONS.items()]
    coordinator = cluster.coordinator(*flags, "--topology", schedule, "--init", tmp_path / "start.npy")
    for daemon in [*cluster.agents(SHARDS), coordinator]:
        daemon.ends()

    D, X = reference()
    assert np.abs(D[0] - START).max() > 0.1
    for agent in range(4):
        assert np.abs(np.load(cluster.state(agent) / "model.npz")["components"] - D[agent].T).max() < 1e-8
        assert np.abs(np.load(cluster.state(agent) / "codes.npy") - X[agent].T).max() < 1e-8
    assert np.abs(np.load(cluster.out / "model.npz")["components"] - np.mean(D, axis=0).T).max() < 1e-8
    summary = cluster.summary
    reported = [summary[name] for name in ("objective", "consensus_error", "stationarity")]
    assert reported == pytest.approx(measures([shard.T for shard in SHARDS], D, X, 0.1, 0.05), abs=1e-8)
    assert (summary["steps"], summary["rounds"], summary["samples"]) == (40, 40, 90)


@pytest.mark.parametrize(
    ("options", "variant", "tolerance"),
    [
        ({"tau_x_rule": "constant"}, {"rule": "constant"}, 1e-8),
        ({"tau_x_rule": "band"}, {"rule": "band"}, 1e-8),
        ({"tau_x": 9.0}, {"floor": 9.0}, 1e-8),
        ({"gamma_power": 0.7}, {"power": 0.7}, 1e-8),
        ({"gamma0": 0.2, "gamma_decay": 0.3}, {"gamma": 0.2, "epsilon": 0.3}, 1e-8),
        # These two solve their subproblems only to the paper's 1e-6.
        ({"method": "plain"}, {"exact_codes": True}, 1e-4),
        ({"dictionary_surrogate": "exact"}, {"exact_dictionary": True}, 1e-4),
    ],
)
def test_every_variant_follows_the_paper(schedule, options, variant, tolerance):
    job = simulate(SHARDS, topology=schedule, start=START.T, **(OPTIONS | options))
    D, X = reference(**variant)
    assert np.abs(D[0] - reference()[0][0]).max() > 10 * tolerance  # the variant matters
    for agent, site in job.sites.items():
        assert np.abs(site.model.dictionary - D[agent].T).max() < tolerance
        assert np.abs(site.codes - X[agent].T).max() < tolerance


@pytest.mark.parametrize("options", [OPTIONS, {"steps": 10, "dtype": "float64"}], ids=["linearized", "fast"])
def test_mixing_by_a_matrix_product_equals_mixing_by_edges(schedule, options):
    by_edges, by_matrix = (
        simulate(SHARDS, topology=schedule, arguments={"pooled": pooled}, **options).journal
        for pooled in (False, True)
    )
    assert np.abs(by_edges.model.components - by_matrix.model.components).max() < 1e-9
    for name in ("rounds", "bytes_sent"):
        assert by_edges.summary[name] == by_matrix.summary[name]


@pytest.mark.parametrize("options", [OPTIONS, {"steps": 10}], ids=["linearized", "fast"])
def test_simulated_agents_on_threads_give_the_same_bits(schedule, options):
    shards = np.array_split(planted(30_000, features=7, atoms=5)[0], 4)  # large enough to get threads
    options = options | {"tau_d": 2e4}
    alone, side_by_side = (
        simulate(
            shards, topology=schedule, arguments={"threads": threads}, **options
        ).journal.model.components
        for threads in (1, 3)
    )
    assert np.array_equal(alone, side_by_side)
