"""A job of real daemons, with one host for the hub and one for each site."""

import json
import sys

import numpy as np

from d4l_net.transport.addresses import Endpoint
from d4l_net.transport.identities import read_token
from d4l_net.transport.uplink import command
from tests.support import ROOT, until

CONTROL, NEIGHBOURS, RELAY = 5550, 5551, 5552


class Sites:
    def __init__(self, hub, hosts, parts, tree=ROOT):
        """`tree` is the source that runs, and may be changed between two starts."""
        self.hub, self.hosts, self.parts, self.tree = hub, hosts, parts, tree
        self.directory = hub.network.directory / hub.name
        self.directory.mkdir()
        self.out, self.address = self.directory / "out", Endpoint(hub.address, CONTROL)
        self.agents = {}
        for agent, part in enumerate(parts):
            np.save(self.directory / f"shard-{agent}.npy", part)

    def _spawn(self, host, program, *flags):
        python = ("env", f"PYTHONPATH={self.tree}", sys.executable, "-P", "-m", "d4l_net.cli")
        return host.spawn(*python, program, "start", *flags)

    def start_coordinator(self, *flags, **options):
        words = [f"--{name.replace('_', '-')}={value}" for name, value in options.items()]
        place = ("--bind", self.address, "--out", self.out, "--agents", len(self.hosts))
        self.coordinator = self._spawn(self.hub, "d4l-coordinator", *place, *words, *flags)
        self.coordinator.says("listening on")

    def start_relay(self):
        joining = ("--coordinator", self.address, "--token-file", self.out / "relay.token")
        self.relay = self._spawn(self.hub, "d4l-relay", *joining, "--bind", f"tcp://0.0.0.0:{RELAY}")

    def start(self, agent, *flags):
        self.agents[agent] = self._spawn(
            *(self.hosts[agent], "d4l-agent", "--coordinator", self.address),
            *("--token-file", self.out / "agent.token", "--id", agent),
            *("--data", self.directory / f"shard-{agent}.npy", "--state", self.directory / f"state-{agent}"),
            *flags,
        )
        return self.agents[agent]

    def control(self, name="status"):
        return self.hub.call(command, self.address, read_token(self.out / "admin.token"), name)

    def status_when(self, condition):
        return until(lambda: condition(status := self.control()) and status, "a status")

    def waits_for(self, words):
        return self.status_when(lambda now: now["state"] == "waiting" and words in now["waiting_for"])

    @property
    def summary(self):
        return json.loads((self.out / "summary.json").read_text())
