import os
import random

import numpy as np
import pytest

from d4l_net.data.schedules.files import load_topology
from d4l_net.protocol.messages import AnyShare, Command, Finish, Hello, Leave, Ready, Report, Share, Tick
from d4l_net.protocol.timing import Timing
from d4l_net.runtime.simulator import COORDINATOR
from tests.protocol.faults import (
    OPTIONS,
    assert_learned,
    assert_like_undisturbed,
    faulty,
    parts,
    random_faults,
)
from tests.support import planted, simulate, simulation

SCHEDULES = int(os.environ.get("D4L_FAULT_SCHEDULES", 100))
SHARDS = parts(4)
PAPER = {"steps": 80, "tau_d": 50.0}


def same_bits(job, **options):
    calm = simulate(SHARDS, **(OPTIONS | options)).journal
    return np.array_equal(job.journal.model.components, calm.model.components)


def lossy(job):
    chance = random.Random(1)
    job.rules.append(lambda *_: [] if chance.random() < 0.4 else None)


def jumbled(job):
    chance = random.Random(2)
    job.rules.append(lambda *_: [chance.expovariate(10) for _ in range(chance.randint(1, 3))])


def deaf(job):
    job.during(0.3, 20, lambda sender, receiver, _: [] if receiver == 2 and sender != COORDINATOR else None)


def starved(job):
    """Only the shares are lost, so the links look alive and the weight runs down to its floor."""
    job.during(
        0.3, 12, lambda _, receiver, message: [] if receiver == 2 and isinstance(message, AnyShare) else None
    )


def crashing(job):
    job.at(0.3, job.checkpoint, 1)
    job.crash(1, 0.6, 1.0)
    job.crash(COORDINATOR, 2.0, 3.0)


FAULTS = [lossy, jumbled, deaf, starved, crashing]


@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize("wire", ["exact", "coded"])
def test_fast_ends_as_if_undisturbed(fault, wire):
    job = faulty(SHARDS, codec=True, wire=wire)
    fault(job)
    assert_like_undisturbed(job.finish(), SHARDS)
    assert job.checks > 100


@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize("method", ["linearized", "plain", "atc", "prox-pda"])
def test_the_papers_methods_still_learn(method, fault):
    job = faulty(SHARDS, method=method, topology="torus", **PAPER)
    fault(job)
    summary = job.finish()
    assert summary["steps"] == 80
    assert_learned(job, SHARDS, method=method, topology="torus", **PAPER)
    assert np.isfinite([summary["consensus_error"], summary["stationarity"]]).all()


@pytest.mark.parametrize("wire", ["exact", "coded"])
def test_the_drop_option_loses_messages_and_costs_only_rounds(wire):
    summary = simulate(SHARDS, drop=0.4, wire=wire, **OPTIONS).journal.summary
    assert summary["rounds"] > 2 * simulate(SHARDS, **OPTIONS).journal.summary["rounds"]
    assert_like_undisturbed(summary, SHARDS)


def test_a_starved_agent_keeps_its_weight_at_the_floor_and_shows_as_starved():
    job = faulty(SHARDS, drop=1e-9)
    starved(job)
    job.run(11)
    assert job.status["agents"][2]["state"] == "starved"
    assert 1e-8 < job.agents[2].learner.mixer.weight < 1e-7


@pytest.mark.parametrize(
    "matches",
    [
        lambda message: isinstance(message, Tick) and message.step == 5,
        lambda message: isinstance(message, Report) and message.step == 3,
        lambda message: isinstance(message, Finish),
        lambda message: isinstance(message, Leave),
    ],
    ids=["tick", "report", "stop", "goodbye"],
)
def test_one_lost_control_message_changes_nothing(matches):
    job = faulty(SHARDS)
    lost = job.lose_once(matches)
    job.finish()
    assert len(lost) == 1
    assert same_bits(job)
    assert all(site.codes is not None for site in job.sites.values())


@pytest.mark.parametrize("options", [{}, {"wire": "coded"}, {"method": "linearized", **PAPER}])
def test_pausing_changes_no_result(options):
    job = faulty(SHARDS, **options)
    job.at(0.5, job.command, Command("pause"))
    paused = job.run(1).status
    assert paused["state"] == "paused"
    assert job.run(500).status["round"] == paused["round"] > 0
    job.command(Command("resume"))
    job.finish()
    assert same_bits(job, **options)


