import os
import random
import re
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from d4l_net.data.job_file import load_job
from d4l_net.data.table import Table
from d4l_net.errors import D4LError
from d4l_net.job import Job
from d4l_net.privacy.pads import Pads, partners_of
from d4l_net.privacy.streams import normal, public_key
from d4l_net.privacy.veils import WIDE, unveil, veil
from d4l_net.protocol.messages import Command, Copy, Evaluation, Ready, Report, Surveyed
from d4l_net.protocol.totals import total, veil_figure
from d4l_net.runtime.checks import make_shard
from d4l_net.shards.statistics import Statistics
from tests.privacy.listening import masses, sent, tapped
from tests.protocol.faults import OPTIONS, assert_like_undisturbed, faulty, parts, random_faults
from tests.protocol.test_faults import crashing, deaf, jumbled, starved
from tests.support import planted, simulate

FEATURES, ATOMS = 24, 4
SCHEDULES = int(os.environ.get("D4L_FAULT_SCHEDULES", 100)) // 25


def group(count):
    secrets = [bytes([agent + 1]) * 32 for agent in range(count)]
    keys = [public_key(secret) for secret in secrets]
    return [Pads(secret, partners_of(position, keys)) for position, secret in enumerate(secrets)]


@pytest.mark.parametrize("count", [3, 4, 16, 17, 40])
def test_masks_cancel_over_all_members_and_over_no_fewer(count):
    pads = group(count)
    drawn = np.array([own.normal("x", 500) for own in pads])
    assert np.abs(drawn.sum(axis=0)).max() < 1e-12
    assert np.linalg.matrix_rank(drawn) == count - 1
    assert drawn[0].var() == pytest.approx(count - 1 if count <= 16 else 8, rel=0.2)
    assert abs(np.corrcoef(drawn[0], pads[0].normal("y", 500))[0, 1]) < 0.2


def test_the_stream_is_standard_normal():
    from scipy.stats import kstest

    drawn = normal(bytes(32), "x", 200_001)
    assert len(drawn) == 200_001 and kstest(drawn, "norm").pvalue > 0.01
    assert abs(np.corrcoef(drawn[:100_000] ** 2, drawn[100_001:] ** 2)[0, 1]) < 0.01


def test_an_agent_refuses_partners_that_would_hide_nothing():
    own, other = bytes([1]) * 32, public_key(bytes([2]) * 32)
    for partners in (
        [],
        [other],
        [other, other],
        [other, public_key(own)],
        [other, b"short"],
        [other, bytes(32)],
    ):
        with pytest.raises(ValueError):
            Pads(own, partners)


TRIO = group(3)


@given(st.lists(st.tuples(*[st.floats(-1e150, 1e150)] * 3), min_size=1, max_size=4))
def test_veiled_terms_give_their_total_to_rounding(rows):
    terms = [veil_figure(np.array(rows)[:, agent], WIDE, pads, "x") for agent, pads in enumerate(TRIO)]
    for row, whole in zip(rows, unveil(terms), strict=True):
        assert abs(WIDE.value(whole) - float(sum(map(Fraction, row)))) <= 1e-15 * max(map(abs, row)) + 1e-153


def test_without_one_term_the_others_are_noise():
    terms = [veil([1] * 50, WIDE, pads, "x") for pads in TRIO]
    assert unveil(terms) == [3] * 50
    assert min(abs(whole) for whole in unveil(terms[:2])) > 2**1000


def test_veiled_statistics_lose_no_digits_to_a_large_mean():
    random = np.random.default_rng(0)
    table = np.column_stack([1e9 + random.normal(size=90), np.full(90, 0.1), random.integers(3, size=90)])
    table[:40, 2] = np.nan
    answers = [
        Surveyed(0, 1, {"statistics": veil_figure(Statistics.of(part), WIDE, pads, "x")})
        for part, pads in zip(np.split(table, 3), TRIO, strict=True)
    ]
    pooled = total(Job(masks=True), answers, "statistics")
    assert pooled.counts.tolist() == [90, 90, 50]
    assert pooled.means == pytest.approx(np.nanmean(table, axis=0), rel=1e-14)
    assert pooled.deviations == pytest.approx([table[:, 0].std(), 0, np.nanstd(table[:, 2])], rel=1e-6)


def sites_with_a_direction_each(count=4):
    random = np.random.default_rng(0)
    directions = np.linalg.qr(random.standard_normal((FEATURES, count)))[0].T
    shards = [
        random.uniform(1, 2, (60, 1)) * direction + 0.003 * random.standard_normal((60, FEATURES))
        for direction in directions
    ]
    return shards, directions


