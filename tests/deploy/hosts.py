"""Hosts with their own addresses: network namespaces on a bridge that leads nowhere else."""

import ctypes
import os
import shutil
import subprocess
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import pytest

from tests.support import ENVIRONMENT, PATIENCE, Daemon

SUBNET = "192.168.77"
_CLONE_NEWNET = 0x40000000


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
    def __init__(self, network, name, address):
        self.network, self.name, self.address = network, name, address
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
        self._namespaces, self._addresses = [], 0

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
        host = Host(self, f"{self._switch}-{port}", None)
        run("ip", "netns", "add", host.name)
        self._namespaces.append(host.name)
        host.ip("link set lo up")
        if plugged:
            cable = f"link add {port} up master switch type veth peer name eth0 netns {host.name}"
            run("ip", "-netns", self._switch, *cable.split())
            host.ip("link set eth0 up")
            host.move()
        return host

    def close(self):
        for daemon in self.daemons:
            daemon.kill()
        for name in self._namespaces:
            subprocess.run(["ip", "netns", "delete", name], check=False)


@contextmanager
def open_network(directory):
    network = Network(directory)
    try:
        network.open()
        yield network
    finally:
        network.close()
