"""The agent's state machine. Every `on_*` takes one event and returns the actions that follow from it."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Protocol

import numpy as np

from d4l_net.arrays import Array
from d4l_net.errors import D4LError
from d4l_net.problems.catalog import Parameters
from d4l_net.protocol.actions import Action, Admit, Exit, Note, Pool, Redial, Send, Work
from d4l_net.protocol.codec import encode
from d4l_net.protocol.exchange import Exchange, transfer_seconds
from d4l_net.protocol.learner import Learner, Shard, Snapshot
from d4l_net.protocol.messages import (
    Answer,
    Collect,
    Copy,
    Evaluate,
    Finish,
    Hello,
    Leave,
    Message,
    Order,
    Pong,
    Pulse,
    Ready,
    Refusal,
    Release,
    Report,
    Roster,
    Tick,
    Welcome,
)

DEFAULT_LIVENESS = 10.0
PULSES_PER_LIVENESS = 10
_FAREWELL_PULSES = 5
_Then = Callable[[float], list[Action]]


class Site(Protocol):
    """Where an agent's data and results live. Called only from inside a `Work`, so off the event loop."""

    def load(self, welcome: Welcome) -> tuple[Shard, Snapshot | None]: ...

    def deliver(self, parameters: Parameters, dictionary: Array, codes: Array) -> None: ...


