"""The agent process: sockets, a worker thread and checkpoints around the state machine."""

import logging
import queue
import threading
import time
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

from threadpoolctl import threadpool_limits

from d4l_net.errors import D4LError
from d4l_net.protocol.actions import Action, Admit, Exit, Listen, Note, Publish, Redial, Send, Work
from d4l_net.protocol.agent import Agent
from d4l_net.protocol.messages import Hello, Leave, Message, Release
from d4l_net.runtime.logs import log_note
from d4l_net.runtime.site import DiskSite
from d4l_net.transport import sockets
from d4l_net.transport.addresses import Endpoint, route_to
from d4l_net.transport.mesh import Mesh
from d4l_net.transport.tokens import Token, read_token
from d4l_net.transport.uplink import Uplink

#: Under this many bytes of samples, more BLAS threads only wait for each other.
THREADED_SHARD_BYTES = 64 << 20
_CHECKPOINT_DUTY = 20  # the pause after a checkpoint, in units of the time it took
_REMIND_EVERY = 30.0
log = logging.getLogger(__name__)


@dataclass(frozen=True)
class AgentOptions:
    coordinator: Endpoint
    token_file: Path
    bind: Endpoint
    advertise: Endpoint | None = None
    agent: int | None = None
    insecure: bool = False
    threads: int | None = None
    checkpoint_every: float = 5.0
    health_file: Path | None = None
    parent: int | None = None  # a descriptor that closes when the launcher ends


