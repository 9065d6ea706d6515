"""Real sockets in one process, with a stand-in for each agent's machine."""

import time
from collections import Counter

import pytest

from d4l_net.job import Job
from d4l_net.protocol.actions import Admit, Listen, Publish, UseRelay
from d4l_net.protocol.messages import Peer, Relay, Welcome
from d4l_net.runtime.agent_links import AgentLinks, Network
from d4l_net.transport import sockets
from d4l_net.transport.addresses import Endpoint
from d4l_net.transport.hub import Hub
from d4l_net.transport.identities import Keyring, new_keys
from d4l_net.transport.relay.switch import Switch
from tests.support import PATIENCE
from tests.transport.middlemen import Forwarder

LOOPBACK = Endpoint("127.0.0.1")
LIVENESS = 0.4


class Site:
    """It notes what arrives, and like the real machine repeats its `outbox` for a new subscriber."""

    liveness = LIVENESS

    def __init__(self, world, agent, coordinator, insecure):
        self.agent, self.keys = agent, new_keys()
        self.heard, self.told, self.outbox, self.signs, self.subscribers = [], [], [], Counter(), []
        network = Network(coordinator, LOOPBACK, insecure=insecure)
        token = world.keyring.tokens["agent"]
        self.links = AgentLinks(world.context(), world.loop, network, token, self.keys, self, lambda _: None)
        self.links.join(Welcome(agent, "job", Job(agents=2), LIVENESS))

    @property
    def port(self):
        return int(self.address.rpartition(":")[2])

    def peer(self, port=None):
        return Peer(self.agent, f"tcp://127.0.0.1:{port or self.port}", self.keys[0], 1)

    def admit(self, *sites):
        self.links.perform(Admit(tuple(site.peer() for site in sites)))

    def listen(self, *peers):
        self.links.perform(Listen(peers, 200_000))

    def publish(self, site, *messages):
        for message in messages:
            self.links.perform(Publish(site.agent, message))

    def on_routes(self, address, relayed):
        self.address, self.relayed = address, relayed

    def on_coordinator(self, message, now):
        self.told.append(message)

    def on_peer(self, sender, message, now):
        self.heard.append(message)

    def on_bytes(self, sender, now):
        self.signs[sender] += 1

    def on_subscribed(self, receiver):
        self.subscribers.append(receiver)
        return [Publish(receiver, message) for message in self.outbox]


class World:
    def __init__(self, directory):
        self.loop, self.keyring = sockets.Loop(), Keyring(directory)
        self.sites, self.switch, self.calls, self.moving = [], None, [], []
        self._contexts, self._middlemen, self._tend_at = [], [], 0.0
        self.hub = self.new_hub(LOOPBACK)
        self.hub_port = int(self.hub.endpoint.rpartition(":")[2])
        self.closed_port = self.keep(Forwarder()).port  # nothing is behind it

    def context(self):
        self._contexts.append(sockets.new_context(False))
        return self._contexts[-1]

    def new_hub(self, bind):
        return Hub(
            self.context(), self.loop, bind, self.keyring.secret_key, self.calls.append, self.moving.append
        )

    def keep(self, middleman):
        self._middlemen.append(middleman)
        return middleman

    def site(self, coordinator=None, insecure=False, agent=None):
        coordinator = coordinator or Endpoint("127.0.0.1", self.closed_port if insecure else self.hub_port)
        self.sites.append(Site(self, len(self.sites) if agent is None else agent, coordinator, insecure))
        return self.sites[-1]

    def start_relay(self, members=None):
        """It takes the place of any earlier one. Agents dial it when they are told to `use_relay`."""
        self.relay_key, secret_key = new_keys()
        self.switch = Switch(self.context(), self.loop, LOOPBACK, secret_key)
        self.switch.admit(tuple(site.peer() for site in members or self.sites), 0)

    def use_relay(self, *sites, port=None):
        for site in sites:
            address = f"tcp://127.0.0.1:{port or self.switch.endpoint.port}"
            site.links.perform(UseRelay(Relay(address, self.relay_key)))

    def relayed_pair(self):
        """A sender that accepts no connections, and its receiver."""
        sender, receiver = self.site(), self.site()
        sender.admit(receiver)
        receiver.admit()
        receiver.listen(sender.peer(self.closed_port))
        self.start_relay()
        return sender, receiver

    def until(self, condition):
        deadline = time.monotonic() + PATIENCE
        while not condition():
            self.loop.run_once(self._tend_at)
            now = time.monotonic()
            assert now < deadline, "gave up waiting"
            if self.switch:
                self.switch.flush()
            if now >= self._tend_at:
                self._tend_at = now + LIVENESS / 10
                self.hub.tend(now)
                if self.switch:
                    self.switch.tend()
                for site in self.sites:
                    site.links.tend(now)

    def close(self):
        for site in self.sites:
            site.links.close()
        for middleman in self._middlemen:
            middleman.close()
        for context in self._contexts:
            context.destroy(linger=0)
        self.loop.close()


@pytest.fixture
def world(tmp_path):
    made = World(tmp_path)
    yield made
    made.close()
