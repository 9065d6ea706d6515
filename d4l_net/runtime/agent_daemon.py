"""The agent process: connections, a worker thread and checkpoints around the state machine."""

import logging
import queue
import threading
import time
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

from d4l_net.errors import D4LError, ErrorKind, kind_of
from d4l_net.protocol.actions import Action, Exit, Note, Send, Work
from d4l_net.protocol.agent.machine import Agent, Standing
from d4l_net.protocol.agent.runner import Runner
from d4l_net.protocol.messages import Leave, Release
from d4l_net.runtime.agent_links import AgentLinks, Network
from d4l_net.runtime.logs import log_note
from d4l_net.runtime.resources import limit_threads
from d4l_net.runtime.site import DiskSite
from d4l_net.transport import sockets
from d4l_net.transport.identities import Token, new_keys, read_token

_CHECKPOINT_DUTY = 20  # the pause after a checkpoint, in units of the time it took
log = logging.getLogger(__name__)


@dataclass(frozen=True)
class AgentOptions:
    network: Network
    token_file: Path
    agent: int | None = None
    name: str = ""
    threads: int | None = None
    checkpoint_every: float = 5.0
    health_file: Path | None = None
    parent: int | None = None  # a descriptor that closes when the process that started this one ends


class AgentDaemon:
    def __init__(self, options: AgentOptions, site: DiskSite) -> None:
        self._options, self._site = options, site
        self._loop = sockets.Loop()
        self._tasks: queue.SimpleQueue[Callable[[], object]] = queue.SimpleQueue()
        self._outcomes: queue.SimpleQueue[tuple[object, float] | BaseException] = queue.SimpleQueue()
        self._saver: threading.Thread | None = None
        self._save_at = self._tend_at = 0.0
        self._running = True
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
            context = sockets.new_context(self._options.network.insecure)
            try:
                return self._serve(context, token)
            finally:
                context.destroy(linger=None)

    def _await_token(self) -> Token | None:
        path, said = self._options.token_file, False
        while self._running:
            try:
                path.stat()  # `exists` would take a folder that may not be read for one without the file
                return read_token(path)
            except FileNotFoundError:
                if not said:
                    log.info(
                        "waiting for the token file %s, which the coordinator writes when it starts", path
                    )
                said = True
            self._loop.run_once(time.monotonic() + 0.05)
        return None

    def _serve(self, context: sockets.Context, token: Token) -> bool:
        options, site, keys = self._options, self._site, new_keys()
        self._token, self._agent = token, Agent(site.hello(options.agent, options.name), "", keys[0], site)
        if site.has_finished(token.digest):
            log.info("this job is already done; its results are in the state directory")
            self._repeat_farewell(context)
            return True
        self._links = AgentLinks(
            context, self._loop, options.network, token, keys, self._agent, self._perform
        )
        threading.Thread(target=self._work, daemon=True).start()
        failure = ErrorKind.INTERRUPTED
        try:
            while self._running:
                self._turn()
        except BaseException as error:
            failure = kind_of(error)
            raise
        finally:
            self._leave(failure)
        return self._agent.standing == Standing.LEAVING

    def _leave(self, failure: ErrorKind) -> None:
        finished = self._agent.standing == Standing.LEAVING
        if not finished:
            self._links.perform(Send(self._agent.farewell(failure)))
        if self._saver:
            self._saver.join()
        if not finished:
            self._save()
        elif self._site.delivered:
            self._site.discard_checkpoints()
        self._links.close()

    def _repeat_farewell(self, context: sockets.Context) -> None:
        """In case this agent was killed between writing its results and saying so."""
        from d4l_net.transport.uplink import Uplink

        network = self._options.network
        replies: list[object] = []
        with closing(
            Uplink(context, self._loop, network.coordinator, self._token, network.insecure, replies.append)
        ) as uplink:
            uplink.send(Leave(self._agent.farewell().lease, finished=True))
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
            self._on_work_done(*outcome, now)
        if now >= self._tend_at:
            self._tend(now)
        if now >= wake_at:
            self._perform(self._agent.on_time(now))

    def _on_work_done(self, result: object, seconds: float, now: float) -> None:
        agent = self._agent
        if agent.runner is None and agent.welcome:  # the shard has been read
            self._links.join(agent.welcome)
            self._save_at = now + self._options.checkpoint_every
        actions = agent.on_work_done(result, seconds, now)
        if self._site.delivered:
            self._site.mark_finished(self._token.digest)
        self._perform(actions)

    def _tend(self, now: float) -> None:
        liveness = self._agent.welcome.liveness if self._agent.welcome else 10.0
        self._tend_at = now + min(0.25, liveness / 10, self._options.checkpoint_every)
        self._links.tend(now)
        if self._options.health_file:
            self._options.health_file.touch()
        saving = self._saver is not None and self._saver.is_alive()
        if (
            self._agent.runner
            and self._agent.standing != Standing.LEAVING
            and now >= self._save_at
            and not saving
        ):
            self._saver = threading.Thread(target=self._save, daemon=True)
            self._saver.start()

    def _save(self) -> None:
        began = time.monotonic()
        try:
            self._site.checkpoint(self._agent.snapshot)
            self._agent.on_trouble(None)
        except OSError as error:  # learning can go on; only a restart would cost more
            log.warning("cannot write %s: %s; free some space in --state", error.filename, error.strerror)
            self._agent.on_trouble(ErrorKind.DISK)
        ended = time.monotonic()
        self._save_at = ended + max(self._options.checkpoint_every, _CHECKPOINT_DUTY * (ended - began))

    def _work(self) -> None:
        while True:
            task, began = self._tasks.get(), time.monotonic()
            try:
                result = task()
                if isinstance(result, Runner):
                    limit_threads(self._options.threads, result.shard.samples.nbytes)
                self._outcomes.put((result, time.monotonic() - began))
            except BaseException as error:
                self._outcomes.put(error)
            self._loop.wake()

    def _perform(self, actions: list[Action]) -> None:
        for action in actions:
            match action:
                case Work():
                    self._tasks.put(action.run)
                case Note():
                    log_note(action)
                case Exit(error=D4LError() as error):
                    source = self._site.source if error.kind == ErrorKind.MISFIT else None
                    raise D4LError(f"{source}: {error}", error.kind) if source else error
                case Exit():
                    self._running = False
                case _:
                    self._links.perform(action)