@pytest.mark.parametrize("seconds", [0.1, 7.0], ids=["ten times slower", "longer than the timeout"])
def test_a_slow_agent_is_slow_not_dead(seconds):
    job = faulty(SHARDS)
    job.work[1] = seconds
    status = job.run(5 * seconds + 0.5).status
    assert [agent["state"] for agent in status["agents"]] == ["running", "slow", "running", "running"]
    summary = job.finish()
    assert summary["epochs"] == 1
    assert not [event for event in job.journal.events if event["fault"]]
    assert same_bits(job)


def test_an_agent_that_is_gone_is_awaited_and_then_evicted():
    job = faulty(SHARDS)
    job.at(0.4, job.kill, 3)
    status = job.run(10).status
    assert (status["state"], status["agents"][3]["state"]) == ("waiting", "dead")
    assert "agent 3" in status["waiting_for"]
    summary = job.finish()
    assert summary["members"] == [0, 1, 2]
    assert summary["agents"][3]["state"] == "evicted"
    assert_like_undisturbed(summary, SHARDS[:3])


def test_an_evicted_agent_may_come_back():
    job = faulty(SHARDS, Timing(liveness=2.0, evict_after=1.0, round_interval=0.2))
    job.during(1, 6, lambda sender, receiver, _: [] if 3 in (sender, receiver) else None)
    summary = job.finish()
    assert job.events("evicted")
    assert_like_undisturbed(summary, SHARDS)


@pytest.mark.parametrize("options", [{}, {"method": "linearized", **PAPER}])
def test_a_newcomer_adopts_the_dictionary_instead_of_disturbing_it(options):
    job = faulty(SHARDS[:3], **options)
    job.run(0.9).command(Command("pause"))
    copies = [machine.learner.mixer.dictionary() for machine in job.run(1.5).agents.values()]
    job.add(3, simulation(SHARDS, **OPTIONS).sites[3].shard)
    job.run(2).command(Command("resume"))
    while job.coordinator.course.progress.epoch < 3:
        job.run(job.now + 0.01)
    adopted = job.agents[3].learner.mixer.dictionary()
    assert (np.min(copies, axis=0) - 1e-9 <= adopted).all() and (
        adopted <= np.max(copies, axis=0) + 1e-9
    ).all()
    summary = job.finish()
    assert summary["members"] == [0, 1, 2, 3]
    if not options:
        assert_like_undisturbed(summary, SHARDS)


def test_members_that_no_longer_connect_wait_and_are_named(tmp_path):
    (tmp_path / "bridge.csv").write_text("round,src,dst\n0,0,1\n0,1,0\n0,1,2\n0,2,1\n0,2,3\n0,3,2\n")
    job = faulty(SHARDS, topology=load_topology(str(tmp_path / "bridge.csv")))
    job.crash(1, 0.5, 100)
    status = job.run(90).status
    assert status["state"] == "waiting"
    assert "2 3 | 0" in status["waiting_for"]
    assert_like_undisturbed(job.finish(), SHARDS)


@pytest.mark.parametrize("weights", ["push-sum", "metropolis"])
def test_a_link_that_stays_dead_is_named_and_left_out(weights):
    job = faulty(SHARDS, topology="complete", weights=weights)
    job.rules.append(lambda sender, receiver, _: [] if (sender, receiver) == (0, 1) else None)
    assert_like_undisturbed(job.finish(), SHARDS, topology="complete")
    assert "agent 1 cannot hear agent 0 at simulated-0" in job.events("link-down")[0]["text"]


def test_shares_that_never_arrive_while_markers_do_are_named():
    job = faulty(SHARDS, topology="ring")
    job.during(0.3, 200, lambda _, to, message: [] if to == 2 and isinstance(message, Share) else None)
    status = job.run(190).status
    assert status["state"] == "waiting"
    assert "agent 1" in status["waiting_for"]
    assert_like_undisturbed(job.finish(), SHARDS, topology="ring")


