"""An agent's connections: the one to the coordinator, and those to its neighbours, direct or relayed."""

import logging
import random
import time
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass
from typing import TYPE_CHECKING

from d4l_net.protocol.actions import Action, Admit, Listen, Publish, Redial, Send, UseRelay
from d4l_net.protocol.agent.machine import Agent
from d4l_net.protocol.messages import Message, Peer, Relay, Release, Welcome
from d4l_net.protocol.timing import Timing
from d4l_net.transport import sockets
from d4l_net.transport.addresses import Endpoint, route_to
from d4l_net.transport.identities import Token
from d4l_net.transport.mesh import Mesh
from d4l_net.transport.uplink import Uplink

if TYPE_CHECKING:
    from d4l_net.transport.relay.client import RelayClient

#: Seconds for a sender's greeting, before the relay is tried. A handshake takes five round trips.
_DIRECT_WITHIN = 1.0
_GOODBYE_WITHIN = 1.0
_FIRST_REMINDER, _RAREST_REMINDER = 30.0, 86_400.0  # a site that stays may wait for weeks
log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Network:
    """How an agent reaches the others, and is reached."""

    coordinator: Endpoint
    bind: Endpoint
    advertise: Endpoint | None = None
    insecure: bool = False


class AgentLinks:
    """Turns what arrives into the machine's events, and hands the actions that follow to `perform`."""

    def __init__(
        self,
        context: sockets.Context,
        loop: sockets.Loop,
        network: Network,
        token: Token,
        keys: tuple[bytes, bytes],  # this process's public and secret key
        agent: Agent,
        perform: Callable[[list[Action]], None],
    ) -> None:
        self._context, self._loop, self._keys = context, loop, keys
        self._network, self._agent, self._perform = network, agent, perform
        self._mesh = Mesh(context, loop, network.bind, keys, network.insecure, network.coordinator, self)
        self._uplink = Uplink(
            context, loop, network.coordinator, token, network.insecure, self._on_coordinator
        )
        self._relay: RelayClient | None = None
        self._new_relay: Relay | None = None  # announced, and not yet dialled
        self._receivers: tuple[Peer, ...] | None = None  # None before the first epoch
        self._senders: tuple[Peer, ...] = ()
        self._address, self._liveness = "", Timing.liveness
        self._drop, self._chance = 0.0, random.Random(0)
        self._lost, self._began = False, time.monotonic()
        self._remind_at = self._began + _FIRST_REMINDER
        self._find_address()
        log.info(
            "waiting for the coordinator at %s; listening on port %d", network.coordinator, self._mesh.port
        )

    def join(self, welcome: Welcome) -> None:
        self._mesh.join(welcome.agent, self._uplink.line.ipv6)
        self._liveness, self._drop = welcome.liveness, welcome.job.drop
        self._chance = random.Random(f"{welcome.job.seed} {welcome.agent}")
        self._find_address()

    def perform(self, action: Action) -> None:
        match action:
            case Publish():
                if not self._loses():
                    self._mesh.publish(action.receiver, action.message)
                    if self._relay:
                        self._relay.publish(action.receiver, action.message)
            case Send():
                self._uplink.send(action.message)
            case Admit():
                self._receivers = action.receivers
                self._mesh.admit(action.receivers)
                self._update_relay()
            case Listen():
                self._senders = action.senders
                self._mesh.listen(action.senders, action.entries)
                self._update_relay()
            case UseRelay():
                self._new_relay = action.relay
                self._update_relay()
            case Redial(sender=int(sender)):
                self._mesh.redial(sender)
            case Redial():
                if self._agent.welcome and not self._lost:
                    self._lost = True
                    log.warning(
                        "no word from the coordinator at %s; waiting for it", self._network.coordinator
                    )
                self._uplink.redial()

    def tend(self, now: float) -> None:
        """Call it several times in each --dead-after."""
        self._uplink.tend()
        if self._uplink.line.is_busy():
            self._agent.on_bytes(None, now)
        self._mesh.tend(now)
        if self._relay:
            self._relay.hear(self._mesh.unreached(now - min(_DIRECT_WITHIN, self._liveness / 4)))
            self._relay.tend(now, self._agent.liveness)
            self._announce_routes()
        if self._uplink.heard_at is None and now >= self._remind_at:
            self._remind_at = now + min(now - self._began, _RAREST_REMINDER)
            log.info("still waiting for the coordinator at %s", self._network.coordinator)

    def close(self) -> None:
        self._mesh.close()
        if self._relay:
            self._relay.close()
        self._uplink.close(linger=0.3 if self._uplink.heard_at else 0.0)

    def on_message(self, sender: int, message: Message | None) -> None:
        self._perform(self._agent.on_peer(sender, message, time.monotonic()))

    def on_bytes(self, sender: int) -> None:
        self._agent.on_bytes(sender, time.monotonic())

    def on_subscribed(self, receiver: int) -> list[Message]:
        repeats = self._agent.on_subscribed(receiver)
        return [action.message for action in repeats if isinstance(action, Publish) and not self._loses()]

    def _loses(self) -> bool:
        """The job's --drop."""
        return self._drop > 0 and self._chance.random() < self._drop

    def _update_relay(self) -> None:
        if self._receivers is None:  # the relay would not admit this agent yet
            return
        if self._new_relay:
            from d4l_net.transport.relay.client import RelayClient  # most jobs need no sealing library

            self._relay = self._relay or RelayClient(
                self._context, self._loop, self._keys, self._network.coordinator, self
            )
            self._relay.use(self._new_relay, self._uplink.line.ipv6)
            self._new_relay = None
        if self._relay:
            self._relay.admit(self._receivers)
            self._relay.listen(self._senders)

    def _find_address(self) -> None:
        network = self._network
        host: str | None = (network.advertise or network.bind).host
        if not network.advertise and network.bind.is_wildcard:
            host = route_to(network.coordinator, ipv6=self._uplink.line.ipv6 and network.bind.is_ipv6)
        if host:
            self._address = str(
                Endpoint(host, (network.advertise and network.advertise.port) or self._mesh.port)
            )
            self._announce_routes()

    def _announce_routes(self) -> None:
        self._agent.on_routes(self._address, self._relay.relayed if self._relay else ())

    def _on_coordinator(self, message: Message | None) -> None:
        if self._lost:
            self._lost = False
            log.info("the coordinator is answering again")
            self._find_address()
        self._perform(self._agent.on_coordinator(message, time.monotonic()))


def say_goodbye(
    context: sockets.Context,
    loop: sockets.Loop,
    network: Network,
    token: Token,
    message: Message,
    keep_going: Callable[[], bool],
) -> None:
    """Send one `Leave` on a connection of its own, and wait a moment for the coordinator to confirm it."""
    replies: list[Message | None] = []
    with closing(
        Uplink(context, loop, network.coordinator, token, network.insecure, replies.append)
    ) as uplink:
        uplink.send(message)
        deadline = time.monotonic() + _GOODBYE_WITHIN
        while keep_going() and Release() not in replies and (now := time.monotonic()) < deadline:
            loop.run_once(min(deadline, now + 0.1))
            uplink.tend()
