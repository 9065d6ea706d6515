"""The coordinator process: its socket and the run directory around the state machine."""

import json
import logging
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from typing import Any

from d4l_net.errors import ErrorKind
from d4l_net.protocol.actions import Action, Exit, Note, Send
from d4l_net.protocol.codec import BadMessage, VersionMismatch
from d4l_net.protocol.coordinator.machine import Coordinator
from d4l_net.protocol.messages import Refusal, Status
from d4l_net.protocol.timing import PULSES_PER_LIVENESS, Timing
from d4l_net.runtime.run_directory import RunDirectory
from d4l_net.transport import sockets
from d4l_net.transport.addresses import Endpoint
from d4l_net.transport.hub import Call, Hub
from d4l_net.transport.identities import Keyring

Observer = Callable[[dict[str, Any]], None]
OBSERVE_EVERY = 0.1
_STORE_EVERY = 5.0
log = logging.getLogger(__name__)


class CoordinatorDaemon:
    def __init__(
        self,
        directory: RunDirectory,
        timing: Timing,
        keyring: Keyring,
        context: sockets.Context,
        bind: Endpoint,
        insecure: bool,
    ) -> None:
        self._directory, self.keyring = directory, keyring
        self._coordinator = Coordinator(
            directory.job, directory.topology, directory.state, timing, time.monotonic()
        )
        self.loop = sockets.Loop()
        secret_key = None if insecure else keyring.secret_key
        self._hub = Hub(context, self.loop, bind, secret_key, self._on_call, self._on_bytes)
        self.endpoint = self._hub.endpoint
        self._running, self._done = True, False
        self._warned: set[str] = set()
        # Both are told of the end, which they could otherwise miss.
        self._operators: deque[bytes] = deque(maxlen=64)
        self._relays: deque[bytes] = deque(maxlen=8)

    def interrupt(self) -> None:
        """Checkpoint and leave. Safe to call from a signal handler."""
        self._running = False
        self.loop.wake()

    def run(self, observer: Observer | None = None) -> bool:
        """True if the job is done; False if interrupted. `observer` gets the status ten times a second."""
        coordinator, progress = self._coordinator, self._coordinator.course.progress
        tend_every = min(OBSERVE_EVERY, coordinator.timing.liveness / PULSES_PER_LIVENESS)
        tend_at, store_at, stored_round = 0.0, time.monotonic() + _STORE_EVERY, progress.round
        if progress.epoch:
            text = f"the coordinator resumed from its checkpoint at round {stored_round}"
            self._perform([Note("resumed", text, warning=True)])
        try:
            while self._running:
                self.loop.run_once(min(coordinator.wake_at, tend_at))
                now = time.monotonic()
                if now >= tend_at or self._done:
                    tend_at = now + tend_every
                    self._hub.tend(now)
                    if observer:
                        observer(self._status(now))
                if now >= coordinator.wake_at:
                    self._perform(coordinator.on_time(now))
                if now >= store_at:
                    if progress.round != stored_round:
                        self._directory.store(coordinator)
                    store_at, stored_round = now + _STORE_EVERY, progress.round
        finally:
            if not self._done:
                self._directory.store(coordinator)
        if self._done:
            last = Status(json.dumps(self._status(time.monotonic())))
            self._perform([Send(last, session) for session in self._operators])
            self._perform([Send(coordinator.relay_roster(), session) for session in self._relays])
        return self._done

    def _status(self, now: float) -> dict[str, Any]:
        return self._coordinator.status(now)

    def _on_call(self, call: Call) -> None:
        coordinator, session, role = self._coordinator, call.session, self.keyring.role_of(call.secret)
        if role is None:
            self._reject(
                session, Refusal("wrong token; copy it from this job's --out directory", ErrorKind.TOKEN)
            )
            return
        try:
            message = call.message()
        except VersionMismatch as error:
            advice = error.advice(here="the coordinator", there=f"the {role}'s machine at {call.origin}")
            self._reject(session, Refusal(advice, ErrorKind.VERSION))
            return
        except BadMessage:
            coordinator.rejected += 1
            return
        if role == "agent":
            self._perform(coordinator.on_agent(session, message, time.monotonic()))
            return
        known, handle = (
            (self._operators, coordinator.on_admin)
            if role == "admin"
            else (self._relays, coordinator.on_relay)
        )
        if session not in known:
            known.append(session)
        self._perform(handle(session, message, time.monotonic()))

    def _on_bytes(self, session: bytes) -> None:
        self._perform(self._coordinator.on_bytes(session, time.monotonic()))

    def _reject(self, session: bytes, refusal: Refusal) -> None:
        self._coordinator.rejected += 1
        if refusal.reason not in self._warned and len(self._warned) < 16:  # a stranger must not fill the log
            self._warned.add(refusal.reason)
            log.warning("refused a peer: %s", refusal.reason)
        self._hub.send(session, refusal)

    def _perform(self, actions: list[Action]) -> None:
        for action in actions:
            if isinstance(action, Send):
                self._hub.send(action.session, action.message)
            elif isinstance(action, Exit):
                if action.error:
                    raise action.error
                self._running, self._done = False, True
            else:
                self._directory.perform(action, self._coordinator)


@contextmanager
def open_coordinator(
    directory: RunDirectory, timing: Timing, bind: Endpoint, insecure: bool
) -> Iterator[CoordinatorDaemon]:
    """Write the tokens and bind the socket."""
    keyring, context = Keyring(directory.path), sockets.new_context(insecure)
    try:
        daemon = CoordinatorDaemon(directory, timing, keyring, context, bind, insecure)
        with closing(daemon.loop):
            yield daemon
    finally:
        context.destroy(linger=None)
