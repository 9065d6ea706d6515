"""The coordinator process: one ROUTER socket and the run directory around the state machine."""

import json
import logging
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from typing import Any

import zmq

from d4l_net.errors import D4LError
from d4l_net.job import MAX_MESSAGE_BYTES, Job
from d4l_net.protocol.actions import Action, Exit, Note, Send
from d4l_net.protocol.codec import BadMessage, VersionMismatch, decode, encode
from d4l_net.protocol.coordinator import Coordinator
from d4l_net.protocol.messages import PROTOCOL_VERSION, Outcome, Refusal
from d4l_net.protocol.rounds import Timing
from d4l_net.runtime.run_directory import RunDirectory
from d4l_net.topology.spec import Topology
from d4l_net.transport import sockets
from d4l_net.transport.addresses import Endpoint
from d4l_net.transport.tokens import SECRET_BYTES, Keyring

Observer = Callable[[dict[str, Any]], None]
OBSERVE_EVERY = 0.1
_STORE_EVERY = 5.0
_MORE_NOW = int(zmq.SNDMORE | zmq.NOBLOCK)
log = logging.getLogger(__name__)


class CoordinatorDaemon:
    def __init__(
        self,
        job: Job,
        topology: Topology,
        timing: Timing,
        directory: RunDirectory,
        router: sockets.Socket,
        keyring: Keyring,
    ) -> None:
        self._directory, self._router, self.keyring = directory, router, keyring
        self._coordinator = Coordinator(job, topology, directory.state, timing, time.monotonic())
        self.loop = sockets.Loop()
        self.loop.watch(router, self._receive)
        self.endpoint = router.getsockopt_string(zmq.LAST_ENDPOINT)
        self._running, self._done = True, False
        self._warned: set[str] = set()
        self._operators: deque[bytes] = deque(maxlen=64)  # told of the end, which a watcher could miss

    def interrupt(self) -> None:
        """Checkpoint and leave. Safe to call from a signal handler."""
        self._running = False
        self.loop.wake()

    def run(self, observer: Observer | None = None) -> bool:
        """True if the job is done; False if interrupted. `observer` gets the status ten times a second."""
        coordinator = self._coordinator
        observe_at, store_at, stored_round = 0.0, time.monotonic() + _STORE_EVERY, coordinator.rounds.round
        if coordinator.rounds.epoch:
            text = f"the coordinator resumed from its checkpoint at round {stored_round}"
            self._perform([Note("resumed", text, warning=True)])
        try:
            while self._running:
                self.loop.run_once(min(coordinator.wake_at, observe_at if observer else store_at))
                now = time.monotonic()
                if now >= coordinator.wake_at:
                    self._perform(coordinator.on_time(now))
                if observer and (now >= observe_at or self._done):
                    observer(coordinator.status(now))
                    observe_at = now + OBSERVE_EVERY
                if now >= store_at:
                    if coordinator.rounds.round != stored_round:
                        self._directory.store(coordinator)
                    store_at, stored_round = now + _STORE_EVERY, coordinator.rounds.round
        finally:
            if not self._done:
                self._directory.store(coordinator)
        if self._done:
            last = Outcome(json.dumps(coordinator.status(time.monotonic())))
            self._perform([Send(last, session) for session in self._operators])
        return self._done

    def _receive(self) -> None:
        coordinator = self._coordinator
        for session, frame, *surplus in sockets.arrivals(self._router):
            role = self.keyring.role_of(frame[:SECRET_BYTES])
            if role is None:
                self._reject(session, "wrong token; copy it from this job's --out directory")
                continue
            try:
                if surplus:
                    raise BadMessage("more than one frame")
                message = decode(memoryview(frame)[SECRET_BYTES:])
            except VersionMismatch as error:
                self._reject(
                    session,
                    f"protocol version {error.version} is not {PROTOCOL_VERSION}; install one release",
                )
            except BadMessage:
                coordinator.rejected += 1
            else:
                if role == "admin" and session not in self._operators:
                    self._operators.append(session)
                handle = coordinator.on_agent if role == "agent" else coordinator.on_admin
                self._perform(handle(session, message, time.monotonic()))

    def _reject(self, session: bytes, reason: str) -> None:
        self._coordinator.rejected += 1
        if reason not in self._warned and len(self._warned) < 16:  # a stranger must not fill the log
            self._warned.add(reason)
            log.warning("refused a peer: %s", reason)
        self._perform([Send(Refusal(reason), session)])

    def _perform(self, actions: list[Action]) -> None:
        message, frame = None, b""
        for action in actions:
            if isinstance(action, Send):
                if action.message is not message:  # a tick is the same for everyone
                    message, frame = action.message, encode(action.message)
                self._router.send(action.session, _MORE_NOW)  # a ROUTER drops what it cannot deliver
                self._router.send(frame)
            elif isinstance(action, Exit):
                if action.error:
                    raise D4LError(action.error)
                self._running, self._done = False, True
            else:
                self._directory.perform(action, self._coordinator)


@contextmanager
def open_coordinator(
    job: Job, topology: Topology, timing: Timing, directory: RunDirectory, bind: Endpoint, insecure: bool
) -> Iterator[CoordinatorDaemon]:
    """Write the tokens and bind the socket."""
    keyring = Keyring(directory.path)
    with (
        sockets.new_context(insecure) as context,
        sockets.new_socket(context, zmq.ROUTER, MAX_MESSAGE_BYTES, bind.is_ipv6) as router,
    ):
        router.linger = 500  # so that the last replies leave
        router.router_handover = True  # a process that reconnects replaces its own stale connection
        router.backlog = 4096
        if not insecure:  # any client key will do here: each message must show a token's secret
            sockets.serve_curve(router, keyring.secret_key)
        sockets.bind(router, bind)
        daemon = CoordinatorDaemon(job, topology, timing, directory, router, keyring)
        with closing(daemon.loop):
            yield daemon
