import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import beta

from benchmarks.privacy import CAMERA, unit, unit_patches
from d4l_net.data.job_file import load_job
from d4l_net.data.table import Table
from d4l_net.errors import D4LError
from d4l_net.job import Job
from d4l_net.methods.fast import private
from d4l_net.methods.fast.private import SENSITIVITY, PrivateFast, clipped_sums
from d4l_net.privacy.accounting import cost_of
from d4l_net.privacy.vault import Vault
from d4l_net.problems.catalog import build_problem
from d4l_net.problems.losses import Batch
from d4l_net.protocol.messages import Command
from d4l_net.protocol.mixing.pushsum import PushSum
from d4l_net.runtime.checks import make_shard
from d4l_net.runtime.simulator import COORDINATOR, Simulation
from tests.privacy.listening import PRIVATE, seed_entropy
from tests.protocol.faults import faulty, parts
from tests.support import planted, simulate, simulation


def learn(samples, agents=4, entropy=0, **options):
    return (
        seed_entropy(simulation(np.array_split(samples, agents), **PRIVATE | options), entropy).run().journal
    )


@settings(max_examples=60)
@given(
    problem=st.sampled_from(["elastic-net", "nnsc", "spca"]),
    shape=st.tuples(st.integers(1, 12), st.integers(1, 8)),
    weights=st.tuples(st.sampled_from([0.0, 1e-3, 0.1, None]), st.sampled_from([0.0, 0.3, None])),
    norms=st.tuples(st.sampled_from([1e-3, 1.0, 500.0]), st.sampled_from([0.1, 1.0, 30.0])),
    size=st.sampled_from([1e-30, 0.3, 1.0, 3.0, 1e6, 1e200, math.inf]),
    seed=st.integers(0, 1000),
)
def test_one_sample_moves_the_sums_by_no_more_than_the_bound(problem, shape, weights, norms, size, seed):
    (atoms, features), (l1, l2), (limit, atom_norm) = shape, weights, norms
    job = Job(problem=problem, atoms=atoms, l1=l1, l2=l2, atom_norm=atom_norm)
    parameters, random = job.parameters(features, 40, 40 * limit**2), np.random.default_rng(seed)
    built = build_problem(parameters)
    # Atoms that are nearly alike, or tiny, give the largest codes.
    dictionary = random.standard_normal(features) + random.choice([1e-3, 1]) * random.standard_normal(shape)
    dictionary = built.project(dictionary * atom_norm * random.choice([1e-3, 1], (atoms, 1)))
    samples, row = limit * random.standard_normal((40, features)), random.integers(40)
    samples[row] *= size
    without = samples.copy()
    without[row] = 0
    one, other = (
        clipped_sums(built, parameters, dictionary, np.split(s, 2), 1.0) for s in (samples, without)
    )
    assert np.linalg.norm(one - other) <= SENSITIVITY * (1 + 1e-9)


def audited_epsilon(runs=1200, steps=2):
    """A lower bound on ε, with 99% confidence, from how well a listener tells whether one sample is there.

    The listener knows all other samples, and the sample's term has the largest norm that is allowed.
    """
    job = Job(
        agents=1, atoms=1, epsilon=1.0, sample_norm=1.0, delta=1e-3, steps=steps, l1=0.0, dtype="float64"
    )
    parameters, atom = job.parameters(2, 3, 3.0), np.array([[1.0, 0.0]])
    neighbours = [np.array([[0.2, 0.1], [-0.5, 0.3], last]) for last in ([0.0, 0.0], [5.0, 5.0])]
    entropy, heard = np.random.default_rng(0).bytes, []
    for samples in neighbours:
        method = PrivateFast(job, parameters, Batch(samples), 0)
        network, shares = PushSum(1, atom, method.tracked_size, 1), []
        for _ in range(runs):
            method.vault = Vault(entropy)
            for step in range(steps):
                method.begin(network, step)
                shares.append(network.tracked_sum())
        heard.append(np.reshape(shares, (runs, -1)))
    # The best linear test is fitted on one half of the runs, and judged on the other.
    (absent, later_absent), (present, later_present) = (np.split(part, 2) for part in heard)
    weights = np.linalg.solve(np.cov(absent.T), present.mean(axis=0) - absent.mean(axis=0))
    cut, count = np.quantile(absent @ weights, 0.97), runs // 2
    false, true = ((part @ weights > cut).sum() for part in (later_absent, later_present))
    return math.log(
        (beta.ppf(0.005, true, count - true + 1) - 1e-3) / beta.ppf(0.995, false + 1, count - false)
    )


