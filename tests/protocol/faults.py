"""A simulation whose network, agents and coordinator misbehave, with the invariants checked after every event."""

import random
from copy import deepcopy
from dataclasses import replace

import numpy as np

from d4l_net.methods.starts import first_dictionary
from d4l_net.protocol.actions import Store
from d4l_net.protocol.codec import decode, encode
from d4l_net.protocol.timing import Timing
from d4l_net.runtime.journal import Journal
from d4l_net.runtime.simulator import COORDINATOR, MemorySite, Simulation
from tests.support import planted, simulate, simulation

LATENCY = 0.01
TIMING = Timing(liveness=2.0, evict_after=30.0)
OPTIONS = {"atoms": 4, "l1": 0.2, "l2": 0.2, "dtype": "float64"}
FOREVER = 3000.0  # virtual seconds; a job that needs more has hung


def parts(agents, seed=0):
    return np.array_split(planted(40 * agents, features=8, atoms=4, nonzeros=1, seed=seed)[0], agents)


class Disk(Journal):
    """Keeps what the coordinator stores."""

    stored = None

    def perform(self, action, coordinator):
        if isinstance(action, Store):
            self.stored = deepcopy(coordinator.state)
        super().perform(action, coordinator)


class Faulty(Simulation):
    def __init__(self, job, topology, shards, timing=TIMING, codec=False):
        #: Each takes (sender, receiver, message) and returns delays, or None to leave the message alone.
        self.rules = []
        self.work = {}
        self.checks = 0
        self._codec, self._epochs = codec, {}
        super().__init__(job, topology, shards, Disk(), timing, pooled=False)
        self.journal.stored = self.coordinator.state

    def delays(self, sender, receiver, message):
        if self._codec:
            sent = encode(message)
            assert encode(decode(sent)) == sent
        for rule in self.rules:
            if (delays := rule(sender, receiver, message)) is not None:
                return delays
        return [LATENCY for _ in super().delays(sender, receiver, message)]

    def work_seconds(self, agent):
        return self.work.get(agent, LATENCY)

    def during(self, start, stop, rule):
        self.rules.append(lambda *arguments: rule(*arguments) if start <= self.now < stop else None)

    def lose_once(self, matches):
        lost = []

        def rule(sender, receiver, message):
            if not lost and matches(message):
                lost.append(message)
                return []
            return None

        self.rules.append(rule)
        return lost

    def checkpoint(self, agent):
        if agent in self.agents and self.agents[agent].snapshot:
            self.sites[agent].saved = deepcopy(self.agents[agent].snapshot)

    def kill(self, agent):
        if agent == COORDINATOR:
            self.coordinator = None
        else:
            self.agents.pop(agent, None)

    def revive(self, agent):
        if agent == COORDINATOR and self.coordinator is None:
            self.start_coordinator(deepcopy(self.journal.stored))
        elif agent != COORDINATOR and agent not in self.agents:
            self.sites[agent].saved = deepcopy(self.sites[agent].saved)
            self.start_agent(agent)

    def crash(self, agent, when, downtime):
        self.at(when, self.kill, agent)
        self.at(when + downtime, self.revive, agent)

    def add(self, agent, shard):
        self.sites[agent] = MemorySite(shard)
        self.start_agent(agent)

    @property
    def status(self):
        return self.coordinator.status(self.now)

    def events(self, kind):
        return [event for event in self.journal.events if event["kind"] == kind]

    def finish(self):
        self.run(self.now + FOREVER)
        assert self.done, f"the job hung: {self.coordinator and self.status}"
        return self.journal.summary

    def after_event(self):
        """Within an epoch, mass on agents plus mass on edges is what the members put in."""
        learners = {agent: machine.learner for agent, machine in self.agents.items() if machine.learner}
        rosters = {agent: learner.roster for agent, learner in learners.items() if learner.roster}
        if not rosters:
            return
        for agent, roster in rosters.items():
            assert roster.epoch >= self._epochs.get(agent, 0), "an epoch number came back"
            self._epochs[agent] = roster.epoch
        newest = max(rosters.values(), key=lambda roster: roster.epoch)
        members = [agent for agent, roster in rosters.items() if roster.epoch == newest.epoch]
        if len(members) < newest.agents or not learners[members[0]].method.mixes:
            return
        mixers = [learners[agent].mixer for agent in members]
        held = [mixer.mass for mixer in mixers] + [total for mixer in mixers for total in mixer.sent.values()]
        taken = [total for mixer in mixers for total in mixer.received.values()]
        weight = sum(mass[0] for mass in held) - sum(mass[0] for mass in taken)
        assert abs(weight - sum(not rosters[agent].listener for agent in members)) < 1e-9
        assert min(mixer.weight for mixer in mixers) >= 0
        self.checks += 1
        if all(
            len(mass) > mixers[0].head for mass in held + taken
        ):  # closing rounds leave the trackers behind
            total = sum(held) - sum(taken)
            drift = np.abs(total[mixers[0].head :] - sum(mixer.own for mixer in mixers)).max()
            # Masks are far larger than the sums, and rounding is relative to them.
            assert drift < (1e-12 * max(np.abs(mass).max() for mass in held) if self.job.masks else 1e-7)


