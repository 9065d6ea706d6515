"""Carrying out the coordinator's orders, one at a time."""

from enum import Enum, auto
from functools import partial
from typing import Protocol, assert_never

import numpy as np

from d4l_net.arrays import Array
from d4l_net.job import Job
from d4l_net.model import Model, assemble
from d4l_net.privacy.vault import Vault
from d4l_net.problems.catalog import Parameters
from d4l_net.protocol.actions import Action, Admit, Note, Pool, Send, Work
from d4l_net.protocol.agent.exchange import Exchange
from d4l_net.protocol.agent.gate import Gate
from d4l_net.protocol.agent.introspection import about_own_data, about_own_fit
from d4l_net.protocol.agent.learner import Learner, Snapshot
from d4l_net.protocol.messages import (
    MOST_ROUNDS_A_TICK,
    AnyAnswer,
    AnyOrder,
    Collect,
    Copy,
    Evaluate,
    Evaluation,
    Finish,
    Message,
    Pulse,
    Report,
    Roster,
    Survey,
    Surveyed,
    Tick,
    Welcome,
)
from d4l_net.protocol.policy import Policy
from d4l_net.shards.agreement import Agreement
from d4l_net.shards.shard import Shard
from d4l_net.shards.statistics import Statistics


class Site(Protocol):
    """Where an agent's data and results live. Called only from inside a `Work`, so off the event loop."""

    #: What its shard is called, where the id picks one.
    shard_name: str

    @property
    def policy(self) -> Policy: ...

    #: For the job whose shard has been loaded.
    vault: Vault

    def load(self, welcome: Welcome) -> tuple[Shard, Snapshot | None]: ...

    def deliver(self, model: Model, codes: Array) -> None: ...

    def advise(self, note: Note) -> None:
        """Tell the people at the site what may not leave it."""

    def inherit(self, job_id: str, job: Job, model: Model) -> None:
        """Code the samples with the model of an earlier job, and write that job's results."""


class Activity(Enum):
    IDLE = auto()  # the newest order has been answered
    COMPUTING = auto()  # a `Work` owns the learner: events only fill buffers until it is done
    MIXING = auto()  # a round's shares have left, and others are awaited
    FINISHED = auto()  # the results are written