def test_an_audit_finds_no_more_than_epsilon_and_catches_too_little_noise(monkeypatch):
    assert audited_epsilon() <= 1.0
    honest = private.noise_deviation
    monkeypatch.setattr(private, "noise_deviation", lambda *arguments: honest(*arguments) / 4)
    assert audited_epsilon() > 1.0


def test_the_noise_on_the_wire_has_the_size_that_was_accounted_for():
    job = Job(agents=1, atoms=40, epsilon=2.0, sample_norm=1.0, dtype="float64")
    method = PrivateFast(job, job.parameters(100, 5, 5.0), Batch(np.zeros((5, 100))), 0)
    method.vault = Vault(np.random.default_rng(0).bytes)
    network = PushSum(1, np.eye(40, 100), method.tracked_size, 1)
    method.begin(network, 0)
    deviation, sums = 0.3 * math.sqrt(20 / cost_of(2.0, 1e-5)), network.tracked_sum()
    rows, columns = np.triu_indices(40)
    assert sums[:4000].reshape(40, 100)[:, 40:].std() == pytest.approx(deviation, rel=0.04)
    assert (0.2 * sums[4000:] * np.where(rows == columns, 1, math.sqrt(2))).std() == pytest.approx(
        deviation, rel=0.08
    )


def test_an_outlier_that_the_plain_model_copies_stays_out_of_the_private_one():
    samples, atoms = planted(6000, features=32, atoms=4, nonzeros=1)
    outlier = np.linalg.svd(atoms)[2][-1]
    samples[17] = 60 * outlier
    plain = simulate(np.array_split(samples, 4), atoms=5).journal.model
    assert np.abs(unit(plain.components) @ outlier).max() > 0.99
    learned = unit(learn(samples, atoms=5).model.components)
    assert np.abs(learned @ outlier).max() < 0.6
    assert np.abs(atoms @ learned.T).max(axis=1).min() > 0.9


def test_two_private_runs_with_one_seed_differ():
    one, other = (simulate(parts(3), steps=2, seed=5, **PRIVATE).journal.model.components for _ in range(2))
    assert np.abs(one - other).max() > 1e-3


def test_the_cost_on_patches():
    samples = unit_patches(CAMERA, 30_000)
    runs = {epsilon: learn(samples, atoms=32, epsilon=epsilon) for epsilon in (4.0, 1.0)}
    weights = Job.options_of(runs[4.0].model.parameters)
    best = simulate(np.array_split(samples, 4), atoms=32, **weights).journal.summary["objective"]
    assert runs[4.0].model.objective(samples) < 1.025 * best
    assert runs[1.0].model.objective(samples) < 1.06 * best
    assert runs[4.0].summary["warnings"] == []


@pytest.mark.parametrize("problem", ["nnsc", "spca"])
@pytest.mark.parametrize("masks", [False, True])
def test_the_other_problems_learn_and_keep_their_form(problem, masks):
    samples = unit(np.abs(planted(6000, features=12, atoms=4, nonzeros=1)[0]))
    journal = learn(samples, atoms=4, problem=problem, masks=masks)
    plain = simulate(np.array_split(samples, 4), atoms=4, **Job.options_of(journal.model.parameters)).journal
    assert journal.model.objective(samples) < 1.1 * plain.summary["objective"]
    assert journal.model.components.min() >= 0 if problem == "nnsc" else (journal.model.components == 0).any()


def test_the_summary_states_what_was_spent_and_withholds_the_rest():
    summary = learn(unit(planted(20_000)[0]), atoms=8, steps=6).summary
    assert summary["privacy"] == {"epsilon": 4.0, "delta": 5e-6}
    withheld = ("r2", "objective", "stationarity", "nonzeros_per_sample", "unused_atoms")
    assert [summary[name] for name in withheld] + [site["r2"] for site in summary["agents"]] == [None] * 9
    assert sum(summary["atom_shares"]) == pytest.approx(1)
    assert simulate(parts(2), steps=1).journal.summary["privacy"] is None


def test_a_job_that_is_stopped_has_spent_less():
    job = seed_entropy(faulty(parts(3), **PRIVATE))
    job.at(2.4, job.command, Command("stop"))
    spent, releases = job.finish()["privacy"], len(job.sites[0].vault.charges)
    assert 1 < releases < 20
    assert cost_of(spent["epsilon"], spent["delta"]) == pytest.approx(cost_of(4.0, 1e-5) * releases / 20)


