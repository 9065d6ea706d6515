"""An agent's connections: the one to the coordinator, and those to its neighbours."""

import logging
import time
from collections.abc import Callable
from dataclasses import dataclass

from d4l_net.protocol.actions import Action, Admit, Listen, Publish, Redial, Send
from d4l_net.protocol.agent.machine import Agent
from d4l_net.protocol.messages import Message, Welcome
from d4l_net.transport import sockets
from d4l_net.transport.addresses import Endpoint, route_to
from d4l_net.transport.identities import Token
from d4l_net.transport.mesh import Mesh
from d4l_net.transport.uplink import Uplink

_REMIND_EVERY = 30.0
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
        self._network, self._agent, self._perform = network, agent, perform
        self._uplink = Uplink(
            context, loop, network.coordinator, token, network.insecure, self._on_coordinator
        )
        curve = None if network.insecure else keys
        self._mesh = Mesh(
            context, loop, network.bind, curve, network.coordinator, self._on_peer, self._on_subscribed
        )
        self._lost, self._remind_at = False, time.monotonic() + _REMIND_EVERY
        self._find_address()
        log.info(
            "waiting for the coordinator at %s; listening on port %d", network.coordinator, self._mesh.port
        )

    def join(self, welcome: Welcome) -> None:
        self._mesh.join(welcome.agent, welcome.job.drop, welcome.job.seed)
        self._find_address()

    def perform(self, action: Action) -> None:
        match action:
            case Publish():
                self._mesh.publish(action.receiver, action.message)
            case Send():
                self._uplink.send(action.message)
            case Admit():
                self._mesh.admit(tuple(peer.key for peer in action.receivers))
            case Listen():
                self._mesh.listen(action.senders, action.entries)
            case Redial(sender=int(sender)):
                self._mesh.redial(sender)
            case Redial():
                if self._uplink.heard_at is not None and not self._lost:
                    self._lost = True
                    log.warning(
                        "no word from the coordinator at %s; waiting for it", self._network.coordinator
                    )
                self._uplink.redial()

    def tend(self, now: float) -> None:
        """Call it several times in each --dead-after."""
        self._uplink.tend()
        if self._uplink.heard_at is None and now >= self._remind_at:
            self._remind_at = now + _REMIND_EVERY
            log.info("still waiting for the coordinator at %s", self._network.coordinator)

    def close(self) -> None:
        self._uplink.close(linger=0.3 if self._uplink.heard_at else 0.0)

    def _find_address(self) -> None:
        network = self._network
        if network.advertise:
            host: str | None = network.advertise.host
        else:
            host = route_to(network.coordinator) if network.bind.is_wildcard else network.bind.host
        if host:
            port = (network.advertise and network.advertise.port) or self._mesh.port
            self._agent.on_routes(str(Endpoint(host, port)), relayed=())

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
