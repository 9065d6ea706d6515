"""ATC and Prox-PDA against direct transcriptions, in the paper's notation: samples and atoms are columns."""

from itertools import combinations

import numpy as np
import pytest

from d4l_net.errors import D4LError
from d4l_net.job import Job
from d4l_net.methods.catalog import check_job
from d4l_net.methods.paper import QuadraticCodes
from d4l_net.problems.constraints import NonNegative, Unconstrained
from d4l_net.problems.penalties import ElasticNet
from d4l_net.problems.problem import Regulariser
from d4l_net.protocol.coordinator.plan import check_pairing
from d4l_net.store.model_file import load_model
from d4l_net.topology.schedule import Schedule
from d4l_net.topology.spec import Topology
from tests.support import cli, planted, simulate

AGENTS, ATOMS, STEPS, L1, L2 = 4, 4, 8, 0.1, 0.05
SAMPLES = planted(samples=62, features=6, atoms=ATOMS)[0]
PARTS = np.array_split(SAMPLES, AGENTS)
START = planted(features=6, atoms=ATOMS, seed=1)[1]
OPTIONS = {"l1": L1, "l2": L2, "steps": STEPS, "start": START}
# The product ends an inner solve when a move is under 1e-6, as the paper does.
CLOSE = {"rtol": 0, "atol": 1e-4}

UNEVEN_EDGES = [(0, 1), (1, 2), (1, 3), (2, 3)]
UNEVEN_DIGRAPH = [[(0, 1), (0, 2), (2, 3)], [(1, 2), (3, 0), (3, 1), (3, 2)]]
RING = [[(agent, (agent + 1) % AGENTS) for agent in range(AGENTS)]]


def topology_of(phases):
    links = [(phase, src, dst) for phase, arcs in enumerate(phases) for src, dst in arcs]
    return Topology("listed", Schedule.of(range(AGENTS), len(phases), links), AGENTS)


def both_ways(edges):
    return [[*edges, *((j, i) for i, j in edges)]]


def project(D):
    return D / np.maximum(1, np.linalg.norm(D, axis=0))


def elastic_net_prox(X, step):
    return np.sign(X) * np.maximum(np.abs(X) - step * L1, 0) / (1 + step * L2)


def descend(point, gradient, prox, lipschitz):
    for _ in range(20_000):
        previous, point = point, prox(point - gradient(point) / lipschitz, 1 / lipschitz)
        if np.abs(point - previous).max() < 1e-11:
            return point
    raise AssertionError("the transcription's inner solver did not converge")


def squared_norm(matrix):
    return np.linalg.norm(matrix, 2) ** 2


def lasso(S, D, anchor, tau, beta=0.0):
    """argmin f + g + τ‖X − anchor‖²/2 + β‖D(X − anchor)‖²/2."""
    return descend(
        anchor,
        lambda X: D.T @ (D @ X - S) + tau * (X - anchor) + beta * D.T @ D @ (X - anchor),
        elastic_net_prox,
        (1 + beta) * squared_norm(D) + tau,
    )


def atc(phases, gamma=0.5, tau_d=10.0):
    S, D = [part.T for part in PARTS], [START.T] * AGENTS
    X, phi = [np.zeros((ATOMS, len(part))) for part in PARTS], np.ones(AGENTS)
    for nu in range(STEPS):
        U = []
        for i in range(AGENTS):
            gradient = (D[i] @ X[i] - S[i]) @ X[i].T
            U.append(D[i] + gamma * (project(D[i] - AGENTS / tau_d * gradient) - D[i]))
            X[i] = lasso(S[i], U[i], X[i], max(squared_norm(U[i]), 1))
        A = np.eye(AGENTS)
        for src, dst in phases[nu % len(phases)]:
            A[dst, src] = 1
        A /= A.sum(axis=0)
        D = [sum(A[i, j] * phi[j] * U[j] for j in range(AGENTS)) / (A[i] @ phi) for i in range(AGENTS)]
        phi, gamma = A @ phi, gamma * (1 - 0.01 * gamma)
    return D, X


def prox_pda(edges, growth):
    """Algorithm 2 as printed, with a dual on every edge. N_i includes i, and d_i does not count it."""
    S, D = [part.T for part in PARTS], [START.T] * AGENTS
    X = [np.zeros((ATOMS, len(part))) for part in PARTS]
    M, Omega = np.zeros((len(edges), AGENTS)), np.zeros((len(edges), *START.T.shape))
    for e, (i, j) in enumerate(edges):
        M[e, i], M[e, j] = 1, -1

    def dictionary_step(i, beta):
        d = np.abs(M[:, i]).sum()
        neighbourhood = np.flatnonzero((M.T @ M)[i])
        linear = np.tensordot(M[:, i], Omega, 1) - beta * ((d - 1) * D[i] + sum(D[j] for j in neighbourhood))
        return descend(
            D[i],
            lambda Z: (Z @ X[i] - S[i]) @ X[i].T + linear + 2 * beta * d * Z,
            lambda Z, step: project(Z),
            squared_norm(X[i]) + 2 * beta * d,
        )

    for nu in range(STEPS):
        beta = growth * (nu + 1)
        for i in range(AGENTS):
            theta = np.sum((D[i] @ X[i] - S[i]) ** 2)
            X[i] = lasso(S[i], D[i], X[i], beta * theta, beta)
        D = [dictionary_step(i, beta) for i in range(AGENTS)]
        Omega += beta * np.tensordot(M, np.array(D), 1)
    return D, X