def test_stop_gives_a_model_even_while_an_agent_is_dead():
    job = faulty(SHARDS)
    job.at(0.5, job.kill, 0)
    job.at(5, job.command, Command("stop"))
    summary = job.finish()
    assert (summary["members"], summary["ending"]) == ([1, 2, 3], "stopped")
    assert summary["consensus_error"] < 1e-5
    assert job.now < 20


def test_stop_before_the_start_releases_the_agents():
    job = faulty(SHARDS)
    job.kill(3)
    job.at(1, job.command, Command("stop"))
    assert job.finish() is None
    assert not job.run(job.now + 1).coordinator.state.progress.stopping


def test_totals_are_renewed_before_they_lose_digits():
    job = faulty(SHARDS, Timing(epoch_rounds=40), steps=100)
    summary = job.finish()
    assert summary["epochs"] > 4
    assert_like_undisturbed(summary, SHARDS, steps=100)


@pytest.mark.parametrize("moment", np.linspace(0.0, 1.0, 21).tolist())
@pytest.mark.parametrize("victim", [1, COORDINATOR])
def test_a_crash_while_finishing_loses_no_result(victim, moment):
    calm = faulty(SHARDS, steps=12)
    calm.finish()
    job = faulty(SHARDS, steps=12)
    job.at(calm.now - 0.3, job.checkpoint, 1)
    job.crash(victim, calm.now - 0.005 - 0.2 * moment, 0.5)
    assert_like_undisturbed(job.finish(), SHARDS, steps=12)
    assert all(site.codes is not None for site in job.sites.values())


@pytest.mark.parametrize("batch", range(10))
def test_random_fault_schedules(batch):
    for seed in range(batch, SCHEDULES, 10):
        print("seed", seed)
        job, shards, options = random_faults(seed)
        assert_like_undisturbed(job.finish(), shards, **options)
        assert job.checks