@pytest.mark.parametrize("reaction", ["status", "pause", "stop"])
def test_too_few_samples_are_told_in_time_to_spend_nothing(reaction):
    job = seed_entropy(faulty(parts(3), **PRIVATE | {"epsilon": 0.5})).run(1.5)
    assert "120 samples are too few" in job.events("doubt")[0]["text"]
    job.command(Command(reaction))
    job.run(60)
    assert any(site.vault.charges for site in job.sites.values()) == (reaction == "status")
    if reaction == "stop":
        assert job.finish() is None
        return
    job.command(Command("resume"))
    assert "too few" in job.finish()["warnings"][0]


def test_a_sample_norm_that_is_far_too_large_does_not_pass_in_silence():
    job = seed_entropy(
        simulation(np.array_split(unit(planted(20_000)[0]), 4), atoms=4, epsilon=4.0, sample_norm=30.0)
    )
    assert "--sample-norm or --l1 is too large" in job.run().journal.summary["warnings"][0]
    assert "far from --sample-norm 30" in job.sites[0].notes[0].text


@pytest.mark.parametrize("masks", [False, True])
def test_crashes_and_a_late_site_spend_nothing_twice(masks, monkeypatch):
    shards, computed, honest = parts(4), [], PrivateFast._noisy_sums
    monkeypatch.setattr(
        PrivateFast, "_noisy_sums", lambda own, *at: computed.append((own.agent, at[1])) or honest(own, *at)
    )
    job = seed_entropy(faulty(shards[:3], masks=masks, topology="complete", **PRIVATE))
    for agent in (COORDINATOR, 0, 1, 2):  # with no checkpoint, so the first steps are taken again
        job.crash(agent, 2.4, 0.1)
    job.at(3.0, job.checkpoint, 1)
    job.crash(1, 3.1, 0.5)
    job.at(3.2, job.add, 3, make_shard(Table(shards[3].copy()), job.job))
    summary = job.finish()
    steps = [row["step"] for row in job.journal.history]
    assert steps.count(2) == 2 and summary["members"] == [0, 1, 2, 3]
    assert len(computed) == len(set(computed))
    assert sum(job.sites[1].vault.charges.values()) == pytest.approx(cost_of(4.0, 1e-5))
    assert 0 < len(job.sites[3].vault.charges) < 20


@pytest.mark.parametrize(
    ("flags", "remedy"),
    [
        ({"sample_norm": None}, "needs --sample-norm"),
        ({"epsilon": None}, "add --epsilon"),
        ({"epsilon": 0.0}, "impossible"),
        ({"epsilon": math.nan}, "impossible"),
        ({"delta": 1.0}, "impossible"),
        ({"method": "linearized"}, "--method fast"),
        ({"problem": "supervised"}, "elastic-net, nnsc, spca"),
        ({"problem": "low-rank-sparse"}, "elastic-net, nnsc, spca"),
        ({"init": "samples"}, "raw samples"),
        ({"huber": 1.0}, "--huber"),
        ({"fit_incomplete": True}, "--fit-incomplete"),
        ({"problem": "spca", "atom_nonzeros": 2.0}, "--atom-nonzeros"),
        ({"standardize": True}, "--column-scales"),
        ({"column_scales": "x.csv"}, "add --standardize"),
    ],
)
def test_what_cannot_be_made_private_is_refused(flags, remedy):
    with pytest.raises(D4LError, match=remedy):
        load_job(None, PRIVATE | flags)


def test_public_scales_come_from_a_file_and_match_by_name(tmp_path):
    (tmp_path / "scales.csv").write_text("what,b,a\nmean,100,5\ndeviation,20,0.5\n")
    (tmp_path / "job.toml").write_text(
        'standardize = true\ncolumn-scales = "scales.csv"\nepsilon = 4\nsample-norm = 1.4'
    )
    job, topology = load_job(tmp_path / "job.toml", {"agents": 2, "steps": 2})
    samples = np.random.default_rng(0).normal([5, 100], [0.5, 20], (80, 2))
    shards = [make_shard(Table(part, columns=("a", "b")), job) for part in np.split(samples, 2)]

    model = Simulation(job, topology, shards).run().journal.model
    assert (model.columns, model.means.tolist(), model.scales.tolist()) == (("b", "a"), [100, 5], [20, 0.5])
    assert model.parameters.scale == pytest.approx(1.4)
    (tmp_path / "scales.csv").write_text("a,b\n5,100\n0,20\n")
    with pytest.raises(D4LError, match="above 0"):
        load_job(tmp_path / "job.toml", {})