def assert_same(copies, codes, expected):
    for copy, own, D, X in zip(copies, codes, *expected, strict=True):
        np.testing.assert_allclose(copy, D.T, **CLOSE)
        np.testing.assert_allclose(own, X.T, **CLOSE)
    assert np.abs(copies[0] - START).max() > 0.05 and np.abs(copies[0] - copies[-1]).max() > 1e-3


def results(run):
    sites = run.sites.values()
    return [site.model.dictionary for site in sites], [site.codes for site in sites]


@pytest.mark.parametrize("pooled", [False, True])
def test_atc_equals_its_transcription_on_a_changing_digraph(pooled):
    topology, arguments = topology_of(UNEVEN_DIGRAPH), {"pooled": pooled}
    run = simulate(
        PARTS, method="atc", topology=topology, arguments=arguments, gamma0=0.4, tau_d=20.0, **OPTIONS
    )
    assert_same(*results(run), atc(UNEVEN_DIGRAPH, gamma=0.4, tau_d=20.0))


@pytest.mark.parametrize("beta", [0.02, 0.3])
def test_prox_pda_equals_algorithm_2(beta):
    run = simulate(
        PARTS, method="prox-pda", topology=topology_of(both_ways(UNEVEN_EDGES)), beta=beta, **OPTIONS
    )
    assert_same(*results(run), prox_pda(UNEVEN_EDGES, beta))


@pytest.mark.parametrize("method", ["atc", "prox-pda"])
def test_real_sockets_give_the_transcription_too(method, tmp_path):
    np.save(tmp_path / "samples.npy", SAMPLES)
    np.save(tmp_path / "start.npy", START)
    if method == "atc":
        flags, expected = ("--topology", "ring"), atc(RING)
    else:
        flags = ("--topology", "complete", "--beta", 0.1)
        expected = prox_pda(list(combinations(range(AGENTS), 2)), 0.1)
    cli(
        *("d4l", "run", tmp_path / "samples.npy", "--out", tmp_path / "out", "--agents", AGENTS, *flags),
        *("--method", method, "--l1", L1, "--l2", L2, "--steps", STEPS, "--init", tmp_path / "start.npy"),
    )
    states = [tmp_path / "out" / "agents" / str(agent) for agent in range(AGENTS)]
    copies = [load_model(state / "model.npz").components for state in states]
    assert_same(copies, [np.load(state / "codes.npy") for state in states], expected)


@pytest.mark.parametrize(
    ("options", "phases", "cause"),
    [
        ({}, RING, "undirected graph"),
        ({}, both_ways(UNEVEN_EDGES) + both_ways([(0, 3)]), "never changes"),
        ({"problem": "supervised"}, both_ways(UNEVEN_EDGES), "quadratic loss"),
        ({"problem": "low-rank-sparse"}, both_ways(UNEVEN_EDGES), "quadratic loss"),
        ({"huber": 1.0}, both_ways(UNEVEN_EDGES), "quadratic loss"),
        ({"method": "atc", "weights": "metropolis"}, RING, "both ways"),
    ],
)
def test_unsupported_pairings_are_refused(options, phases, cause):
    job = Job(**{"agents": AGENTS, "method": "prox-pda", **options})
    with pytest.raises(D4LError, match=cause):
        check_job(job)
        check_pairing(job, topology_of(phases))


def test_the_command_refuses_prox_pda_on_a_digraph_before_any_round(tmp_path):
    np.save(tmp_path / "samples.npy", SAMPLES)
    words = "d4l", "run", tmp_path / "samples.npy", "--out", tmp_path / "out", "--method", "prox-pda"
    assert "undirected graph" in cli(*words, "--simulate", status=None).stderr
    assert not (tmp_path / "out" / "metrics.jsonl").exists()


@pytest.mark.parametrize("constraint", [Unconstrained(), NonNegative()])
@pytest.mark.parametrize("spectrum", [(2.0, 2.0), (2.0, 4.0), (0.1, 4.0)])
def test_quadratic_codes_are_stationary(spectrum, constraint):
    random = np.random.default_rng(0)
    basis = np.linalg.qr(random.standard_normal((5, 5)))[0]
    hessian, offset = basis * np.linspace(*spectrum, 5) @ basis.T, random.standard_normal((30, 5))
    regulariser, codes = Regulariser(ElasticNet(0.3, 0.2), constraint), np.zeros((30, 5))
    QuadraticCodes(regulariser, hessian, spectrum, 1e-10).solve(codes, offset.copy())
    np.testing.assert_allclose(regulariser.prox(codes - (codes @ hessian - offset), 1.0), codes, atol=1e-8)
    assert 0 < np.count_nonzero(codes) < codes.size
