"""The relay process. The coordinator tells it who the members are, and tells them where it is."""

import logging
import time
from contextlib import closing
from pathlib import Path

from d4l_net.errors import D4LError, ErrorKind
from d4l_net.protocol.messages import Message, Refusal, Relay, RelayRoster
from d4l_net.runtime.agent_links import Network
from d4l_net.transport import sockets
from d4l_net.transport.addresses import Endpoint, is_this_machine, route_to
from d4l_net.transport.identities import Token, new_keys, token_if_written
from d4l_net.transport.relay.switch import Switch
from d4l_net.transport.uplink import Uplink

_BEAT_EVERY = 0.4
_FLUSH_EVERY = 0.005  # while frames wait for a slow receiver
_LOST_AFTER = 10.0
log = logging.getLogger(__name__)


class RelayDaemon:
    def __init__(self, network: Network, token_file: Path, stay: bool = False) -> None:
        self._network, self._token_file, self._stay = network, token_file, stay
        self._loop = sockets.Loop()
        self._running = True
        self._roster: RelayRoster | None = None  # the newest on this connection to a coordinator
        self._news = ""

    def interrupt(self) -> None:
        """Safe to call from a signal handler."""
        self._running = False
        self._loop.wake()

    def run(self) -> bool:
        """True if the job is done; False if interrupted."""
        context = sockets.new_context(insecure=False)  # members prove their keys even under --insecure
        try:
            self._key, secret_key = new_keys()
            self._switch = Switch(context, self._loop, self._network.bind, secret_key)
            log.info("listening on %s for the job at %s", self._switch.endpoint, self._network.coordinator)
            while self._running:
                if self._attend(context) and not self._stay:
                    return True
                self._loop.run_once(time.monotonic() + _BEAT_EVERY)
            return False
        finally:
            context.destroy(linger=0)
            self._loop.close()

    def _attend(self, context: sockets.Context) -> bool:
        """Serve with the token that the file now holds, if any. True once that job is done."""
        try:
            if token := token_if_written(self._token_file):
                return self._serve(context, token)
            self._say(
                f"waiting for the token file {self._token_file}, which the coordinator writes when it starts"
            )
        except D4LError as error:
            if not (self._stay and error.kind == ErrorKind.TOKEN):
                raise
            self._say(f"{error}; waiting for the right one in {self._token_file}", logging.WARNING)
        return False

    def _serve(self, context: sockets.Context, token: Token) -> bool:
        network, switch = self._network, self._switch
        self._roster, address, passed = None, self._address(), switch.bytes_passed
        with closing(
            Uplink(context, self._loop, network.coordinator, token, network.insecure, self._on_coordinator)
        ) as uplink:
            beat_at = dialled_at = time.monotonic()
            while self._running and not self._is_done():
                self._loop.run_once(time.monotonic() + _FLUSH_EVERY if switch.bytes_waiting else beat_at)
                switch.flush()
                if (now := time.monotonic()) < beat_at:
                    continue
                beat_at = now + _BEAT_EVERY
                switch.tend()
                uplink.tend()
                if not uplink.line.is_up and token_if_written(self._token_file) not in (
                    token,
                    None,
                ):  # another job's
                    return False
                if now - max(uplink.heard_at or 0.0, dialled_at) > _LOST_AFTER:
                    if uplink.heard_at:
                        self._say(f"no word from the coordinator at {network.coordinator}; waiting for it")
                    dialled_at, address = now, self._address()
                    uplink.redial()
                if uplink.line.is_up and (address := address or self._address()):
                    uplink.send(Relay(address, self._key))
        if not self._is_done():
            return False
        switch.admit((), 0)
        if self._news != "done":
            log.info("the job is done; %.1f MB were relayed", (switch.bytes_passed - passed) / 1e6)
        self._news = "done"
        return True

    def _is_done(self) -> bool:
        return self._roster is not None and self._roster.done

    def _address(self) -> str | None:
        """Agents take loopback to mean the host at which they reach the coordinator."""
        network, bound = self._network, self._switch.endpoint
        if network.advertise:
            return str(Endpoint(network.advertise.host, network.advertise.port or bound.port))
        if not bound.is_wildcard:
            return str(Endpoint(network.bind.host, bound.port))
        host = "127.0.0.1" if is_this_machine(network.coordinator) else route_to(network.coordinator)
        return str(Endpoint(host, bound.port)) if host else None

    def _on_coordinator(self, message: Message | None) -> None:
        if isinstance(message, Refusal):
            raise D4LError(message.reason, message.kind)
        if isinstance(message, RelayRoster) and not self._is_done():
            if message != self._roster:
                self._switch.admit(message.members, message.largest)
            self._roster = message
            if not message.done:
                self._say(f"serving the job at {self._network.coordinator}")

    def _say(self, news: str, level: int = logging.INFO) -> None:
        """Only what differs from the last line."""
        if news != self._news:
            log.log(level, "%s", news)
        self._news = news