class AgentDaemon:
    def __init__(self, options: AgentOptions, site: DiskSite) -> None:
        self._options, self._site = options, site
        self._loop = sockets.Loop()
        self._tasks: queue.SimpleQueue[Callable[[], None]] = queue.SimpleQueue()
        self._outcomes: queue.SimpleQueue[float | BaseException] = queue.SimpleQueue()
        self._saver: threading.Thread | None = None
        self._save_at = self._tend_at = self._remind_at = 0.0
        self._running, self._finished, self._joined, self._lost = True, False, False, False
        if options.parent is not None:
            self._loop.watch(options.parent, self.interrupt)

    def interrupt(self) -> None:
        """Checkpoint and leave. Safe to call from a signal handler."""
        self._running = False
        self._loop.wake()

    def run(self) -> bool:
        """True if the job is done; False if interrupted."""
        with closing(self._loop):
            token = self._await_token()
            if token is None:
                return False
            context = sockets.new_context(self._options.insecure)
            try:
                return self._serve(context, token)
            finally:
                context.destroy(linger=None)

    def _await_token(self) -> Token | None:
        path = self._options.token_file
        if not path.exists():
            log.info("waiting for the token file %s, which the coordinator writes when it starts", path)
        while self._running and not path.exists():
            self._loop.run_once(time.monotonic() + 0.05)
        return read_token(path) if self._running else None

    def _serve(self, context: sockets.Context, token: Token) -> bool:
        options, site, self._token = self._options, self._site, token
        if site.has_finished(token.digest):
            log.info("this job is already done; its results are in the state directory")
            self._repeat_farewell(context)
            return True
        self._uplink = Uplink(
            context, self._loop, options.coordinator, token, options.insecure, self._on_coordinator
        )
        keys = self._uplink.keys
        self._mesh = Mesh(
            context, self._loop, options.bind, keys, options.coordinator, self._on_peer, self._on_subscribed
        )
        wanted = site.remembered_id if options.agent is None else options.agent
        hello = Hello(site.lease, wanted, len(site.shards) if site.shards else None)
        self._agent = Agent(hello, "", keys[0] if keys else b"", site)
        self._find_address()
        threading.Thread(target=self._work, daemon=True).start()
        log.info(
            "waiting for the coordinator at %s; listening on port %d", options.coordinator, self._mesh.port
        )
        self._remind_at = time.monotonic() + _REMIND_EVERY
        reason = "it failed; see its log"  # the cause may quote the data, so it stays here
        try:
            while self._running:
                self._turn()
            reason = "it was told to stop"
            return self._finished
        finally:
            if not self._finished:
                self._uplink.send(self._agent.farewell(reason))
            if self._saver:
                self._saver.join()
            if not self._finished:
                site.checkpoint(self._agent.snapshot)
            elif site.has_finished(token.digest):
                site.discard_checkpoints()
            self._uplink.close(linger=0.3 if self._uplink.heard_at else 0.0)

    def _repeat_farewell(self, context: sockets.Context) -> None:
        """In case this agent was killed between writing its results and saying so."""
        options = self._options
        replies: list[Message | None] = []
        with closing(
            Uplink(context, self._loop, options.coordinator, self._token, options.insecure, replies.append)
        ) as uplink:
            uplink.send(Leave(self._site.lease, finished=True))
            deadline = time.monotonic() + 1.0
            while self._running and Release() not in replies and time.monotonic() < deadline:
                self._loop.run_once(deadline)

    def _turn(self) -> None:
        wake_at = self._agent.wake_at  # an earlier one that an event sets is seen by the next turn
        self._loop.run_once(min(wake_at, self._tend_at))
        now = time.monotonic()
        if not self._outcomes.empty():
            outcome = self._outcomes.get()
            if isinstance(outcome, BaseException):
                raise outcome
            if not self._joined:
                self._on_loaded()
            self._perform(self._agent.on_work_done(outcome, now))
        if now >= wake_at:
            self._perform(self._agent.on_time(now))
        if now >= self._tend_at:
            self._tend(now)

    def _on_loaded(self) -> None:
        welcome, self._joined = self._agent.welcome, True
        assert welcome is not None
        self._mesh.join(welcome.agent, welcome.job.drop, welcome.job.seed)
        self._save_at = time.monotonic() + self._options.checkpoint_every
        if self._options.threads or self._site.shard_bytes < THREADED_SHARD_BYTES:
            threadpool_limits(self._options.threads or 1)
        self._find_address()

    def _tend(self, now: float) -> None:
        self._tend_at = now + min(0.25, self._options.checkpoint_every)
        self._uplink.tend()
        if self._options.health_file:
            self._options.health_file.touch()
        if (
            self._joined
            and not self._finished
            and now >= self._save_at
            and not (self._saver and self._saver.is_alive())
        ):
            self._saver = threading.Thread(target=self._save, daemon=True)
            self._saver.start()
        if self._uplink.heard_at is None and now >= self._remind_at:
            self._remind_at = now + _REMIND_EVERY
            log.info("still waiting for the coordinator at %s", self._options.coordinator)

    def _save(self) -> None:
        began = time.monotonic()
        try:
            self._site.checkpoint(self._agent.snapshot)
        except OSError as error:  # learning can go on; only a restart would cost more
            log.warning("cannot write a checkpoint: %s; free some space in --state", error)
        ended = time.monotonic()
        self._save_at = ended + max(self._options.checkpoint_every, _CHECKPOINT_DUTY * (ended - began))

    def _work(self) -> None:
        while True:
            task, began = self._tasks.get(), time.monotonic()
            try:
                task()
                self._outcomes.put(time.monotonic() - began)
            except BaseException as error:
                self._outcomes.put(error)
            self._loop.wake()

    def _find_address(self) -> None:
        options = self._options
        if options.advertise:
            host: str | None = options.advertise.host
        else:
            host = route_to(options.coordinator) if options.bind.is_wildcard else options.bind.host
        if host:
            self._agent.address = str(
                Endpoint(host, (options.advertise and options.advertise.port) or self._mesh.port)
            )

    def _on_coordinator(self, message: Message | None) -> None:
        if self._lost:
            self._lost = False
            log.info("the coordinator is answering again")
            self._find_address()
        self._perform(self._agent.on_coordinator(message, time.monotonic()))

    def _on_peer(self, sender: int, message: Message | None) -> None:
        self._perform(self._agent.on_peer(sender, message, time.monotonic()))

    def _on_subscribed(self, receiver: int) -> None:
        self._perform(self._agent.on_subscribed(receiver))

    def _perform(self, actions: list[Action]) -> None:
        for action in actions:
            match action:
                case Publish():
                    self._mesh.publish(action.receiver, action.message)
                case Send():
                    if isinstance(action.message, Leave) and not self._finished:
                        self._finished = True
                        if self._site.delivered:
                            self._site.mark_finished(self._token.digest)
                    self._uplink.send(action.message)
                case Work():
                    self._tasks.put(action.run)
                case Admit():
                    self._mesh.admit(action.keys)
                case Listen():
                    self._mesh.listen(action.senders, action.entries)
                case Redial(sender=int(sender)):
                    self._mesh.redial(sender)
                case Redial():
                    self._redial_coordinator()
                case Note():
                    log_note(action)
                case Exit(error=str(error)):
                    source = self._site.source if "cannot join" in error else None
                    raise D4LError(f"{source}: {error}" if source else error)
                case Exit():
                    self._running = False

    def _redial_coordinator(self) -> None:
        if self._uplink.heard_at is not None and not self._lost:
            self._lost = True
            log.warning("no word from the coordinator at %s; waiting for it", self._options.coordinator)
        self._uplink.redial()
