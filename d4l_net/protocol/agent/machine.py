"""The agent's state machine. Every `on_*` takes one event and returns the actions that follow from it."""

import math
from enum import Enum, auto
from functools import partial

from msgspec.structs import replace

from d4l_net.errors import D4LError, ErrorKind, kind_of
from d4l_net.methods.catalog import check_job
from d4l_net.model import assemble
from d4l_net.protocol.actions import Action, Exit, Note, Redial, Send, UseRelay, Work
from d4l_net.protocol.agent.learner import Learner, Snapshot
from d4l_net.protocol.agent.runner import Activity, Runner, Site
from d4l_net.protocol.codec import encode
from d4l_net.protocol.messages import (
    AnyOrder,
    Bequest,
    Hello,
    Leave,
    Message,
    Pong,
    Pulse,
    Ready,
    Refusal,
    Relay,
    Release,
    Welcome,
)
from d4l_net.protocol.timing import PULSES_PER_LIVENESS, Timing, stretched, transfer_seconds

HOW_TO_GET_THE_MODEL = (
    "if that job has ended, have its coordinator started again, or copy model.npz from its --out directory "
    "and code your samples with 'd4l encode'"
)
_ANOTHER_JOB = "the coordinator now runs another job; start this agent again"
_FAREWELL_PULSES = 5


class Standing(Enum):
    """With the coordinator process that is running now. Each says what the agent sends at every pulse."""

    CALLING = auto()  # Hello: at first, and whenever the coordinator does not know it
    INHERITING = auto()  # nothing, while it writes the results of an earlier job
    LOADING = auto()  # Pulse, while the shard is read
    OFFERING = auto()  # Ready, until that is confirmed
    SEATED = auto()  # Pulse
    LEAVING = auto()  # Leave, a few times