def test_random_fault_schedules_under_the_papers_method():
    for seed in range(SCHEDULES // 10):
        job, shards, options = random_faults(seed, "linearized")
        assert job.finish()["steps"] == 60
        assert_learned(job, shards, **options)


@pytest.mark.parametrize("seed", range(8))
def test_undoing_a_trial_under_loss_keeps_every_atom(seed):
    """A trial often finds the same atom with the other sign, and shares in flight would cancel it."""
    shards, options = np.array_split(planted(450)[0], 3), {"atoms": 8, "seed": seed}
    assert_like_undisturbed(
        simulate(shards, drop=0.4, **(OPTIONS | options)).journal.summary, shards, **options
    )


@pytest.mark.parametrize("moment", np.linspace(1.0, 2.4, 8).tolist())
def test_stop_never_returns_a_trial(moment):
    job = faulty(SHARDS)
    job.at(moment, job.command, Command("stop"))
    assert_like_undisturbed(job.finish(), SHARDS)


def test_the_first_agent_back_from_a_long_outage_evicts_no_one():
    job = faulty(SHARDS)
    for agent in range(4):
        job.crash(agent, 0.5, 100 + 5 * agent)
    assert_like_undisturbed(job.finish(), SHARDS)


def test_an_agent_in_a_restart_loop_is_evicted():
    job = faulty(SHARDS)
    job.during(
        0.5, 1e9, lambda sender, _, message: [] if sender == 3 and type(message) is not Hello else None
    )
    for restart in range(100):
        job.crash(3, 0.5 + 5 * restart, 4)
    summary = job.finish()
    assert job.now < 60
    assert "agent 3, evicted" in summary["warnings"][0]


@pytest.mark.parametrize("victim", [1, COORDINATOR])
@pytest.mark.parametrize("delay", [0.03, 0.1, 0.3])
def test_stop_and_a_crash_during_a_trial_save_the_settled_dictionary(victim, delay):
    job = faulty(SHARDS)
    while not (job.agents[0].learner and job.agents[0].learner.method.fallback is not None):
        job.run(job.now + 0.011)
    job.run(job.now + delay).checkpoint(1)
    job.command(Command("stop"))
    job.crash(victim, job.now, 0.2)
    assert_like_undisturbed(job.finish(), SHARDS)


def test_stop_leaves_out_a_newcomer_that_has_heard_nothing():
    job = faulty(SHARDS[:3], steps=1000).run(3)
    job.rules.append(lambda sender, receiver, _: [] if receiver == 3 and sender != COORDINATOR else None)
    job.add(3, simulation(SHARDS, **OPTIONS).sites[3].shard)
    assert job.run(30).status["state"] == "waiting"
    job.command(Command("stop"))
    assert_like_undisturbed(job.finish(), SHARDS[:3])


def test_a_link_that_was_left_out_is_tried_again_when_it_is_needed():
    job = faulty(SHARDS[:3], topology="complete", steps=3000)
    job.during(0, 60, lambda by, to, message: [] if (by, to, type(message)) == (0, 1, Share) else None)
    assert job.run(70).coordinator.course.epoch.plan.cuts == {(0, 1)}
    job.rules.append(lambda by, to, _: [] if (by, to) == (2, 1) else None)
    job.run(100)
    assert (job.status["state"], job.coordinator.course.epoch.plan.cuts) == ("running", {(2, 1)})


def test_a_newcomers_claim_to_be_ahead_is_ignored():
    job = faulty(SHARDS[:3]).run(1)
    job.rules.append(
        lambda sender, _, message: setattr(message, "step", 10**6) if type(message) is Ready else None
    )
    job.add(3, simulation(SHARDS, **OPTIONS).sites[3].shard)
    assert_like_undisturbed(job.finish(), SHARDS)


def test_below_its_quorum_a_job_waits_says_for_whom_and_ends_rightly():
    job = faulty(SHARDS, wire="coded")
    for agent in (1, 2, 3):
        job.crash(agent, 0.5, 200 + 5 * agent)
    status = job.run(190).status
    assert (status["state"], status["step"]) == ("waiting", job.run(199).status["step"])
    assert status["waiting_for"].startswith("agents 1, 2, 3 to return: 1 of the 2 that --min-agents")
    summary = job.finish()
    assert_like_undisturbed(summary, SHARDS)
    assert not job.events("evicted") and summary["warnings"] == []


def test_a_site_that_joins_after_the_last_step_gets_the_model_but_is_not_counted():
    job = faulty(SHARDS[:3], steps=10, topology="ring")
    job.work[0] = 0.2  # so that the newcomer is ready before the end
    while job.coordinator.course.progress.step < 10:
        job.run(job.now + 0.01)
    job.add(3, simulation(SHARDS, **OPTIONS).sites[3].shard)
    summary = job.finish()
    assert (summary["members"], summary["samples"]) == ([0, 1, 2], 120)
    assert summary["warning_kinds"] == ["members"] and "agent 3, too late" in summary["warnings"][0]
    assert job.sites[3].codes.any()


def test_only_a_stop_before_settling_earns_its_warning():
    stopped = faulty(SHARDS)
    stopped.at(0.4, stopped.command, Command("stop"))
    assert "before it had settled" in stopped.finish()["warnings"][-1]
    assert "unsettled" not in faulty(SHARDS, steps=3).finish()["warning_kinds"]


def test_a_step_costs_about_one_trip_to_the_coordinator():
    job, ticks = faulty(parts(6), topology="ring", steps=20), []
    job.rules.append(
        lambda _, to, message: ticks.append(message) if to == 0 and isinstance(message, Tick) else None
    )
    summary = job.finish()
    ticks = {tick.serial: tick for tick in ticks}.values()  # a pulse may have one repeated
    assert sum(tick.rounds for tick in ticks) == summary["rounds"] > 100
    assert len([tick for tick in ticks if not tick.closing]) <= 22


@pytest.mark.parametrize("scale", [1e12, 1e24])
def test_closing_ends_however_large_the_atoms(scale):
    options = {"problem": "low-rank-sparse", "dtype": "float64", "atoms": 3, "steps": 15, "topology": "ring"}
    summary = simulate([scale * part for part in parts(5)], **options).journal.summary
    assert summary["rounds"] < 400 and "unsettled" not in summary["warning_kinds"]


def test_closing_gives_up_on_copies_that_never_agree():
    job, noise = faulty(SHARDS[:2], steps=3), np.random.default_rng(0)

    def jitter(sender, receiver, message):
        if isinstance(message, Report) and message.sketch is not None:
            message.sketch = message.sketch + 1e-3 * noise.standard_normal(len(message.sketch))

    job.rules.append(jitter)
    assert 1000 < job.finish()["rounds"] < 4000