def best_cosine(matrices, direction):
    """Over every row of each, and over the direction that stands out most in it."""
    rows = np.vstack([*matrices, *(np.linalg.svd(matrix)[2][0] for matrix in matrices)])
    return np.abs(rows @ direction / np.maximum(np.linalg.norm(rows, axis=1), 1e-300)).max()


def read_from_links(job, agent):
    """The sums of codes times samples in each of its shares, and the changes from one to the next."""
    entries = ATOMS * FEATURES
    shares = [mass for mass in masses(job, agent) if len(mass) > 1 + entries]
    tracked = np.array([mass[1 + entries : 1 + 2 * entries] / mass[0] for mass in shares]).reshape(
        -1, ATOMS, FEATURES
    )
    changes = np.diff(tracked, axis=0)
    return tracked, changes


@pytest.mark.parametrize("topology", ["complete", "exponential", "ring"])
def test_a_listener_finds_each_sites_direction_only_without_masks(topology):
    """With masks, sums that have spread are the total, which any member may know; so those are set aside."""
    shards, directions = sites_with_a_direction_each()
    options = {"topology": topology, "steps": 40 if topology != "ring" else 8, "atoms": ATOMS}
    plain, masked = tapped(shards, **options), tapped(shards, masks=True, **options)
    plain.finish(), masked.finish()
    for agent, direction in enumerate(directions):
        assert best_cosine(read_from_links(plain, agent)[0][:1], direction) > 0.999
        tracked, changes = read_from_links(masked, agent)
        unspread = tracked[np.abs(tracked).max(axis=(1, 2)) > 1e4]
        assert np.array_equal(unspread[0], tracked[0]) and len(unspread) >= options["steps"]
        guesses = [*unspread, unspread.mean(axis=0), tracked.mean(axis=0), changes.mean(axis=0)]
        assert best_cosine(guesses, direction) < 0.97


def test_averaging_over_steps_does_not_wear_the_masks_down():
    shards, _ = sites_with_a_direction_each()
    job = tapped(shards, masks=True, topology="complete", steps=150, atoms=ATOMS)
    job.finish()
    # On this schedule a share is the last total, plus the change in the site's masked term: so they add up to it.
    tracked = read_from_links(job, 0)[0][::3]
    totals = np.mean([read_from_links(job, agent)[0][::3] for agent in range(4)], axis=0)
    terms = np.cumsum(tracked - np.vstack([totals[:1] * 0, totals[:-1]]), axis=0)
    assert terms.mean(axis=0).std() > 0.5 * terms[0].std() > 100 * np.linalg.norm(4 * totals[-1])


