"""The course of a job: epochs, rounds, closing and evaluation. One order is out at a time."""

import math
from dataclasses import dataclass, field
from enum import IntEnum

import numpy as np
from msgspec.structs import replace

from d4l_net.job import Job
from d4l_net.methods.catalog import method_of
from d4l_net.methods.pacing import Ending, Pacer
from d4l_net.protocol.actions import Action, Conclude, Exit, Measure, Note, Send, Store
from d4l_net.protocol.coordinator.closing import Closing
from d4l_net.protocol.coordinator.epoch import Epoch
from d4l_net.protocol.coordinator.figures import Figures
from d4l_net.protocol.coordinator.gathering import Gathering, Terms
from d4l_net.protocol.coordinator.membership import Membership, Presence, Seat, mask_partners
from d4l_net.protocol.coordinator.result import Collection, Result
from d4l_net.protocol.coordinator.roll import Roll
from d4l_net.protocol.messages import (
    MOST_ROUNDS_A_TICK,
    AnyOrder,
    Collect,
    Copy,
    Evaluate,
    Evaluation,
    Finish,
    Report,
    Roster,
    Tick,
)
from d4l_net.protocol.mixing.masked import masked_threshold
from d4l_net.protocol.timing import Timing
from d4l_net.protocol.totals import total
from d4l_net.shards.doubts import Doubt
from d4l_net.shards.facts import ShardFacts
from d4l_net.topology.spec import Topology

_MOST_TICK_ENTRIES = (
    1 << 21
)  # of the dictionary, times a tick's rounds: each round's shares are kept until its end


class Phase(IntEnum):
    GATHERING = 0  # before the terms are agreed
    ADOPTING = 1
    LEARNING = 2
    CLOSING = 3
    COLLECTING = 4
    EVALUATING = 5
    FINISHING = 6
    DONE = 7


@dataclass
class Progress:
    """How far a job has come: all of its course that outlives the coordinator's process."""

    epoch: int = 0
    round: int = 0
    step: int = 0
    paused: bool = False
    stopping: bool = False
    terms: Terms | None = None
    pacer: dict[str, float] = field(default_factory=dict)
    doubts: tuple[Doubt, ...] = ()  # about the data
    result: Result | None = None


