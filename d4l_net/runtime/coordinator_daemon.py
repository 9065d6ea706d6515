"""The coordinator process: its socket and the run directory around the state machine."""

import json
import logging
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from typing import Any

from d4l_net.errors import D4LError, ErrorKind
from d4l_net.job import Job
from d4l_net.protocol.actions import Action, Bequeath, Exit, Inform, Note, Send
from d4l_net.protocol.codec import BadMessage, VersionMismatch
from d4l_net.protocol.coordinator.gathering import Terms
from d4l_net.protocol.coordinator.machine import Coordinator
from d4l_net.protocol.coordinator.membership import revocation
from d4l_net.protocol.messages import Bequest, Hello, Refusal, Status
from d4l_net.protocol.timing import PULSES_PER_LIVENESS, Timing
from d4l_net.runtime.run_directory import RunDirectory
from d4l_net.store.archive import recast
from d4l_net.store.keys import kept_result
from d4l_net.transport import sockets
from d4l_net.transport.addresses import Endpoint
from d4l_net.transport.hub import Call, Hub
from d4l_net.transport.identities import Keyring, Role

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

    def run(self, *observers: Observer) -> bool:
        """True if the job is done; False if interrupted. Observers get the status ten times a second."""
        coordinator, progress = self._coordinator, self._coordinator.course.progress
        tend_every = min(OBSERVE_EVERY, coordinator.timing.liveness / PULSES_PER_LIVENESS)
        tend_at, store_at, stored_round = 0.0, time.monotonic() + _STORE_EVERY, progress.round
        if progress.epoch and not progress.result:
            text = f"the coordinator resumed from its checkpoint at round {stored_round}"
            self._perform([Note("resumed", text, warning=True)])
        for site in self.keyring.sites:  # while no coordinator ran
            if all(other.revoked for other in self.keyring.sites if other.name == site.name):
                self._perform(coordinator.on_revoked(site.name, time.monotonic()))
        self._refresh_sites()
        try:
            while self._running:
                self.loop.run_once(min(coordinator.wake_at, tend_at))
                now = time.monotonic()
                if now >= tend_at or self._done:
                    tend_at = now + tend_every
                    self._hub.tend(now)
                    self._refresh_sites()
                    status = self._status(now)
                    for observer in observers:
                        observer(status)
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
            self._perform([Inform(session) for session in self._operators])
            self._perform([Send(coordinator.relay_roster(), session) for session in self._relays])
        return self._done

    def _status(self, now: float) -> dict[str, Any]:
        return self._directory.status(self._coordinator, now)

    def _refresh_sites(self) -> None:
        for site in self.keyring.refresh():
            self._perform(self._coordinator.on_revoked(site, time.monotonic()))
        self._coordinator.membership.invited = tuple(s.name for s in self.keyring.sites if not s.revoked)

    def _on_call(self, call: Call) -> None:
        coordinator, session, caller = self._coordinator, call.session, self.keyring.identify(call.secret)
        if caller is None:  # it may have been invited a moment ago
            self._refresh_sites()
            caller = self.keyring.identify(call.secret)
        if caller is None:
            source = (
                "ask the hub to invite this site"
                if self.keyring.keys
                else "copy it from this job's --out directory"
            )
            self._reject(call, Refusal(f"wrong token; {source}", ErrorKind.TOKEN))
            return
        if caller.revoked:
            self._reject(call, revocation(caller.site))
            return
        try:
            message = call.message()
        except VersionMismatch as error:
            advice = error.advice(here="the coordinator", there=f"the {caller.role}'s machine")
            self._reject(call, Refusal(advice, ErrorKind.VERSION))
            return
        except BadMessage:
            coordinator.rejected += 1
            return
        if caller.role in (Role.AGENT, Role.SITE):
            origin = ""
            if isinstance(message, Hello):
                message.name, origin = caller.site or message.name, call.origin
            self._perform(coordinator.on_agent(session, message, time.monotonic(), origin))
            return
        is_admin = caller.role == Role.ADMIN
        known, handle = (
            (self._operators, coordinator.on_admin) if is_admin else (self._relays, coordinator.on_relay)
        )
        if session not in known:
            known.append(session)
        self._perform(handle(session, message, time.monotonic()))

    def _on_bytes(self, session: bytes) -> None:
        self._perform(self._coordinator.on_bytes(session, time.monotonic()))

    def _reject(self, call: Call, refusal: Refusal) -> None:
        self._coordinator.rejected += 1
        text = f"refused a peer at {call.origin}: {refusal.reason}"
        if text not in self._warned and len(self._warned) < 64:  # a stranger must not fill the record
            self._warned.add(text)
            self._perform([Note("refused", text, warning=True)])
        self._hub.send(call.session, refusal)

    def _bequeath(self, request: Bequeath) -> None:
        keys, bequest = self.keyring.keys, Bequest(request.job_id)
        try:
            kept = kept_result(keys, request.job_id) if keys else None
        except (D4LError, OSError) as error:
            log.warning("%s", error)
            kept = None
        if kept and request.site in kept.sites:
            terms = recast(kept.terms, Terms)
            bequest = Bequest(
                request.job_id, recast(kept.job, Job), terms.parameters, terms.agreement, kept.dictionary
            )
            text = f"agent {request.site} was sent the model of job {request.job_id}, whose end it had missed"
            if text not in self._warned:
                self._warned.add(text)
                self._perform([Note("bequest", text)])
        self._hub.send(request.session, bequest)

    def _perform(self, actions: list[Action]) -> None:
        for action in actions:
            if isinstance(action, Send):
                self._hub.send(action.session, action.message)
            elif isinstance(action, Inform):
                self._hub.send(action.session, Status(json.dumps(self._status(time.monotonic()))))
            elif isinstance(action, Bequeath):
                self._bequeath(action)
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
    keyring, context = Keyring(directory.path, directory.keys), sockets.new_context(insecure)
    try:
        daemon = CoordinatorDaemon(directory, timing, keyring, context, bind, insecure)
        with closing(daemon.loop):
            yield daemon
    finally:
        context.destroy(linger=None)
