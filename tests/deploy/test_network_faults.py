"""Real daemons on hosts of their own, with faults made by the kernel."""

import re
import sys

import numpy as np
import pytest

from tests.deploy.hosts import run, tool
from tests.deploy.sites import CONTROL, NEIGHBOURS, RELAY, Sites
from tests.support import planted, simulate
from tests.transport import middlemen

OPTIONS = {"atoms": 8, "steps": 40, "seed": 1}


class Disturbed(Sites):
    """A small job that can be paused for a fault, and compared with a calm one."""

    def __init__(self, network, agents, *flags, make_host=None):
        tool("nft")
        hub, hosts = network.host(), [(make_host or network.host)() for _ in range(agents)]
        super().__init__(hub, hosts, np.array_split(planted()[0], agents))
        self.start_coordinator("--dead-after", 1.5, "--round-interval", 0.02, *flags, **OPTIONS)
        self.control("pause")  # so that a fault comes after the start, however late this test wakes

    def start(self, agent, *flags):
        return super().start(agent, "--bind", f"0.0.0.0:{NEIGHBOURS}", "--checkpoint-every", 0.1, *flags)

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

    def ends_as_if_undisturbed(self):
        for daemon in (self.coordinator, *self.agents.values()):
            daemon.ends()
        calm = simulate(self.parts, **OPTIONS).journal.summary
        assert self.summary["objective"] == pytest.approx(calm["objective"], rel=0.005)
        assert self.summary["consensus_error"] <= 1e-5
        assert self.summary["members"] == list(range(len(self.hosts)))
        assert (self.summary["steps"], self.summary["warnings"]) == (OPTIONS["steps"], calm["warnings"])


def separate(these, those):
    for side, other in ((these, those), (those, these)):
        for host in side:
            host.filter(*(f"ip saddr {stranger.address} drop" for stranger in other))


def heal(hosts):
    for host in hosts:
        host.filter()


def test_a_partition_holds_the_job_until_it_heals(network):
    sites = Disturbed(network, 4).start_and_learn()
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
    sites = Disturbed(network, 3).start_and_learn()
    everyone = [sites.hub, *sites.hosts]
    for host in everyone:
        host.filter("iifname eth0 numgen inc mod 10 0 counter drop")
    sites.control("resume")
    sites.ends_as_if_undisturbed()
    for host in everyone:
        assert int(re.search(r"packets (\d+)", run(*host.prefix, "nft", "list", "ruleset"))[1]) > 10


def test_agents_return_on_new_addresses(network):
    sites = Disturbed(network, 3).start_and_learn()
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
    sites = Disturbed(network, 3).start_and_learn()
    sites.hosts[1].filter(f"ip saddr {sites.hosts[0].address} tcp sport {NEIGHBOURS} drop")
    sites.control("resume")
    sites.status_when(lambda status: 0 in status["agents"][1]["dead_links"])
    sites.ends_as_if_undisturbed()
    assert f"agent 1 cannot hear agent 0 at tcp://{sites.hosts[0].address}" in sites.coordinator.log
    assert "agent 1 hears agent 0 again" not in sites.coordinator.log


def test_an_advertised_address_that_no_one_reaches_is_named(network):
    sites = Disturbed(network, 2)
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


def test_sites_behind_nat_and_a_proxy_meet_at_a_relay_that_comes_late_and_dies(network):
    sites = Disturbed(network, 3, make_host=network.host_behind_nat)
    gateway = network.host()
    proxy = gateway.spawn(sys.executable, "-P", middlemen.__file__, gateway.address, sites.hub.address)
    port = proxy.says(r"port (\d+)")[1]
    sites.hub.filter(f"ip saddr {sites.hosts[2].router.address} drop")  # so the proxy is its only way
    sites.start(0)
    sites.start(1)
    sites.start(2, "--proxy", f"http://{gateway.address}:{port}")
    sites.control("resume")
    sites.waits_for("start a d4l-relay")

    sites.start_relay()
    status = sites.status_when(lambda now: now["step"] > 2 and all(a["relayed_links"] for a in now["agents"]))
    assert status["relay"].endswith(f":{RELAY}")
    assert status["agents"][2]["origin"] == gateway.address
    sites.pause_at(4)
    sites.relay.kill()
    sites.control("resume")
    sites.waits_for("start a d4l-relay")
    sites.start_relay()
    sites.ends_as_if_undisturbed()
    assert "MB were relayed" in sites.relay.ends()


def test_a_job_outwaits_the_loss_of_most_sites(network):
    sites = Disturbed(network, 4, "--evict-after", 2).start_and_learn()
    separate([sites.hub, sites.hosts[0]], sites.hosts[1:])
    sites.control("resume")
    held = sites.waits_for("agents 1, 2, 3 to return: 1 of the 2")
    later = sites.status_when(lambda now: min(agent["silent_seconds"] for agent in now["agents"][1:]) > 4.5)
    assert (later["state"], later["step"]) == ("waiting", held["step"])
    heal([sites.hub, *sites.hosts])
    sites.ends_as_if_undisturbed()


def test_a_link_on_which_a_share_takes_many_times_dead_after_is_alive(network):
    samples = planted(200, features=48, atoms=24)[0]  # an exact share has 21 kB
    hub, hosts = network.host(), [network.host(), network.distant_host(rate=8000, delay=0.005)]
    sites = Sites(hub, hosts, np.array_split(samples, 2))
    sites.start_coordinator(atoms=24, steps=1, wire="exact", dead_after=1)
    for daemon in (sites.start(0), sites.start(1), sites.coordinator):
        daemon.ends()
    assert (sites.summary["members"], sites.summary["epochs"]) == ([0, 1], 1)
    assert "warning" not in sites.coordinator.log + sites.agents[1].log
    assert sites.summary["objective"] == simulate(sites.parts, atoms=24, steps=1).journal.summary["objective"]


def test_names_and_advertised_addresses_work_over_ipv6_alone(network):
    hub, *hosts = everyone = [network.host() for _ in range(3)]
    sites = Sites(hub, hosts, np.array_split(planted()[0], 2))
    for number, host in enumerate(everyone, 1):
        host.ip("address flush dev eth0", f"address add fd00::{number}/64 dev eth0 nodad")
        host.know(hub="fd00::1", north="fd00::2")
    sites.address = f"tcp://hub:{CONTROL}"
    sites.start_coordinator(atoms=8, steps=5)
    for daemon in (sites.start(0, "--advertise", "north"), sites.start(1, "--advertise", "[fd00::3]")):
        daemon.ends()
    assert "cannot hear" not in sites.coordinator.ends()
    assert sites.summary["members"] == [0, 1]