class Agent:
    """While a `Work` is under way it owns the learner: events only fill buffers until `on_work_done`."""

    def __init__(self, hello: Hello, address: str, key: bytes, site: Site, pooled: bool = False) -> None:
        self.address = address
        self.welcome: Welcome | None = None
        self.learner: Learner | None = None
        self.rejected = 0  # bad messages since the last report; the driver adds those it cannot decode
        self._hello, self._key, self._site, self._pooled = hello, key, site, pooled
        self._liveness = DEFAULT_LIVENESS
        self._exchange = Exchange(self._liveness, 0.0)
        self._loaded: tuple[Shard, Snapshot | None] | None = None
        self._welcomed = False  # by the coordinator process that is running now
        self._seated = False  # which has also seen Ready
        self._order: Order = Order(0, 0)  # the newest
        self._started: Order = self._order  # the newest that has been started
        self._answer: Answer | None = None
        self._epoch = 0  # that the learner is in
        self._mixing: Tick | None = None
        self._then: _Then | None = None  # set while a Work is under way
        self._work_began = self._sent_at = 0.0
        self._step_seconds, self._bytes_sent = 0.0, 0
        self._farewells: int | None = None  # pulses left in which to say Leave
        self._pulse_at, self._heard_at = -math.inf, math.inf
        self._last_refusal = ""

    @property
    def wake_at(self) -> float:
        return min(self._pulse_at, self._exchange.wake_at)

    @property
    def snapshot(self) -> Snapshot | None:
        return self.learner.snapshot if self.learner else None

    def on_time(self, now: float) -> list[Action]:
        actions = self._exchange.on_time(now) + self._try_to_close(now)
        if now < self._pulse_at:
            return actions
        self._pulse_at = now + self._liveness / PULSES_PER_LIVENESS
        self._heard_at = min(self._heard_at, now)
        if self._farewells is not None:
            self._farewells -= 1
            return [Send(Leave(self._hello.lease, finished=True))] if self._farewells >= 0 else [Exit()]
        if now - self._heard_at > self._liveness + self._transfer_allowance():
            self._heard_at = now
            actions.append(Redial(None))
        if not self._welcomed:
            return [*actions, Send(self._hello)]
        if not self._seated and self._loaded:
            return [*actions, self._ready()]
        busy = now - self._work_began if self._then else 0.0
        awaiting = tuple(sorted(self._exchange.awaited)) if self._mixing else ()
        waited = now - self._sent_at if awaiting else 0.0
        return [
            *actions,
            Send(Pulse(self._order.epoch, self._order.serial, self.address, busy, awaiting, waited)),
        ]

    def _transfer_allowance(self) -> float:
        return transfer_seconds(self.learner.snapshot.dictionary.size) if self.learner else 0.0

    def on_coordinator(self, message: Message, now: float) -> list[Action]:
        self._heard_at = now
        if isinstance(message, Order):
            return self._on_order(message, now)
        match message:
            case Pong(known=False) if self._welcomed and self._farewells is None:
                self._welcomed = self._seated = False
                return [Send(self._hello)]
            case Pong():
                self._seated |= message.seated and self._welcomed
                return []
            case Welcome():
                return self._on_welcome(message, now)
            case Release():
                return [] if self._farewells is None else [Exit()]
            case Refusal(final=True):
                return [Exit(message.reason if self._farewells is None else None)]
            case Refusal():
                repeated, self._last_refusal = message.reason == self._last_refusal, message.reason
                return [] if repeated else [Note("waiting", message.reason)]
        self.rejected += 1
        return []

    def on_peer(self, sender: int, message: Message, now: float) -> list[Action]:
        actions = self._exchange.receive(sender, message, now)
        if actions is None:
            self.rejected += 1
            return []
        return actions + self._try_to_close(now)

    def on_subscribed(self, receiver: int) -> list[Action]:
        return self._exchange.on_subscribed(receiver)

    def on_work_done(self, seconds: float, now: float) -> list[Action]:
        then, self._then = self._then, None
        assert then is not None, "no work was under way"
        if isinstance(self._started, Tick):
            self._step_seconds = seconds
        if self._order is not self._started and not isinstance(self._started, Finish):
            return self._start(now)  # a newer order replaces what that work was for
        return then(now)

    def on_pooled(self, now: float) -> list[Action]:
        self._exchange.hear_all()
        return self._try_to_close(now)

    def farewell(self, reason: str) -> Leave:
        return Leave(self._hello.lease, self._farewells is not None, reason)

    def _work(self, run: Callable[[], None], then: _Then, now: float) -> list[Action]:
        self._then, self._work_began = then, now
        return [Work(run)]

    def _on_welcome(self, welcome: Welcome, now: float) -> list[Action]:
        if self._welcomed:
            return []
        if self.welcome and encode(replace(welcome, liveness=self.welcome.liveness)) != encode(self.welcome):
            return [Exit("the coordinator now runs another job; start this agent again")]
        try:
            welcome.job.check()
        except D4LError as error:
            return [Exit(f"the coordinator's job cannot run here: {error}")]
        self._welcomed, self._hello.agent = True, welcome.agent
        self._liveness = max(welcome.liveness, 0.01)
        self._pulse_at = min(self._pulse_at, now + self._liveness / PULSES_PER_LIVENESS)
        if self.welcome:
            return [self._ready()] if self._loaded else []
        self.welcome = welcome
        # Where loss is expected, ask early whether a share was lost; elsewhere markers would only add load.
        self._exchange = Exchange(self._liveness, 0.002 if welcome.job.drop else 0.25)
        loaded: list[tuple[Shard, Snapshot | None]] = []

        def then(now: float) -> list[Action]:
            self._loaded = loaded[0]
            return [self._ready()]

        joined = Note("joined", f"joined as agent {welcome.agent}", welcome.agent)
        return [joined, *self._work(lambda: loaded.append(self._site.load(welcome)), then, now)]

    def _ready(self) -> Send:
        assert self._loaded is not None
        shard, saved = self._loaded
        snapshot = self.snapshot or saved
        return Send(
            Ready(self.address, self._key, shard.facts, snapshot.step if snapshot else 0, self._order.epoch)
        )

    def _on_order(self, order: Order, now: float) -> list[Action]:
        number, newest = (order.epoch, order.serial), (self._order.epoch, self._order.serial)
        if number <= newest or self._farewells is not None:
            return [Send(self._answer)] if number == newest and self._answer else []
        if not self._loaded or not self._fits(order):
            self.rejected += 1
            return []
        self._seated = self._welcomed
        self._order, self._answer, self._mixing = order, None, None
        if not isinstance(order, Tick):
            self._exchange.suspend()
        return [] if self._then else self._start(now)

    def _fits(self, order: Order) -> bool:
        assert self._loaded is not None
        features = self._loaded[0].facts.features
        if isinstance(order, Roster):
            return order.parameters.features == features and _well_formed(order)
        if isinstance(order, Finish):
            return (order.parameters is None) == (order.dictionary is None)
        if order.epoch != self._epoch or self.learner is None:
            return False
        if isinstance(order, Evaluate):
            return bool(order.dictionary.shape == self.learner.method.shape)
        return not isinstance(order, Tick) or 0 < order.fraction <= 1

    def _start(self, now: float) -> list[Action]:
        order = self._started = self._order
        if isinstance(order, Tick):
            return self._on_tick(order, now)
        if isinstance(order, Roster):
            return [Admit(order.receiver_keys), *self._on_roster(order, now)]
        if isinstance(order, Finish):
            return self._work(lambda: self._deliver(order), self._say_farewell, now)
        learner = self.learner
        answers: list[Answer] = []
        assert learner is not None

        def run() -> None:
            if isinstance(order, Collect):
                answers.append(Copy(order.epoch, order.serial, learner.finish()))
            elif isinstance(order, Evaluate):
                answers.append(learner.evaluate(order))

        return self._work(run, lambda now: self._reply(answers[0]), now)

    def _reply(self, answer: Answer) -> list[Action]:
        self._answer = answer
        return [Send(answer)]

    def _ensure_learner(self, parameters: Parameters) -> Learner:
        if self.learner is None:
            assert self.welcome is not None and self._loaded is not None
            shard, saved = self._loaded
            self.learner = Learner(self.welcome.job, parameters, shard, self.welcome.agent, saved)
        return self.learner

    def _on_roster(self, roster: Roster, now: float) -> list[Action]:
        def then(now: float) -> list[Action]:
            assert self.learner is not None
            self._epoch = roster.epoch
            self._exchange.begin(roster, self.learner.mixer)
            return self._report(roster, sketch=False)

        return self._work(lambda: self._ensure_learner(roster.parameters).begin(roster), then, now)

    def _on_tick(self, tick: Tick, now: float) -> list[Action]:
        learner = self.learner
        assert learner is not None
        learner.follow(tick)
        actions = self._exchange.open_round(tick.round, now)
        if tick.step:
            return actions + self._work(lambda: learner.step(tick), lambda now: self._send(tick, now), now)
        return actions + self._send(tick, now)

    def _width(self, tick: Tick) -> int:
        assert self.learner is not None
        return self.learner.mixer.head if tick.closing else len(self.learner.mixer.mass)

    def _send(self, tick: Tick, now: float) -> list[Action]:
        assert self.learner is not None
        self._mixing, self._sent_at, width = tick, now, self._width(tick)
        self._bytes_sent += 8 * width * len(self._exchange.receivers)
        if self._pooled:
            return [Pool(tick.round, width)]
        return self._exchange.send(self.learner.mixer, width, now) + self._try_to_close(now)

    def _try_to_close(self, now: float) -> list[Action]:
        tick, learner = self._mixing, self.learner
        if tick is None or learner is None or self._exchange.awaited:
            return []
        self._mixing = None
        self.rejected += self._exchange.absorb(learner.mixer, self._width(tick))
        learner.after_mixing()
        return self._report(tick, sketch=bool(tick.step or tick.closing))

    def _report(self, order: Order, sketch: bool) -> list[Action]:
        learner = self.learner
        assert learner is not None
        report = Report(
            order.epoch,
            order.serial,
            step=learner.snapshot.step,
            weight=learner.mixer.weight,
            probe_error=0.0 if isinstance(order, Tick) and order.closing else learner.probe_error(),
            objective=learner.progress.objective,
            stationarity=learner.progress.stationarity,
            step_seconds=self._step_seconds,
            bytes_sent=self._bytes_sent,
            rejected=self.rejected,
            silent=self._exchange.silent,
            sketch=learner.sketch() if sketch else None,
        )
        self._step_seconds, self._bytes_sent, self.rejected = 0.0, 0, 0
        return self._reply(report)

    def _deliver(self, finish: Finish) -> None:
        if finish.parameters is None or finish.dictionary is None:
            return
        learner = self._ensure_learner(finish.parameters)
        if learner.final is None:
            learner.final = finish.dictionary
            learner.method.solve(learner.final)
        self._site.deliver(finish.parameters, learner.final, learner.method.codes)

    def _say_farewell(self, now: float) -> list[Action]:
        self._farewells = _FAREWELL_PULSES
        return [Send(self.farewell(""))]


def _well_formed(roster: Roster) -> bool:
    links = roster.links
    return (
        links.period > 0
        and roster.position < roster.agents
        and 0 < roster.fraction <= 1
        and all(
            pairs.ndim == 2 and pairs.shape[1] == 2 and pairs.dtype.kind == "i"
            for pairs in (links.sends, links.hears)
        )
        and links.shares.shape == (len(links.sends),)
        and bool(np.all((links.shares >= 0) & (links.shares < 1)))
        and set(links.hears[:, 1].tolist()) <= {peer.agent for peer in roster.senders}
    )