class Course:
    """Call `advance` after every event. Nothing else changes its state, but the operator's `command`."""

    def __init__(
        self, job: Job, topology: Topology, membership: Membership, saved: Progress, timing: Timing
    ) -> None:
        self._job, self._topology, self._membership, self._timing = job, topology, membership, timing
        self.progress = saved
        self.phase = Phase.FINISHING if saved.result else Phase.LEARNING if saved.terms else Phase.GATHERING
        self.roll = Roll(membership, saved.epoch)
        self.figures = Figures()
        self.epoch: Epoch | None = None
        self.awaited: list[Seat] | None = (
            None  # while the job is held up for lack of members: those who are away
        )
        self.collection: Collection | None = None
        self.wake_at = math.inf
        self._gathering = Gathering(job, membership, self.roll)
        self._pacer = method_of(job).pacer(job, saved.terms.parameters, saved.pacer) if saved.terms else None
        self._closing: Closing | None = None
        self._ending = Ending.STOPPED
        self._data: dict[int, ShardFacts] = {}  # by member
        self._tick: Tick | None = None  # the newest of this epoch
        self._changed = True
        self._held_until = -math.inf  # the first epoch, so that an operator can heed a warning

    def on_membership_change(self) -> None:
        self._changed = True

    def command(self, paused: bool, stop: bool) -> None:
        self.progress.paused = paused
        self.progress.stopping |= stop
        self._changed = True  # who is waited for depends on these

    def add_doubts(self, doubts: list[Doubt]) -> None:
        self.progress.doubts += tuple(doubts)

    def owed_by(self, seat: Seat) -> AnyOrder | None:
        """The order that this process has yet to answer."""
        if self.phase == Phase.FINISHING:
            return self._finish_order(seat) if seat.peer else None
        return self.roll.owed_by(seat)

    def advance(self, now: float) -> list[Action]:
        """Take stock of the answers once all are in, and give the next order if its time has come."""
        self.wake_at, changed, self._changed = math.inf, self._changed, False
        if self.phase >= Phase.FINISHING:
            return self._keep_finishing(changed)
        if self.phase == Phase.GATHERING:
            return self._gather(changed, now)
        if changed and (actions := self._regroup(now)):
            return actions
        if self.awaited is not None or self.epoch is None or not self.roll.is_complete:
            return []
        if self.phase == Phase.COLLECTING:
            return self._evaluate(now)
        if self.phase == Phase.EVALUATING:
            return self._conclude()
        return self._digest(self.epoch) + self._next(self.epoch, now)

    def _gather(self, changed: bool, now: float) -> list[Action]:
        if self.progress.stopping:
            return self._finish_empty()
        actions = self._gathering.advance(changed, now)
        if (terms := self._gathering.terms) is None:
            return actions
        self.progress.terms, self.progress.doubts = terms, tuple(self._gathering.doubts)
        self._pacer, self.phase = method_of(self._job).pacer(self._job, terms.parameters, {}), Phase.LEARNING
        if self._gathering.is_wasteful:
            self._held_until = now + self._timing.liveness
            text = f"starting in {self._timing.liveness:g} s all the same; stop the job now, and nothing is spent"
            actions.append(Note("held", text, warning=True))
        return actions + self._regroup(now)

    def _candidates(self) -> list[Seat]:
        """The members of the next epoch. Once no step is to come, nobody whose data had no part in one."""
        assert self._pacer is not None
        ready, progress = self._membership.having(Presence.READY), self.progress
        if not progress.stopping and self._pacer.has_steps_left(progress.step):
            return ready
        fitted = [seat for seat in ready if seat.account.member and seat.account.fitted]
        return fitted if len(fitted) >= self._job.fewest_members else [] if progress.stopping else ready

    def _regroup(self, now: float) -> list[Action]:
        """After a change of members: wait for some, start a new epoch, or go on as before."""
        absent = [
            seat for seat in self._membership.having(Presence.DEAD, Presence.LOADING) if seat.account.member
        ]
        seats, stopping = self._candidates(), self.progress.stopping
        if stopping and not seats and not absent:
            return self._finish_empty()
        # Under --epsilon an epoch's start already spends, so the first one also waits for a pause to end.
        if self.progress.paused and self._job.epsilon is not None and not self.progress.epoch:
            return []
        if now < self._held_until:
            self.wake_at, self._changed = self._held_until, True
            return []
        too_few = len(self._membership.having(Presence.READY)) < self._job.quorum and not stopping
        self.awaited = absent if absent or too_few else None
        if self.awaited is None and (
            self.epoch is None or {s.agent: s.peer for s in seats} != self.epoch.peers
        ):
            return self._begin_epoch(now)
        return []

    def _begin_epoch(self, now: float) -> list[Action]:
        progress, pacer, seats = self.progress, self._pacer, self._candidates()
        assert progress.terms is not None and pacer is not None
        if not seats:
            return self._finish_empty()
        # Steps that no member remembers are gone, and are taken again.
        reached, progress.step = progress.step, max(seat.step for seat in seats)
        data = {seat.agent: seat.offer.shard for seat in seats if seat.offer}
        for seat in self._membership.seats.values():
            seat.account.member = seat.agent in data
            seat.account.fitted |= seat.account.member and not progress.step
        pacer.new_epoch(progress.step, continues=data == self._data and progress.step >= reached)
        listeners = {seat.agent for seat in seats if seat.step < progress.step}
        peers = [seat.peer for seat in seats if seat.peer]
        self.epoch = epoch = Epoch(self._job, self._topology, peers, progress.round, before=self.epoch)
        self.phase = Phase.ADOPTING if listeners else Phase.LEARNING
        self._data, self._tick = data, None
        if progress.step or method_of(self._job).starts_with_sums:
            self._renew_probes(epoch, progress.step)
        progress.epoch, serial = self.roll.next_number(new_epoch=True)
        rosters = {
            agent: Roster(
                epoch=progress.epoch,
                serial=serial,
                parameters=pacer.parameters,
                agreement=progress.terms.agreement,
                agents=len(peers),
                position=position,
                step=progress.step,
                links=epoch.plan.links(agent),
                senders=epoch.plan.senders(agent),
                receivers=epoch.plan.receivers(agent),
                cue=pacer.cue,
                coded=self._job.wire == "coded" and not listeners,
                adopting=bool(listeners),
                listener=agent in listeners,
                partners=mask_partners(seats, position),
            )
            for position, agent in enumerate(epoch.peers)
        }
        text = f"epoch {progress.epoch} starts with {len(peers)} agents at step {progress.step}"
        # Stored first: an epoch number used twice would let old totals count again.
        return [Store(), Note("epoch", text), *self.roll.give(rosters, now)]

    def _renew_probes(self, epoch: Epoch, step: int) -> None:
        probes = method_of(self._job).probes(self._job.seed, step, len(epoch.peers))
        if probes is not None:
            epoch.forecast.renew(probes)

    def _digest(self, epoch: Epoch) -> list[Action]:
        """Take stock of a complete set of reports, once."""
        reports, tick, pacer, progress = self.roll.answers_as(Report), self._tick, self._pacer, self.progress
        assert pacer is not None and progress.terms is not None
        if not reports:
            return []
        self.roll.answers, latest = {}, self.figures.latest
        self.figures.take(list(reports.values()))
        actions = epoch.take(reports)
        if tick is None:
            return actions
        progress.round = tick.round + tick.rounds
        if tick.step:
            progress.step = tick.step
            latest["objective"] = objective = total(self._job, reports.values(), "objective")
            latest["stationarity"] = max(report.stationarity for report in reports.values())
            if objective is not None:
                pacer.record(tick.step, objective, max(report.atom_nonzeros for report in reports.values()))
            progress.pacer, progress.terms = pacer.memory, Terms(pacer.parameters, progress.terms.agreement)
        elif self.phase == Phase.CLOSING and self._closing:
            self._closing.record(latest["consensus_error"], 0 if epoch.is_split else tick.rounds)
        if tick.step or (self.phase == Phase.CLOSING and "objective" in latest):
            actions.append(self._measure(estimated=True))
        return actions

    def _measure(self, estimated: bool) -> Measure:
        progress = self.progress
        sent = sum(seat.account.bytes_sent for seat in self._membership.seats.values())
        place = {"round": progress.round, "step": progress.step, "epoch": progress.epoch, "bytes_sent": sent}
        return self.figures.measure(place, estimated)

    def _next(self, epoch: Epoch, now: float) -> list[Action]:
        progress, pacer = self.progress, self._pacer
        assert pacer is not None
        if progress.paused:
            return []
        adopted = self.phase == Phase.ADOPTING and all(report.weight > 0 for report in epoch.reports.values())
        if adopted or epoch.needs_new_plan or progress.round - epoch.began >= self._timing.epoch_rounds:
            return self._begin_epoch(now)
        if self.phase == Phase.ADOPTING and epoch.is_split and progress.stopping:
            # A listener that has heard nothing holds a stale or random dictionary, which must not be averaged in.
            for agent, report in epoch.reports.items():
                self._membership.seats[agent].account.member = report.weight > 0
            return self._begin_epoch(now)
        may_stop = progress.stopping and (epoch.is_split or pacer.wind_down())
        if self.phase == Phase.LEARNING and (
            may_stop or (pacer.is_done(progress.step) and not epoch.is_split)
        ):
            self._ending = pacer.ending() if pacer.is_done(progress.step) else Ending.STOPPED
            self.phase, self._closing = Phase.CLOSING, self._begin_closing(epoch)
        closed = self.phase == Phase.CLOSING and (self._closing is None or self._closing.is_over)
        if closed or (epoch.is_split and progress.stopping):
            self.phase = Phase.COLLECTING
            return self.roll.give(dict.fromkeys(epoch.peers, Collect(*self.roll.next_number())), now)
        return self._give_tick(epoch, pacer, now)

    def _begin_closing(self, epoch: Epoch) -> Closing | None:
        if not method_of(self._job).closes or len(epoch.peers) == 1:
            return None
        sketch, progress, tick = next(iter(epoch.reports.values())).sketch, self.progress, self._tick
        closing = Closing(
            job=self._job,
            size=0.0 if sketch is None else float(np.linalg.norm(sketch)),
            rounds_a_step=progress.round / max(1, progress.step),
            period=epoch.plan.schedule.period,
        )
        if tick and (tick.rounds > 1 or not tick.step):  # a round that only mixed counts as a closing round
            closing.record(self.figures.latest["consensus_error"], 0)
        return closing

    def _give_tick(self, epoch: Epoch, pacer: Pacer, now: float) -> list[Action]:
        progress, before = self.progress, self._tick
        # While the network is split, rounds serve only to notice that it has healed.
        interval = max(self._timing.round_interval, self._timing.liveness / 40 if epoch.is_split else 0.0)
        if before and now < (due := self.roll.ordered_at + before.rounds * interval):
            self.wake_at = due
            return []
        informed = (
            method_of(self._job).mixes or before is not None
        )  # else a step needs the neighbours' copies first
        has_spread = self.figures.latest["probe_error"] < self._threshold(epoch, pacer.threshold)
        steps = self.phase == Phase.LEARNING and not epoch.is_split and informed and has_spread
        step = progress.step + 1 if steps else 0
        self._tick = tick = Tick(
            *self.roll.next_number(),
            round=progress.round,
            rounds=self._rounds_to_order(epoch, pacer, step),
            step=step,
            cue=pacer.cue,
            closing=self.phase != Phase.LEARNING,
        )
        gaps = epoch.gaps()
        return self.roll.give(
            {to: replace(tick, restore=gaps[to]) if to in gaps else tick for to in epoch.peers}, now
        )

    def _threshold(self, epoch: Epoch, wanted: float) -> float:
        return masked_threshold(self.progress.round - epoch.began) if self._job.masks else wanted

    def _rounds_to_order(self, epoch: Epoch, pacer: Pacer, step: int) -> int:
        first, parameters = self.progress.round, pacer.parameters
        if not method_of(self._job).waits_for_spread or self.phase == Phase.ADOPTING:
            return 1
        fitting = max(1, _MOST_TICK_ENTRIES // (parameters.atoms * parameters.features))
        left = max(1, epoch.began + self._timing.epoch_rounds - first)
        most = 1 if epoch.is_split else min(MOST_ROUNDS_A_TICK, fitting, left)
        if self.phase == Phase.LEARNING:
            if not step:
                return epoch.forecast.spread(first, most, self._threshold(epoch, pacer.threshold))
            self._renew_probes(epoch, step)
            # After the last step only the dictionary need travel.
            return epoch.forecast.spread(
                first, 1 if pacer.may_end_with(step) else most, self._threshold(epoch, pacer.usual_threshold)
            )
        if self._tick is None or self._closing is None:
            return 1
        weights = np.array([report.weight for report in epoch.reports.values()])
        sketches = np.array([report.sketch for report in epoch.reports.values()])
        return epoch.forecast.close(first, most, weights, sketches, self._closing.target)

    def _evaluate(self, now: float) -> list[Action]:
        copies = [copy.dictionary for copy in self.roll.answers_as(Copy).values()]
        self.phase, self.collection = Phase.EVALUATING, Collection(self._job, copies, self._ending)
        assert self.epoch is not None
        order = Evaluate(*self.roll.next_number(), self.collection.dictionary)
        return self.roll.give(dict.fromkeys(self.epoch.peers, order), now)

    def _conclude(self) -> list[Action]:
        assert self.collection is not None and self.progress.terms is not None
        result = self.collection.assess(self.progress.terms.parameters, self.roll.answers_as(Evaluation))
        self.progress.result = result
        self.figures.latest |= {
            name: getattr(result, name) for name in ("objective", "consensus_error", "stationarity")
        }
        return self._finish([self._measure(estimated=False), Conclude()])

    def _finish_empty(self) -> list[Action]:
        return self._finish(
            [Note("stop", "stopped with too few agents to collect a model from", warning=True)]
        )

    def _finish(self, first: list[Action]) -> list[Action]:
        self.phase, self.awaited = Phase.FINISHING, None
        self.progress.stopping = False  # a job that was stopped without a result may be started again
        return [*first, Store(), *self._keep_finishing(changed=True)]

    def _finish_order(self, seat: Seat) -> Finish:
        # Its epoch follows every other, also for agents that outlived a coordinator's restart.
        epoch, result, terms = self.roll.epoch + 1, self.progress.result, self.progress.terms
        if result is None or terms is None:
            return Finish(epoch, 0)
        holds_its_own = self.epoch is not None and self.epoch.peers.get(seat.agent) is seat.peer
        return Finish(
            epoch, 0, terms.parameters, terms.agreement, None if holds_its_own else result.dictionary
        )

    def _keep_finishing(self, changed: bool) -> list[Action]:
        if self.phase == Phase.DONE:
            return []
        seats = self._membership.seats.values()
        if not any(
            seat.alive or (seat.presence == Presence.DEAD and seat.account.is_owed_the_model)
            for seat in seats
        ):
            self.phase = Phase.DONE
            return [Store(), Exit()]
        ready = self._membership.having(Presence.READY) if changed else []
        return [Send(self._finish_order(seat), seat.session) for seat in ready]
