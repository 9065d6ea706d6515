"""The course of a job: epochs, rounds, closing, evaluation. One order is out at a time."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum
from typing import Any

import numpy as np

from d4l_net.job import Job
from d4l_net.problems.catalog import Parameters, build_problem
from d4l_net.problems.problem import consensus_error
from d4l_net.protocol.actions import Action, Conclude, Exit, Measure, Note, Send, Store
from d4l_net.protocol.agent import DEFAULT_LIVENESS
from d4l_net.protocol.membership import Membership, Presence, Seat
from d4l_net.protocol.messages import (
    SKETCH_WIDTH,
    Answer,
    Collect,
    Copy,
    Evaluate,
    Evaluation,
    Finish,
    Order,
    Report,
    Roster,
    ShardFacts,
    Tick,
)
from d4l_net.protocol.pacing import Pacer, PacerState
from d4l_net.protocol.plan import Edge, Plan
from d4l_net.protocol.result import Result, agreement, assess
from d4l_net.topology.spec import Topology

_TREND_POINTS = 240


@dataclass(frozen=True)
class Timing:
    """Settings that never change a result, and so may differ when a job resumes."""

    round_interval: float = 0.0
    liveness: float = DEFAULT_LIVENESS
    evict_after: float = 300.0
    epoch_rounds: int = 100_000  # by then running totals have used up 5 of float64's 16 digits


@dataclass(frozen=True)
class Progress:
    epoch: int = 0
    round: int = 0
    step: int = 0
    paused: bool = False
    stopping: bool = False
    parameters: Parameters | None = None
    pacer: PacerState | None = None
    result: Result | None = None


class Phase(IntEnum):
    GATHERING = 0  # no epoch is under way
    ADOPTING = 1
    LEARNING = 2
    CLOSING = 3
    COLLECTING = 4
    EVALUATING = 5
    FINISHING = 6
    DONE = 7


class Rounds:
    def __init__(
        self, job: Job, topology: Topology, membership: Membership, saved: Progress, timing: Timing
    ) -> None:
        self._job, self._topology, self._membership, self._timing = job, topology, membership, timing
        self.epoch, self.round, self.step = saved.epoch, saved.round, saved.step
        self.paused, self.stopping, self.result = saved.paused, saved.stopping, saved.result
        self.parameters: Parameters | None = None
        self.phase = Phase.FINISHING if saved.result else Phase.GATHERING
        self.plan: Plan | None = None
        self.absent: list[Seat] = []  # members that the job is waiting for
        self.silent: frozenset[Edge] = frozenset()
        self.parts: list[list[int]] = []  # more than one while the live links do not connect everyone
        self.latest: dict[str, Any] = {}  # the newest live figures
        self.trend: list[dict[str, Any]] = []
        self.ending = "stopped"  # or steps, converged or limit
        self.wake_at = math.inf
        self._pacer: Pacer | None = None
        self._changed = True
        self._data: dict[int, ShardFacts | None] = {}  # by member
        self._serial, self._epoch_began = 0, 0
        self._orders: dict[int, Order] = {}
        self._answers: dict[int, Any] = {}
        self._ordered_at = -math.inf
        self._consensus = 0.0
        self._trend_stride, self._rows = 1, 0
        if saved.parameters:
            self.start(saved.parameters, saved.pacer)

    def start(self, parameters: Parameters, pacer: PacerState | None = None) -> None:
        self.parameters, self._pacer, self._changed = parameters, Pacer(self._job, parameters, pacer), True
        self._shape = (parameters.atoms, parameters.features * build_problem(parameters).loss.groups)

    def progress(self) -> Progress:
        pacer = self._pacer.state if self._pacer else None
        return Progress(
            self.epoch, self.round, self.step, self.paused, self.stopping, self.parameters, pacer, self.result
        )

    def on_membership_change(self) -> None:
        self._changed = True

    def take_membership_change(self) -> bool:
        changed, self._changed = self._changed, False
        return changed

    def unanswered(self, seat: Seat) -> Order | None:
        """The order that this process still owes an answer to."""
        if self.phase == Phase.FINISHING:
            return self._finish_order() if seat.peer else None
        current = self.plan is not None and self.plan.peers.get(seat.agent) is seat.peer
        return self._orders.get(seat.agent) if current and seat.agent not in self._answers else None

    def on_answer(self, seat: Seat, answer: Answer) -> bool:
        """False for a malformed answer; a late or repeated one is simply ignored."""
        order = self.unanswered(seat)
        if order is None or (answer.epoch, answer.serial) != (order.epoch, order.serial):
            return True
        if not self._fits(order, answer):
            return False
        self._answers[seat.agent] = answer
        if isinstance(answer, Report):
            account = seat.account
            seat.report, seat.step, seat.pulse = answer, answer.step, None
            account.bytes_sent += answer.bytes_sent
            account.rejected += answer.rejected
            if isinstance(order, Tick):
                seat.round = order.round + 1
                if order.step:
                    seat.last_step_seconds = answer.step_seconds
                    account.step_seconds += answer.step_seconds
                    account.steps += 1
        return True

    def _fits(self, order: Order, answer: Answer) -> bool:
        if isinstance(order, Collect):
            return isinstance(answer, Copy) and answer.dictionary.shape == self._shape
        if isinstance(order, Evaluate):
            return (
                isinstance(answer, Evaluation)
                and (answer.gradient.shape, answer.usage.shape) == (self._shape, self._shape[:1])
                and answer.usage.dtype.kind == "i"
            )
        if not isinstance(answer, Report) or isinstance(order, Finish):
            return False
        needs_sketch = isinstance(order, Tick) and bool(order.step or order.closing)
        return not needs_sketch or (answer.sketch is not None and answer.sketch.shape == (SKETCH_WIDTH,))

    def advance(self, now: float) -> list[Action]:
        """Give the next order if its time has come."""
        self.wake_at = math.inf
        if self.phase == Phase.DONE:
            return []
        if self.phase == Phase.FINISHING:
            return self._keep_finishing()
        if self.take_membership_change():
            seats = self._membership.having(Presence.DEAD, Presence.LOADING)
            self.absent = [seat for seat in seats if seat.account.member]
            ready = self._candidates()
            if self.stopping and (self.parameters is None or not (ready or self.absent)):
                return self._finish(
                    [Note("stop", "stopped with no agents to collect a model from", warning=True)]
                )
            peers = {seat.agent: seat.peer for seat in ready}
            if not self.absent and ready and (self.plan is None or peers != self.plan.peers):
                return self._begin_epoch(now)
        if self.absent or self.plan is None or len(self._answers) < len(self._orders):
            return []
        actions = self._digest() if self._orders else []
        return actions + self._next(now)

    def _order(self, make: Callable[[int, int, int], Order], now: float) -> list[Action]:
        """`make` gets the agent, the epoch and the serial."""
        assert self.plan is not None
        self._serial, self._ordered_at, self._answers = self._serial + 1, now, {}
        self._orders = {agent: make(agent, self.epoch, self._serial) for agent in self.plan.peers}
        seats = self._membership.seats
        return [Send(order, seats[agent].session) for agent, order in self._orders.items()]

    def _candidates(self) -> list[Seat]:
        """The members of the next epoch. A job that is stopping takes no one new."""
        ready = self._membership.having(Presence.READY)
        return [seat for seat in ready if seat.account.member] if self.stopping else ready

    def _begin_epoch(self, now: float) -> list[Action]:
        parameters, pacer, seats = self.parameters, self._pacer, self._candidates()
        assert parameters is not None and pacer is not None
        chosen = {seat.agent for seat in seats}
        for seat in self._membership.seats.values():
            seat.account.member = seat.agent in chosen
        # Steps that no member remembers are gone, and are taken again.
        reached, self.step = self.step, max(seat.step for seat in seats)
        data = {seat.agent: seat.shard for seat in seats}
        continues, self._data = data == self._data and self.step >= reached, data
        listeners = {seat.agent for seat in seats if seat.step < self.step}
        before = self.plan.peers if self.plan else {}
        same = {seat.agent for seat in seats if before.get(seat.agent) is seat.peer}
        self.silent = frozenset(edge for edge in self.silent if same.issuperset(edge))
        self.plan = plan = Plan(
            self._job, self._topology, [seat.peer for seat in seats if seat.peer], self.silent
        )
        self.parts = plan.parts(plan.widen(self.silent))
        self.epoch, self._serial, self._epoch_began = self.epoch + 1, 0, self.round
        self.phase = Phase.ADOPTING if listeners else Phase.LEARNING
        pacer.new_epoch(self.step, continues)
        positions = {agent: position for position, agent in enumerate(plan.peers)}

        def roster(agent: int, epoch: int, serial: int) -> Roster:
            return Roster(
                *(epoch, serial, parameters, len(seats), positions[agent], self.step, pacer.fraction),
                *(plan.links(agent), plan.senders(agent), plan.receiver_keys(agent)),
                adopting=bool(listeners),
                listener=agent in listeners,
            )

        text = f"epoch {self.epoch} starts with {len(seats)} agents at step {self.step}"
        # Stored first: an epoch number used twice would let old totals count again.
        return [Store(), Note("epoch", text), *self._order(roster, now)]

    def _digest(self) -> list[Action]:
        """Take stock of a complete set of answers, once."""
        assert self.plan is not None and self._pacer is not None
        order, self._orders = next(iter(self._orders.values())), {}
        if not isinstance(order, Tick | Roster):
            return []
        reports: list[Report] = [self._answers[agent] for agent in self.plan.peers]
        self.latest["total_weight"] = sum(report.weight for report in reports)
        self.latest["probe_error"] = max(report.probe_error for report in reports)
        actions = self._notice_links()
        if isinstance(order, Roster):
            return actions
        self.round = order.round + 1
        if not order.step and not order.closing:
            return actions
        sketches = np.array([report.sketch for report in reports])
        self.latest["consensus_error"] = float(np.linalg.norm(sketches - sketches.mean(axis=0), axis=1).max())
        if order.step:
            self.step = order.step
            self.latest["objective"] = sum(report.objective for report in reports)
            self.latest["stationarity"] = max(report.stationarity for report in reports)
            self._pacer.record(self.step, self.latest["objective"])
        elif self.phase != Phase.CLOSING or "objective" not in self.latest:
            return actions
        return [*actions, self._measure(self.latest, estimated=True)]

    def _measure(self, figures: dict[str, Any], estimated: bool) -> Measure:
        sent = sum(seat.account.bytes_sent for seat in self._membership.seats.values())
        row = {"round": self.round, "step": self.step, "epoch": self.epoch, **figures}
        row |= {"bytes_sent": sent, "estimated": estimated}
        self._rows += 1
        if self._rows % self._trend_stride == 0:
            self.trend.append(
                {name: row[name] for name in ("round", "objective", "consensus_error", "stationarity")}
            )
            if len(self.trend) > _TREND_POINTS:
                self.trend, self._trend_stride = self.trend[::2], 2 * self._trend_stride
        return Measure(row)

    def _notice_links(self) -> list[Action]:
        plan = self.plan
        assert plan is not None
        silent = frozenset(
            (sender, agent)
            for agent, report in self._answers.items()
            for sender in report.silent
            if sender in plan.peers
        )
        if silent == self.silent:
            return []
        notes: list[Action] = [
            Note(
                "link-down",
                f"agent {to} cannot hear agent {by} at {plan.peers[by].address}",
                by,
                warning=True,
            )
            for by, to in sorted(silent - self.silent)
        ]
        notes += [
            Note("link-up", f"agent {to} hears agent {by} again", by)
            for by, to in sorted(self.silent - silent)
        ]
        self.silent, self.parts = silent, plan.parts(plan.widen(silent))
        return notes

    def _next(self, now: float) -> list[Action]:
        plan, pacer = self.plan, self._pacer
        assert plan is not None and pacer is not None
        if self.phase == Phase.COLLECTING:
            copies = [self._answers[agent].dictionary for agent in plan.peers]
            mean = sum(copies[1:], copies[0]) / len(copies)
            self._mean, self._consensus = mean.astype(self._job.precision), consensus_error(copies, mean)
            self.phase = Phase.EVALUATING
            return self._order(lambda _, epoch, serial: Evaluate(epoch, serial, self._mean), now)
        if self.phase == Phase.EVALUATING:
            return self._conclude([self._answers[agent] for agent in plan.peers])
        if self.paused:
            return []
        split = len(self.parts) > 1
        if split and self.stopping and self.phase == Phase.ADOPTING:
            # A listener that has heard nothing holds a stale or random dictionary, which must not be averaged in.
            for agent, report in self._answers.items():
                self._membership.seats[agent].account.member = report.weight > 0
            return self._begin_epoch(now)
        if self._needs_new_epoch(split):
            return self._begin_epoch(now)
        may_stop = self.stopping and (split or pacer.wind_down())
        if self.phase == Phase.LEARNING and (may_stop or (pacer.is_done(self.step) and not split)):
            self.phase = Phase.CLOSING
            self.ending = pacer.ending() if pacer.is_done(self.step) else "stopped"
            self.latest["consensus_error"] = (
                math.inf if self._job.method == "fast" and len(plan.peers) > 1 else 0.0
            )
        # The sketches estimate a Frobenius norm, which is at least the largest entry; half allows for their error.
        agreed = self.phase == Phase.CLOSING and self.latest["consensus_error"] < agreement(self._job) / 2
        if agreed or (split and self.stopping):
            self.phase = Phase.COLLECTING
            return self._order(lambda _, epoch, serial: Collect(epoch, serial), now)
        return self._tick(split, now)

    def _needs_new_epoch(self, split: bool) -> bool:
        assert self.plan is not None
        if self.phase == Phase.ADOPTING and all(report.weight > 0 for report in self._answers.values()):
            return True
        if self.round - self._epoch_began >= self._timing.epoch_rounds:
            return True
        if (
            split
        ):  # the totals keep what is in flight until it heals; links that were left out get a new chance
            return bool(self.plan.cuts)
        return self.plan.widen(self.silent) != self.plan.cuts

    def _tick(self, split: bool, now: float) -> list[Action]:
        pacer = self._pacer
        assert pacer is not None
        # While the network is split, rounds serve only to notice that it has healed.
        interval = max(self._timing.round_interval, self._timing.liveness / 40 if split else 0.0)
        if now < self._ordered_at + interval and self._serial > 1:
            self.wake_at = self._ordered_at + interval
            return []
        # Prox-PDA's first step needs the neighbours' copies.
        informed = self._job.method != "prox-pda" or self._serial > 1
        steps = (
            self.phase == Phase.LEARNING
            and not split
            and informed
            and pacer.has_spread(self.latest["probe_error"])
        )
        tick = Tick(
            *(
                self.epoch,
                self._serial + 1,
                self.round,
                self.step + 1 if steps else 0,
                pacer.streak,
                pacer.fraction,
            ),
            move=int(pacer.move),
            trial=pacer.trials,
            closing=self.phase != Phase.LEARNING,
        )
        return self._order(lambda *_: tick, now)

    def _conclude(self, evaluations: list[Evaluation]) -> list[Action]:
        assert self.parameters is not None
        self.result = result = assess(self.parameters, self._mean, self._consensus, evaluations)
        self.latest |= {
            name: getattr(result, name) for name in ("objective", "consensus_error", "stationarity")
        }
        return self._finish([self._measure(self.latest, estimated=False), Conclude()])

    def _finish(self, first: list[Action]) -> list[Action]:
        self.phase, self.absent, self._changed = Phase.FINISHING, [], True
        self.stopping = False  # a job that was stopped without a result may be started again
        return [*first, Store(), *self._keep_finishing()]

    def _finish_order(self) -> Finish:
        # Its epoch follows every other, also for agents that outlived a coordinator's restart.
        if self.result is None:
            return Finish(self.epoch + 1, 0, None, None)
        return Finish(self.epoch + 1, 0, self.parameters, self.result.dictionary)

    def _keep_finishing(self) -> list[Action]:
        seats = self._membership.seats.values()
        if not any(seat.alive or (seat.presence == Presence.DEAD and seat.account.member) for seat in seats):
            self.phase = Phase.DONE
            return [Store(), Exit()]
        if not self.take_membership_change():
            return []
        return [Send(self._finish_order(), seat.session) for seat in self._membership.having(Presence.READY)]
