"""Real daemons on hosts of their own, with faults made by the kernel."""

import json
import re

import numpy as np
import pytest

from d4l_net.transport.addresses import Endpoint
from d4l_net.transport.identities import read_token
from d4l_net.transport.uplink import command
from tests.deploy.hosts import run, tool
from tests.support import planted, simulate, until

CONTROL, NEIGHBOURS = 5550, 5551
OPTIONS = {"atoms": 8, "steps": 40, "seed": 1}


class Sites:
    """A job with one host for the coordinator and one for each agent."""

    def __init__(self, network, agents, topology="exponential"):
        tool("nft")
        self.directory, self.out, self.topology = network.directory, network.directory / "out", topology
        self.parts = np.array_split(planted()[0], agents)
        self.hub, *self.hosts = (network.host() for _ in range(agents + 1))
        self.address = Endpoint(self.hub.address, CONTROL)
        self.agents = {}
        flags = [f"--{name}={value}" for name, value in OPTIONS.items()]
        self.coordinator = self.hub.spawn(
            *("d4l-coordinator", "start", "--bind", self.address, "--out", self.out, *flags),
            *("--agents", agents, "--topology", topology, "--dead-after", 1.5, "--round-interval", 0.02),
        )
        self.coordinator.says("listening on")
        self.control("pause")  # so that a fault comes after the start, however late this test wakes

    def start(self, agent, *flags):
        shard = self.directory / f"shard-{agent}.npy"
        np.save(shard, self.parts[agent])
        self.agents[agent] = self.hosts[agent].spawn(
            *("d4l-agent", "start", "--coordinator", self.address, "--token-file", self.out / "agent.token"),
            *("--data", shard, "--state", self.directory / f"state-{agent}", "--id", agent),
            *("--bind", f"0.0.0.0:{NEIGHBOURS}", "--checkpoint-every", 0.1, *flags),
        )
        return self.agents[agent]

    def start_and_learn(self):
        for agent in range(len(self.hosts)):
            self.start(agent)
        self.coordinator.says("epoch 1 starts")
        self.control("resume")
        self.pause_at(3)
        return self

    def pause_at(self, step):
        self.status_when(lambda status: status["step"] >= step)
        assert self.control("pause")["step"] < OPTIONS["steps"] - 5, "too late for a fault to matter"

    def control(self, name="status"):
        return self.hub.call(command, self.address, read_token(self.out / "admin.token"), name)

    def status_when(self, condition):
        return until(lambda: condition(status := self.control()) and status, "a status")

    def waits_for(self, words):
        return self.status_when(lambda now: now["state"] == "waiting" and words in now["waiting_for"])

    def ends_as_if_undisturbed(self):
        for daemon in (self.coordinator, *self.agents.values()):
            daemon.ends()
        summary = json.loads((self.out / "summary.json").read_text())
        calm = simulate(self.parts, topology=self.topology, **OPTIONS).journal.summary
        assert summary["objective"] == pytest.approx(calm["objective"], rel=0.005)
        assert summary["consensus_error"] <= 1e-5
        assert summary["members"] == list(range(len(self.hosts)))
        assert summary["steps"] == OPTIONS["steps"]


def separate(these, those):
    for side, other in ((these, those), (those, these)):
        for host in side:
            host.filter(*(f"ip saddr {stranger.address} drop" for stranger in other))


def heal(hosts):
    for host in hosts:
        host.filter()


def test_a_partition_holds_the_job_until_it_heals(network):
    sites = Sites(network, 4).start_and_learn()
    separate(sites.hosts[::2], sites.hosts[1::2])
    sites.control("resume")
    held = sites.waits_for("the parts 0 2 | 1 3")
    later = sites.status_when(lambda status: status["round"] > held["round"] + 10)
    assert later["step"] <= held["step"]
    heal(sites.hosts)
    sites.pause_at(held["step"] + 2)

    separate([sites.hub, *sites.hosts[:3]], sites.hosts[3:])  # now the coordinator loses one too
    sites.control("resume")
    sites.waits_for("agent 3 to return")
    sites.agents[3].says("no word from the coordinator")
    heal([sites.hub, *sites.hosts])
    sites.ends_as_if_undisturbed()


def test_packet_loss_costs_only_time(network):
    sites = Sites(network, 3).start_and_learn()
    everyone = [sites.hub, *sites.hosts]
    for host in everyone:
        host.filter("iifname eth0 numgen inc mod 10 0 counter drop")
    sites.control("resume")
    sites.ends_as_if_undisturbed()
    for host in everyone:
        assert int(re.search(r"packets (\d+)", run(*host.prefix, "nft", "list", "ruleset"))[1]) > 10


def test_agents_return_on_new_addresses(network):
    sites = Sites(network, 3).start_and_learn()
    sites.hosts[1].move()  # under a running process, as when a DHCP lease changes
    sites.control("resume")
    sites.coordinator.says(f"agent 1 moved to tcp://{sites.hosts[1].address}:")
    sites.pause_at(sites.control()["step"] + 2)

    sites.agents[2].kill()
    sites.hosts[2].move()
    sites.control("resume")
    sites.start(2)
    sites.coordinator.says(f"agent 2 returned from tcp://{sites.hosts[2].address}:")
    sites.ends_as_if_undisturbed()


def test_a_link_that_goes_silent_is_cut_out(network):
    sites = Sites(network, 3).start_and_learn()
    sites.hosts[1].filter(f"ip saddr {sites.hosts[0].address} tcp sport {NEIGHBOURS} drop")
    sites.control("resume")
    sites.status_when(lambda status: 0 in status["agents"][1]["dead_links"])
    sites.ends_as_if_undisturbed()
    assert f"agent 1 cannot hear agent 0 at tcp://{sites.hosts[0].address}" in sites.coordinator.log
    assert "agent 1 hears agent 0 again" not in sites.coordinator.log


def test_an_advertised_address_that_no_one_reaches_is_named(network):
    sites = Sites(network, 2)
    private = "192.168.78.1"  # the agent does have it, but its neighbour has no route there
    sites.hosts[1].ip(f"address add {private}/32 dev lo")
    sites.start(0)
    sites.start(1, "--advertise", private)
    sites.control("resume")
    named = f"agent 1 at tcp://{private}:{NEIGHBOURS}"
    assert sites.waits_for(f"unreachable: {named}")["agents"][0]["dead_links"] == [1]
    sites.coordinator.says(f"cannot hear {named}")
    sites.agents[0].says(f"cannot hear {named}; check its --advertise")
    place = ("--coordinator", sites.address, "--token-file", sites.out / "admin.token")
    assert private in run(*sites.hub.prefix, "d4l-coordinator", "status", *place)

    sites.agents[1].process.terminate()
    sites.agents[1].ends(143)
    sites.start(1)
    sites.ends_as_if_undisturbed()