def faulty(shards, timing=TIMING, codec=False, **options):
    return simulation(shards, Faulty, arguments={"timing": timing, "codec": codec}, **(OPTIONS | options))


def assert_like_undisturbed(summary, shards, **options):
    calm = simulate(shards, **(OPTIONS | options | {"wire": "exact"})).journal.summary
    assert abs(summary["objective"] / calm["objective"] - 1) < 0.005
    assert summary["consensus_error"] < 1e-5
    assert summary["samples"] == sum(map(len, shards))


def assert_learned(job, shards, **options):
    """For a method that faults may slow down: it gains over half of what an undisturbed run gains over its start."""
    calm, samples = faulty(shards, **options).run(0.2), np.vstack(shards)
    start = first_dictionary(calm.agents[0].learner.method)
    calm.finish()
    model = job.journal.model
    frozen, best = replace(model, components=start).objective(samples), calm.journal.model.objective(samples)
    assert best < 0.9 * frozen
    assert frozen - model.objective(samples) > 0.5 * (frozen - best)


def random_faults(seed, method="fast", masks=False):
    """A job under a few random faults, all of which end; and its shards and options."""
    chance = random.Random(seed)
    count = chance.choice([2, 3, 3, 4, 5]) + masks
    options = {"topology": chance.choice(["exponential", "ring", "complete", "star", "random"]), "seed": seed}
    options |= (
        {"wire": "coded" if seed % 2 else "exact"}
        if method == "fast"
        else {"method": method, "steps": 60, "tau_d": 50.0}
    )
    if masks:
        options |= {"masks": True, "wire": "exact"}
    shards = parts(count, seed)
    job = faulty(shards, **options)
    for _ in range(chance.randint(1, 4)):
        start, length = chance.uniform(0, 2.0), chance.choice([0.05, 0.5, 3.0, 6.0])
        victim, other = chance.sample(range(count), 2)
        stop, share = start + length, chance.uniform(0.1, 0.5)
        match chance.randrange(9):
            case 0:
                job.during(start, stop, lambda *_, p=share: [] if chance.random() < p else None)
            case 1:
                job.during(
                    start, stop, lambda *_: [chance.uniform(0, 0.2) for _ in range(chance.randint(1, 2))]
                )
            case 2:
                job.during(
                    start, stop, lambda by, to, _, v=victim: [] if to == v and by != COORDINATOR else None
                )
            case 3:
                job.during(start, stop, lambda by, to, _, v=victim: [] if v in (by, to) else None)
            case 4:
                job.during(start, stop, lambda by, to, _, e=(victim, other): [] if (by, to) == e else None)
            case 5:
                job.at(start * chance.random(), job.checkpoint, victim)
                job.crash(victim, start, length)
            case 6:
                job.crash(COORDINATOR, start, length)
            case 7:
                for agent in range(count):
                    job.at(start * chance.random(), job.checkpoint, agent)
                for agent in (COORDINATOR, *range(count)):
                    job.crash(agent, start, length * chance.random())
            case 8:
                job.at(start, job.work.update, {victim: length})
                job.at(stop, job.work.clear)
    return job, shards, options
