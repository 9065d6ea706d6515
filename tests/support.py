"""Data, simulations and real processes for tests."""

import json
import os
import re
import subprocess
import sys
import time
from dataclasses import replace
from pathlib import Path

import numpy as np

from d4l_net.data.schedules.files import load_topology
from d4l_net.data.table import Table
from d4l_net.job import Job
from d4l_net.methods.catalog import check_job
from d4l_net.runtime.checks import make_shard, reading_precision
from d4l_net.runtime.simulator import Simulation
from d4l_net.transport.addresses import parse_endpoint
from d4l_net.transport.identities import read_token
from d4l_net.transport.uplink import command

ROOT = Path(__file__).resolve().parents[1]
BIN = Path(sys.executable).parent
ENVIRONMENT = {name: value for name, value in os.environ.items() if not name.startswith("D4L_")} | {
    "OPENBLAS_NUM_THREADS": "1",
    "PATH": f"{BIN}{os.pathsep}{os.environ['PATH']}",
}
PATIENCE = 120  # only a failing test waits this long


def planted(samples=600, features=16, atoms=8, nonzeros=2, noise=0.02, seed=0):
    """Samples made of a few atoms each, and those atoms."""
    random = np.random.default_rng(seed)
    dictionary = random.standard_normal((atoms, features))
    dictionary /= np.linalg.norm(dictionary, axis=1, keepdims=True)
    used = random.random((samples, atoms)).argsort(axis=1) < nonzeros
    codes = used * random.choice([-1, 1], used.shape) * random.uniform(0.5, 1.5, used.shape)
    return codes @ dictionary + noise * random.standard_normal((samples, features)), dictionary


def simulation(parts, kind=Simulation, labels=None, topology=None, arguments=None, **options):
    """A job over these arrays, one an agent, ready to `run`."""
    topology = topology if hasattr(topology, "build") else load_topology(str(topology or "exponential"))
    job = replace(Job(agents=len(parts), topology=topology.name), **options)
    check_job(job)
    tables = [
        Table(np.array(part, dtype=reading_precision(job)), labels=None if labels is None else labels[agent])
        for agent, part in enumerate(parts)
    ]
    return kind(job, topology, [make_shard(table, job) for table in tables], **(arguments or {}))


def simulate(parts, **options):
    """The finished simulation: see `.journal.summary`, `.journal.model` and `.sites`."""
    return simulation(parts, **options).run()


def cli(*words, status=0, **settings):
    """Run one of the three programs to its end. `status=None` asks for any failure, in one clean line."""
    settings.setdefault("env", ENVIRONMENT)
    done = subprocess.run(list(map(str, words)), capture_output=True, text=True, timeout=PATIENCE, **settings)
    assert "Traceback" not in done.stderr, done.stderr
    if status is None:
        assert done.returncode != 0, done.stdout
        assert done.stderr.strip().splitlines()[-1].startswith("Error: "), done.stderr
    else:
        assert done.returncode == status, done.stderr
    return done


def until(condition, what="the condition"):
    """Poll until `condition` gives something true, and return that."""
    deadline = time.monotonic() + PATIENCE
    while not (value := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.02)
    return value


class Daemon:
    """A process whose output goes to a file."""

    def __init__(self, words, log_path):
        self.log_path = log_path
        with log_path.open("wb") as log:
            self.process = subprocess.Popen(list(map(str, words)), stdout=log, stderr=log, env=ENVIRONMENT)

    @property
    def log(self):
        return self.log_path.read_text()

    def says(self, pattern):
        def found():
            ended = self.process.poll() is not None
            match = re.search(pattern, self.log)
            assert match or not ended, f"it ended without saying {pattern!r}:\n{self.log}"
            return match

        return until(found, f"{pattern!r} in {self.log_path}")

    def ends(self, status=0):
        code = self.process.wait(PATIENCE)
        assert "Traceback" not in self.log, self.log
        assert code == status, self.log
        return self.log

    def kill(self):
        self.process.kill()
        self.process.wait()


class Cluster:
    """A coordinator and agents as real processes on loopback. Use it through the `cluster` fixture."""

    def __init__(self, directory):
        self.directory, self.out = directory, directory / "out"
        self.address = "tcp://127.0.0.1:*"
        self.daemons = []

    def spawn(self, *words):
        self.daemons.append(Daemon(words, self.directory / f"daemon-{len(self.daemons)}.log"))
        return self.daemons[-1]

    def coordinator(self, *flags):
        """The first picks a free port; a later one takes the same."""
        daemon = self.spawn("d4l-coordinator", "start", "--bind", self.address, "--out", self.out, *flags)
        self.address = daemon.says(r"listening on (tcp://[\d.:]+) ")[1]
        return daemon

    def state(self, agent):
        return self.directory / f"state-{agent}"

    def agent(self, agent, samples=None, *flags):
        """Without `samples`, the shard that this agent had before."""
        data = self.directory / f"shard-{agent}.npy"
        if samples is not None:
            np.save(data, samples)
        place = (
            "--coordinator",
            self.address,
            "--token-file",
            self.out / "agent.token",
            "--bind",
            "127.0.0.1",
        )
        return self.spawn(
            "d4l-agent", "start", *place, "--data", data, "--state", self.state(agent), "--id", agent, *flags
        )

    def agents(self, parts, *flags):
        return [self.agent(agent, part, *flags) for agent, part in enumerate(parts)]

    def control(self, name="status", insecure=False):
        return command(parse_endpoint(self.address, ""), read_token(self.out / "admin.token"), name, insecure)

    def status_when(self, condition, insecure=False):
        return until(lambda: condition(status := self.control(insecure=insecure)) and status, "a status")

    @property
    def summary(self):
        return json.loads((self.out / "summary.json").read_text())

    def close(self):
        for daemon in self.daemons:
            daemon.kill()