def test_the_coordinator_finds_each_sites_direction_only_without_masks():
    shards, directions = sites_with_a_direction_each()
    plain, masked = (tapped(shards, masks=masks, steps=10, atoms=ATOMS) for masks in (False, True))
    plain.finish(), masked.finish()
    for agent, direction in enumerate(directions):
        assert best_cosine([sent(plain, Ready, agent)[0].statistics.means[None]], direction) > 0.999
        assert best_cosine([sent(plain, Evaluation, agent)[0].gradient], direction) > 0.999
        guesses = []
        for answer in sent(masked, Surveyed | Evaluation, agent):
            assert answer.statistics is None and getattr(answer, "gradient", None) is None
            for term in answer.veiled.values():
                wholes = unveil([term])
                values = np.array([whole / (max(map(abs, wholes)) or 1) for whole in wholes])
                if len(values) >= FEATURES:
                    guesses.append(values[: len(values) // FEATURES * FEATURES].reshape(-1, FEATURES))
        assert len(guesses) == 4 and best_cosine(guesses, direction) < 0.97
    assert all(ready.statistics is None for ready in sent(masked, Ready))
    # Nor does a site's copy of the dictionary differ from the others' by anything of its own.
    copies = np.array([copy.dictionary for copy in sent(masked, Copy)])
    assert np.ptp(copies, axis=0).max() < 1e-6
    assert {report.objective for report in sent(masked, Report)} == {0.0}


@pytest.mark.parametrize(
    "options",
    [
        {"standardize": True, "l1": None, "l2": None},
        {"problem": "nnsc", "dtype": "float32"},
        {"problem": "spca", "atom_nonzeros": 3.0},
        {"problem": "low-rank-sparse", "rank": 1},
        {"problem": "supervised"},
        {"fit_incomplete": True},
        {"atom_norm": 1e3, "l1": 200.0, "l2": 2e5},
    ],
    ids=lambda options: next(iter(options.items())).__repr__(),
)
def test_masks_cost_no_accuracy(options):
    shards = [np.abs(part) if options.get("problem") == "nnsc" else part for part in parts(4)]
    if options.get("fit_incomplete"):
        shards[0][::3, 1] = np.nan
    labels = [np.where(part[:, 0] > 0, "a", "b") for part in shards]
    plain, masked = (
        simulate(shards, labels=labels, **OPTIONS | options, masks=masks).journal.summary
        for masks in (False, True)
    )
    assert masked["objective"] == pytest.approx(plain["objective"], rel=0.005)
    assert masked["r2"] == pytest.approx(plain["r2"], abs=0.005)
    for name in ("scale", "spread", "l1", "l2"):
        assert masked["parameters"][name] == pytest.approx(plain["parameters"][name], rel=1e-9)
    assert [agent["r2"] for agent in masked["agents"]] == [None] * 4


def lossy_for_a_while(job):
    """Masks take about a hundred rounds a step to cancel at this loss, so it does not last the whole job."""
    chance = random.Random(1)
    job.during(0, 150, lambda *_: [] if chance.random() < 0.4 else None)


def test_loss_costs_a_masked_job_only_rounds():
    summary = simulate(parts(3), masks=True, drop=0.4, topology="complete", **OPTIONS).journal.summary
    assert summary["rounds"] > 10 * summary["steps"]
    assert_like_undisturbed(summary, parts(3))


@pytest.mark.parametrize("fault", [lossy_for_a_while, deaf, starved, crashing, jumbled])
def test_a_masked_job_ends_as_if_undisturbed(fault):
    shards = parts(4)
    job = faulty(shards, codec=True, masks=True)
    fault(job)
    assert_like_undisturbed(job.finish(), shards)
    assert job.checks > 100


@pytest.mark.parametrize("seed", range(SCHEDULES))
def test_a_masked_job_under_random_faults(seed):
    job, shards, options = random_faults(seed, masks=True)
    assert_like_undisturbed(job.finish(), shards, **options | {"masks": False})


def test_sums_stay_masked_through_a_join_and_an_eviction():
    shards, directions = sites_with_a_direction_each(5)
    job = tapped(shards[:4], masks=True, topology="complete", steps=40, atoms=ATOMS)
    job.at(0.5, job.add, 4, make_shard(Table(shards[4].copy()), job.job))
    job.at(1.0, job.kill, 1)
    assert job.finish()["members"] == [0, 2, 3, 4]
    for agent, direction in enumerate(directions):
        tracked = read_from_links(job, agent)[0]
        tracked = tracked[np.abs(tracked).max(axis=(1, 2)) > 0]
        assert np.abs(tracked).max(axis=(1, 2)).min() > 1e4
        assert best_cosine([*tracked, tracked.mean(axis=0)], direction) < 0.97


def test_two_members_wait_for_a_third_even_when_told_to_stop():
    job = tapped(parts(3), masks=True)
    job.at(0.5, job.kill, 2)
    job.run(200)
    assert job.status["state"] == "waiting" and "2 of the 3" in job.status["waiting_for"]
    job.command(Command("stop"))
    assert job.finish() is None
    assert len(job.events("epoch")) == 1 and not sent(job, Evaluation)


@pytest.mark.parametrize(
    ("flags", "remedy"),
    [
        ({"agents": 2}, "add a site"),
        ({"min_agents": 2}, "3 or more"),
        ({"wire": "coded"}, "--wire exact"),
        ({"method": "linearized"}, "--method fast"),
        ({"init": "samples"}, "leave it out"),
    ],
)
def test_what_masks_cannot_hide_is_refused(flags, remedy):
    with pytest.raises(D4LError, match=remedy):
        load_job(None, {"masks": True} | flags)


def test_masks_get_a_schedule_that_averages_exactly_unless_one_is_named():
    chosen = [load_job(None, {"masks": True} | flags)[0].topology for flags in ({"agents": 5}, {"agents": 8})]
    assert chosen == ["complete", "exponential"]
    assert load_job(None, {"masks": True, "agents": 5, "topology": "ring"})[0].topology == "ring"


def test_a_site_in_other_units_learns_it_and_the_hub_only_that_there_is_one():
    shards = np.array_split(5 + planted(240, features=6, atoms=3)[0], 4)
    assert not simulate(shards, masks=True, atoms=3, standardize=True).journal.summary["warnings"]
    shards[2][:, 1] *= 1000
    job = simulate(shards, masks=True, atoms=3, standardize=True)
    assert "masks hide which" in job.journal.summary["warnings"][0]
    assert re.search("times larger .* column '2'", job.sites[2].notes[0].text)


def test_a_site_whose_codes_are_all_zero_is_counted():
    shards = parts(4)
    shards[3] *= 1e-3
    job = simulate(shards, masks=True, **OPTIONS)
    assert any("every code is zero at one site" in warning for warning in job.journal.summary["warnings"])
    assert "every code of agent 3 is zero" in job.sites[3].notes[-1].text
