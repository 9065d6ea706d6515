"""Hosts with their own addresses: network namespaces on a bridge that leads nowhere else."""

import ctypes
import json
import os
import shutil
import subprocess
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import pytest

from tests.deploy.cables import Cable, open_tap
from tests.support import ENVIRONMENT, PATIENCE, Daemon

SUBNET = "192.168.77"
_CLONE_NEWNET = 0x40000000
_NAT = """
table ip router {
    chain leaving { type nat hook postrouting priority 100; oifname eth0 masquerade; }
    chain passing { type filter hook forward priority 0; iifname eth0 ct state new drop; }
    chain arriving { type filter hook input priority 0; iifname eth0 drop; }
}
"""


def tool(name):
    """Its path. A missing tool skips the test, except in CI, where nothing may go unchecked."""
    path = shutil.which(name, path=ENVIRONMENT["PATH"])
    if path is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{name} is not installed")
    return path


def run(*words, **settings):
    settings.setdefault("env", ENVIRONMENT)
    settings.setdefault("timeout", PATIENCE)
    done = subprocess.run(list(map(str, words)), capture_output=True, text=True, **settings)
    assert done.returncode == 0, f"{words}\n{done.stdout}{done.stderr}"
    return done.stdout


class Host:
    def __init__(self, network, name):
        self.network, self.name, self.address = network, name, None
        self.prefix = ("ip", "netns", "exec", name)

    def spawn(self, *words):
        daemons = self.network.daemons
        daemons.append(Daemon([*self.prefix, *words], self.network.directory / f"daemon-{len(daemons)}.log"))
        return daemons[-1]

    def ip(self, *lines):
        run("ip", "-netns", self.name, "-batch", "-", input="\n".join(lines))

    def take_address(self, address):
        self.address = address
        self.ip(
            "address flush dev eth0",
            f"address add {address}/24 dev eth0 noprefixroute",
            f"route add {SUBNET}.0/24 dev eth0 rto_min 10ms",  # or each lost packet costs 200 ms
        )

    def move(self):
        self.take_address(self.network.new_address())

    def filter(self, *rules):
        """Replace the nftables rules for arriving packets."""
        chain = "\n".join(("type filter hook input priority 0", *rules))
        script = f"flush ruleset\ntable ip test {{\nchain input {{\n{chain}\n}}\n}}\n"
        run(*self.prefix, tool("nft"), "-f", "-", input=script)

    def bytes_sent(self):
        """On the wire, with every header."""
        (link,) = json.loads(run("ip", "-netns", self.name, "-stats", "-json", "link", "show", "eth0"))
        return link["stats64"]["tx"]["bytes"]

    def know(self, **names):
        """Its /etc/hosts."""
        (folder := Path("/etc/netns", self.name)).mkdir(parents=True, exist_ok=True)
        (folder / "hosts").write_text("".join(f"{address} {name}\n" for name, address in names.items()))

    def call(self, function, *arguments):
        """In a thread that has moved to this host, so that polling costs no new process."""

        def there():
            with Path("/run/netns", self.name).open() as namespace:
                assert ctypes.CDLL(None).setns(namespace.fileno(), _CLONE_NEWNET) == 0
            return function(*arguments)

        with ThreadPoolExecutor(1) as thread:
            return thread.submit(there).result()


class Network:
    def __init__(self, directory):
        self.directory, self.daemons = directory, []
        self._switch = f"d4l-{os.urandom(4).hex()}"
        self._namespaces, self._cables, self._addresses = [], [], 0

    def open(self):
        if os.geteuid() != 0:
            pytest.skip("network namespaces need root")
        made = subprocess.run([tool("ip"), "netns", "add", self._switch], capture_output=True, text=True)
        if made.returncode:
            pytest.skip(f"network namespaces are unavailable: {made.stderr.strip()}")
        self._namespaces.append(self._switch)
        run("ip", "-netns", self._switch, "link", "add", "switch", "up", "type", "bridge")

    def new_address(self):
        self._addresses += 1
        return f"{SUBNET}.{self._addresses}"

    def host(self, plugged=True):
        port = f"port{len(self._namespaces)}"
        host = Host(self, f"{self._switch}-{port}")
        run("ip", "netns", "add", host.name)
        self._namespaces.append(host.name)
        host.ip("link set lo up")
        if plugged:
            cable = f"link add {port} up master switch type veth peer name eth0 netns {host.name}"
            run("ip", "-netns", self._switch, *cable.split())
            host.ip("link set eth0 up")
            host.move()
        return host

    def distant_host(self, rate, delay):
        """`rate` is in bytes a second, each way. A round trip between two such hosts takes four times `delay`."""
        if not os.path.exists("/dev/net/tun"):
            pytest.skip("tap devices are unavailable")
        host, switch = self.host(plugged=False), Host(self, self._switch)
        port = host.name.rpartition("-")[2]
        self._cables.append(Cable(host.call(open_tap, "eth0"), switch.call(open_tap, port), rate, delay))
        switch.ip(f"link set {port} up master switch")
        host.address = self.new_address()
        host.ip("link set eth0 up", f"address add {host.address}/24 dev eth0")
        return host

    def host_behind_nat(self):
        """Every such host has the same private address, behind a router of its own that lets nothing in."""
        router, host = self.host(), self.host(plugged=False)
        router.ip(
            f"link add inside up type veth peer name eth0 netns {host.name}",
            "address add 10.0.0.1/24 dev inside",
        )
        run(*router.prefix, "sh", "-c", "echo 1 > /proc/sys/net/ipv4/ip_forward")
        run(*router.prefix, tool("nft"), "-f", "-", input=_NAT)
        host.address, host.router = "10.0.0.2", router
        host.ip("link set eth0 up", "address add 10.0.0.2/24 dev eth0", "route add default via 10.0.0.1")
        return host

    def close(self):
        for daemon in self.daemons:
            daemon.kill()
        for cable in self._cables:
            cable.close()
        for name in self._namespaces:
            subprocess.run(["ip", "netns", "delete", name], check=False)
            shutil.rmtree(Path("/etc/netns", name), ignore_errors=True)


@contextmanager
def open_network(directory):
    network = Network(directory)
    try:
        network.open()
        yield network
    finally:
        network.close()