class Runner:
    """An order that arrives while another is being computed replaces it, once that work is done."""

    def __init__(
        self, welcome: Welcome, site: Site, shard: Shard, saved: Snapshot | None, pooled: bool
    ) -> None:
        self.activity = Activity.IDLE
        self.shard = shard
        self.gate = Gate(welcome.job, site.vault)
        self.learner: Learner | None = None
        self.exchange: Exchange | None = None
        self.rejected = 0  # bad messages since the last report
        self._welcome, self._site, self._saved, self._pooled = welcome, site, saved, pooled
        self._newest: AnyOrder | None = None
        self._started: AnyOrder | None = None
        self._answer: AnyAnswer | None = None  # to the newest order
        self._round = 0  # of the tick in hand
        self._since = 0.0  # when the present activity began
        self._step_seconds, self._bytes_sent = 0.0, 0

    @property
    def number(self) -> tuple[int, int]:
        """The epoch and serial of the newest order."""
        return (self._newest.epoch, self._newest.serial) if self._newest else (0, 0)

    @property
    def snapshot(self) -> Snapshot | None:
        return self.learner.snapshot if self.learner else self._saved

    def pulse(self, address: str, now: float) -> Pulse:
        awaiting = sorted(self.exchange.awaited) if self.exchange and self.activity == Activity.MIXING else []
        epoch, serial = self.number
        return Pulse(
            epoch=epoch,
            serial=serial,
            address=address,
            busy=now - self._since if self.activity == Activity.COMPUTING else 0.0,
            awaiting=tuple(awaiting),
            waited=now - self._since if awaiting else 0.0,
        )

    def on_order(self, order: AnyOrder, now: float) -> list[Action]:
        """A repeated order gets the same answer again, and an older one is ignored."""
        number = (order.epoch, order.serial)
        if number <= self.number:
            return [Send(self._answer)] if number == self.number and self._answer else []
        if not self._fits(order):
            self.rejected += 1
            return []
        self._newest, self._answer = order, None
        if self.exchange:
            self.exchange.suspend()
        return [] if self.activity == Activity.COMPUTING else self._start(order, now)

    def on_work_done(self, result: object, seconds: float, now: float) -> list[Action]:
        order, self.activity = self._started, Activity.IDLE
        if isinstance(order, Tick):
            self._step_seconds = seconds
        if isinstance(order, Finish):
            self.activity = Activity.FINISHED
            return []
        if self._newest and self._newest is not order:
            return self._start(self._newest, now)
        if isinstance(order, Tick):
            return self._send(order, now) + self._mix(now)
        if isinstance(order, Roster):
            assert self.learner is not None
            # Where loss is expected, ask early whether a share was lost; elsewhere markers would only add load.
            first_marker = 0.002 if self._welcome.job.drop else 0.25
            liveness = max(self._welcome.liveness, 0.01)
            self.exchange = Exchange(order, self.learner.mixer, liveness, first_marker, self.exchange)
            return self._report(order)
        assert isinstance(result, Surveyed | Copy | Evaluation)
        return self._reply(result)

    def on_peer(self, sender: int, message: Message | None, now: float) -> list[Action]:
        actions = self.exchange.receive(sender, message, now) if self.exchange else None
        if actions is None:
            self.rejected += 1
            return []
        return actions + self._mix(now)

    def on_time(self, now: float) -> list[Action]:
        return self.exchange.on_time(now) + self._mix(now) if self.exchange else []

    def on_pooled(self, now: float) -> list[Action]:
        assert self.exchange is not None
        self.exchange.hear_all()
        return self._mix(now, pooled=True)

    def _fits(self, order: AnyOrder) -> bool:
        """Whether a coordinator in good order could have sent it."""
        features, learner = self.shard.facts.features, self.learner
        if isinstance(order, Survey):
            comparable = order.pooled is None or order.pooled.has_width(features)
            return _describes(order.agreement, self.shard) and comparable and order.samples > 0
        if isinstance(order, Roster):
            return (
                order.parameters.features == features
                and _describes(order.agreement, self.shard)
                and _whole(order)
            )
        if isinstance(order, Finish):
            return order.dictionary is None or (order.parameters is not None and order.agreement is not None)
        if learner is None or self.exchange is None or order.epoch != learner.mixer.epoch:
            return False
        if isinstance(order, Evaluate):
            return bool(order.dictionary.shape == learner.method.shape)
        return isinstance(order, Collect) or (
            0 < order.rounds <= MOST_ROUNDS_A_TICK and learner.method.understands(order.cue)
        )

    def _start(self, order: AnyOrder, now: float) -> list[Action]:
        self._started = order
        actions: list[Action] = [Admit(order.receivers)] if isinstance(order, Roster) else []
        if isinstance(order, Tick):
            assert self.learner is not None and self.exchange is not None
            self.learner.method.follow(order.cue)
            self._round = order.round
            actions = self.exchange.open_tick(order, now) + self.exchange.open_round(order.round, now)
            if not order.step:
                return actions + self._send(order, now) + self._mix(now)
        self.activity, self._since = Activity.COMPUTING, now
        return [*actions, Work(partial(self._compute, order))]

    def _compute(self, order: AnyOrder) -> AnyAnswer | None:
        """All that is too slow for the event loop. Returns the answer, where it follows from the work alone."""
        if isinstance(order, Survey):
            return self._survey(order)
        if isinstance(order, Roster):
            self._consent(order, order.parameters.samples)
            if self.learner is None and order.step:  # it may have missed the survey
                self._check_own_data(order.agreement, None)
            self._learner_for(order.parameters, order.agreement).begin(order, self.gate.pads)
            return None
        if isinstance(order, Finish):
            self._deliver(order)
            return None
        assert self.learner is not None
        if isinstance(order, Tick):
            self.learner.step(order.step)
            return None
        if isinstance(order, Collect):
            return self.gate.screen(Copy(order.epoch, order.serial, dictionary=self.learner.finish()))
        if isinstance(order, Evaluate):
            return self._evaluate(self.learner, order)
        assert_never(order)

    def _consent(self, order: Survey | Roster, samples: int) -> None:
        self._site.policy.check_members(order.agents)
        self._site.policy.check_budget(self._welcome.job, samples, self._site.vault)
        self.gate.pair(order.partners)

    def _survey(self, order: Survey) -> Surveyed:
        self._consent(order, order.samples)
        is_last = order.pooled is not None or self._welcome.job.epsilon is not None
        doubtful = is_last and self._check_own_data(order.agreement, order.pooled)
        statistics = self.shard.survey(order.agreement)
        return self.gate.screen(
            Surveyed(order.epoch, order.serial, statistics=statistics, doubtful=int(doubtful))
        )

    def _check_own_data(self, agreement: Agreement, pooled: Statistics | None) -> bool:
        notes = about_own_data(self._welcome, self.shard, agreement, pooled)
        for note in notes:
            self._site.advise(note)
        return bool(notes)

    def _evaluate(self, learner: Learner, order: Evaluate) -> Evaluation:
        # --epsilon lets a job end with a sample of any size.
        with np.errstate(over="ignore", invalid="ignore"):
            evaluation, parameters = learner.evaluate(order), learner.method.parameters
        for note in about_own_fit(self._welcome, evaluation):
            self._site.advise(note)
        return self.gate.screen(evaluation, gradient_size=parameters.samples * parameters.scale**2)

    def _learner_for(self, parameters: Parameters, agreement: Agreement) -> Learner:
        if self.learner is None:
            welcome = self._welcome
            self.learner = Learner(
                welcome.job, parameters, agreement, self.shard, welcome.agent, self._saved, self._site.vault
            )
        return self.learner

    def _deliver(self, finish: Finish) -> None:
        if finish.parameters is None or finish.agreement is None:
            return
        learner = self._learner_for(finish.parameters, finish.agreement)
        if finish.dictionary is not None:
            learner.final = finish.dictionary
            learner.method.solve(learner.final)
        if learner.final is not None:
            model = assemble(finish.parameters, finish.agreement, learner.final.astype(learner.method.dtype))
            self._site.deliver(model, learner.method.codes)

    def _send(self, tick: Tick, now: float) -> list[Action]:
        assert self.learner is not None and self.exchange is not None
        mixer = self.learner.mixer
        width = mixer.head if tick.closing else len(mixer.mass)
        self.activity, self._since = Activity.MIXING, now
        if self._pooled:
            self._bytes_sent += 8 * width * len(self.exchange.receivers())
            return [Pool(self._round, width)]
        actions, size = self.exchange.send(width, now)
        self._bytes_sent += size
        return actions

    def _mix(self, now: float, pooled: bool = False) -> list[Action]:
        """Close every round for which nobody is awaited any more, and report after the tick's last."""
        actions: list[Action] = []
        tick, learner, exchange = self._started, self.learner, self.exchange
        while (
            self.activity == Activity.MIXING and exchange and not exchange.awaited and pooled == self._pooled
        ):
            assert isinstance(tick, Tick) and learner is not None
            self.rejected += exchange.absorb()
            learner.after_mixing()
            self._round, pooled = self._round + 1, False
            if self._round == tick.round + tick.rounds:
                self.activity = Activity.IDLE
                return actions + self._report(tick)
            actions += exchange.open_round(self._round, now) + self._send(tick, now)
        return actions

    def _report(self, order: Roster | Tick) -> list[Action]:
        learner, exchange = self.learner, self.exchange
        assert learner is not None and exchange is not None
        stepped = isinstance(order, Tick) and order.step > 0
        report = Report(
            epoch=order.epoch,
            serial=order.serial,
            step=learner.snapshot.step,
            weight=learner.mixer.weight,
            probe_error=0.0 if isinstance(order, Tick) and order.closing else learner.probe_error(),
            objective=learner.estimates.objective if stepped else 0.0,
            stationarity=learner.estimates.stationarity if stepped else 0.0,
            atom_nonzeros=learner.estimates.atom_nonzeros if stepped else 0.0,
            step_seconds=self._step_seconds,
            bytes_sent=self._bytes_sent,
            rejected=self.rejected,
            silent=exchange.silent,
            gaps=exchange.gaps,
            sketch=learner.sketch() if isinstance(order, Tick) else None,
        )
        self._step_seconds, self._bytes_sent, self.rejected = 0.0, 0, 0
        return self._reply(self.gate.screen(report))

    def _reply(self, answer: AnyAnswer) -> list[Action]:
        self._answer = answer
        return [Send(answer)]


def _describes(agreement: Agreement, shard: Shard) -> bool:
    own = shard.facts
    same_names = not (own.columns and agreement.columns) or sorted(own.columns) == sorted(agreement.columns)
    return agreement.features == own.features and same_names and agreement.preparation.has_width(own.features)


def _whole(roster: Roster) -> bool:
    links = roster.links
    return (
        links.period > 0
        and roster.position < roster.agents
        and all(p.ndim == 2 and p.shape[1] == 2 and p.dtype.kind == "i" for p in (links.sends, links.hears))
        and links.shares.shape == (len(links.sends),)
        and bool(np.all((links.shares >= 0) & (links.shares < 1)))
        and set(links.hears[:, 1].tolist()) <= {peer.agent for peer in roster.senders}
    )