class Agent:
    """Keeps in touch with the coordinator, and hands its orders to a `Runner` once the shard is loaded."""

    def __init__(self, hello: Hello, address: str, key: bytes, site: Site, pooled: bool = False) -> None:
        self.standing = Standing.CALLING
        self.welcome: Welcome | None = None
        self.runner: Runner | None = None
        self._hello, self._address, self._key, self._site, self._pooled = hello, address, key, site, pooled
        self._relay: Relay | None = None
        self._relayed: tuple[int, ...] = ()
        self._trouble: ErrorKind | None = None
        self._liveness = Timing.liveness
        self._pulse_at, self._heard_at = -math.inf, math.inf
        self._farewells = _FAREWELL_PULSES
        self._last_refusal = ""

    @property
    def wake_at(self) -> float:
        """When `on_time` is next due."""
        exchange = self.runner and self.runner.exchange
        return min(self._pulse_at, exchange.wake_at) if exchange else self._pulse_at

    @property
    def learner(self) -> Learner | None:
        return self.runner.learner if self.runner else None

    @property
    def snapshot(self) -> Snapshot | None:
        return self.runner.snapshot if self.runner else None

    @property
    def liveness(self) -> float:
        coded = self.welcome is not None and self.welcome.job.wire == "coded"
        return stretched(self._liveness, self.snapshot.dictionary.size if self.snapshot else 0, coded)

    def on_time(self, now: float) -> list[Action]:
        """Send what is due: markers, and at every pulse whatever the standing calls for."""
        actions = self.runner.on_time(now) if self.runner else []
        if now < self._pulse_at:
            return actions
        self._pulse_at = now + self.liveness / PULSES_PER_LIVENESS
        self._heard_at = min(self._heard_at, now)
        if self.standing == Standing.INHERITING:
            return actions
        if self.standing == Standing.LEAVING:
            self._farewells -= 1
            if self._farewells < 0:
                return [Exit()]
        allowance = transfer_seconds(self.snapshot.dictionary.size) if self.snapshot else 0.0
        if now - self._heard_at > self.liveness + allowance:
            self._heard_at = now
            actions.append(Redial(None))
        return [*actions, self._heartbeat(now)]

    def on_coordinator(self, message: Message | None, now: float) -> list[Action]:
        """A message from the coordinator; None for one that could not be decoded."""
        self._heard_at = now
        if self.standing == Standing.INHERITING:
            return []
        if self.standing == Standing.LEAVING:
            return [Exit()] if isinstance(message, Release | Refusal) else []
        if isinstance(message, AnyOrder) and self.runner:
            return self.runner.on_order(message, now)
        match message:
            case Pong():
                return self._on_pong(message, now)
            case Welcome():
                return self._on_welcome(message, now)
            case Bequest() if self.standing == Standing.CALLING and message.job_id in self._hello.awaits:
                return self._on_bequest(message, now)
            case Bequest():
                return []
            case Refusal(final=True):
                return [Exit(D4LError(message.reason, message.kind))]
            case Refusal():
                repeated, self._last_refusal = message.reason == self._last_refusal, message.reason
                return [] if repeated else [Note("waiting", message.reason)]
        if self.runner:
            self.runner.rejected += 1
        return []

    def on_peer(self, sender: int, message: Message | None, now: float) -> list[Action]:
        """A message from a neighbour; None for one that could not be decoded."""
        return self.runner.on_peer(sender, message, now) if self.runner else []

    def on_bytes(self, sender: int | None, now: float) -> None:
        """Part of a message has come from that neighbour, or with None from the coordinator."""
        if sender is None:
            self._heard_at = now
        elif self.runner and self.runner.exchange:
            self.runner.exchange.on_bytes(sender, now)

    def on_subscribed(self, receiver: int) -> list[Action]:
        """A neighbour has started to listen, or has done so again."""
        exchange = self.runner and self.runner.exchange
        return exchange.on_subscribed(receiver) if exchange else []

    def on_routes(self, address: str, relayed: tuple[int, ...]) -> None:
        """Where neighbours can reach this agent now, and which senders it hears through the relay."""
        self._address, self._relayed = address, relayed

    def on_trouble(self, kind: ErrorKind | None) -> None:
        """Something fails that the agent can do without for now; with None, it works again."""
        self._trouble = kind

    def on_work_done(self, result: object, seconds: float, now: float) -> list[Action]:
        """The `Work` in hand has returned `result`."""
        if isinstance(result, Bequest):
            return [Exit()]
        if self.runner is None:
            assert isinstance(result, Runner)
            self.runner = result
            return self._become(Standing.OFFERING, now) if self.standing == Standing.LOADING else []
        actions = self.runner.on_work_done(result, seconds, now)
        return self._become(Standing.LEAVING, now) if self.runner.activity == Activity.FINISHED else actions

    def on_pooled(self, now: float) -> list[Action]:
        """Simulator only: the `Pool` that this agent asked for has been carried out."""
        assert self.runner is not None
        return self.runner.on_pooled(now)

    def on_willing(self) -> None:
        """The job that it has been avoiding may be tried again."""
        self._hello.avoids = ""

    def farewell(self, error: BaseException | None = None) -> Leave:
        """For the driver to send when it ends early, for that error or because it was told to."""
        failure = ErrorKind.INTERRUPTED if error is None else kind_of(error)
        return Leave(
            self._hello.lease, False, failure, reason=str(error) if failure == ErrorKind.POLICY else ""
        )

    def _become(self, standing: Standing, now: float) -> list[Action]:
        self.standing = standing
        return [self._heartbeat(now)]

    def _heartbeat(self, now: float) -> Send:
        runner = self.runner
        if self.standing == Standing.CALLING:
            return Send(self._hello)
        if runner is None:
            return Send(Pulse(0, 0, self._address))
        if self.standing == Standing.OFFERING:
            return Send(self._ready(runner))
        if self.standing == Standing.LEAVING:
            return Send(Leave(self._hello.lease, finished=True))
        return Send(replace(runner.pulse(self._address, now), relayed=self._relayed, trouble=self._trouble))

    def _ready(self, runner: Runner) -> Ready:
        epoch, serial = runner.number
        ready = Ready(
            address=self._address,
            key=self._key,
            shard=runner.shard.facts,
            step=runner.snapshot.step if runner.snapshot else 0,
            statistics=runner.shard.statistics,
            findings=runner.shard.findings,
            name=self._site.shard_name,
            epoch=epoch,
            serial=serial,
            mask_key=runner.gate.mask_key,
        )
        return runner.gate.screen(ready)

    def _on_pong(self, pong: Pong, now: float) -> list[Action]:
        if not pong.known:
            return [] if self.standing == Standing.CALLING else self._become(Standing.CALLING, now)
        if pong.seated and self.standing == Standing.OFFERING:
            self.standing = Standing.SEATED
        if pong.relay is None or pong.relay == self._relay:
            return []
        self._relay = pong.relay
        return [UseRelay(pong.relay)]

    def _on_bequest(self, bequest: Bequest, now: float) -> list[Action]:
        if self.runner.activity == Activity.COMPUTING if self.runner else self.welcome:
            return []  # it comes again with the next Hello, and by then the work in hand may be done
        if bequest.job is None or bequest.dictionary is None:
            if self.welcome:  # its id in that job may be another's in this one
                return [Exit(D4LError(_ANOTHER_JOB, ErrorKind.SUPERSEDED))]
            self._hello.awaits = tuple(job_id for job_id in self._hello.awaits if job_id != bequest.job_id)
            text = f"this hub has no result of job {bequest.job_id} for this site; {HOW_TO_GET_THE_MODEL}"
            return [Note("stranded", text, warning=True), self._heartbeat(now)]
        self.standing = Standing.INHERITING
        return [Work(partial(self._inherit, bequest))]

    def _inherit(self, bequest: Bequest) -> Bequest:
        assert bequest.job and bequest.parameters and bequest.agreement and bequest.dictionary is not None
        model = assemble(bequest.parameters, bequest.agreement, bequest.dictionary)
        self._site.inherit(bequest.job_id, bequest.job, model)
        return bequest

    def _on_welcome(self, welcome: Welcome, now: float) -> list[Action]:
        if self.standing != Standing.CALLING:
            return []
        before = self.welcome
        if before and _essence(before) != _essence(welcome):
            return [Exit(D4LError(_ANOTHER_JOB, ErrorKind.SUPERSEDED))]
        try:
            check_job(welcome.job)
        except D4LError as error:
            return [Exit(D4LError(f"the coordinator's job cannot run here: {error}"))]
        self.welcome, self._hello.agent = welcome, welcome.agent
        self._hello.awaits = (welcome.job_id,)
        self._liveness = max(welcome.liveness, 0.01)
        self._pulse_at = min(self._pulse_at, now + self._liveness / PULSES_PER_LIVENESS)
        if self.runner:
            return self._become(Standing.OFFERING, now)
        self.standing = Standing.LOADING
        if before:  # the shard is still being read
            return []
        text = f"joined as agent {welcome.agent}" + (f" ({welcome.name})" if welcome.name else "")
        return [Note("joined", text, welcome.agent), Work(partial(self._load, welcome))]

    def _load(self, welcome: Welcome) -> Runner:
        self._site.policy.check_job(welcome.job)
        shard, saved = self._site.load(welcome)
        self._site.policy.check_samples(shard.facts.samples)
        return Runner(welcome, self._site, shard, saved, self._pooled)


def _essence(welcome: Welcome) -> bytearray:
    """Equal for two welcomes to one job. A job holds arrays, which `==` cannot compare."""
    return encode(Welcome(welcome.agent, welcome.job_id, welcome.job.essence, 0.0))
