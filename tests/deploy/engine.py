"""A real Docker engine. Every container is on an internal network that its test made, or on none."""

import fcntl
import json
import os
import shutil
import subprocess
import sys
import tempfile
import zlib
from contextlib import contextmanager
from functools import cache
from pathlib import Path

import pytest

from tests.deploy.hosts import run, tool
from tests.support import ENVIRONMENT, PATIENCE, ROOT, Daemon, until

DEPLOY = ROOT / "deploy"
#: The clone belongs to someone who is neither root nor the daemons' user, where the tests can arrange that.
OWNER = (1234, 1234) if os.geteuid() == 0 else (os.geteuid(), os.getegid())
_BUILD_PATIENCE = 1200
_JOB_PATIENCE = 4 * PATIENCE  # one command may start a dozen containers and run a whole job
_COMPOSE_VARIABLES = (
    "AGENTS",
    "METHOD",
    "SHARDS",
    "JOB",
    "OUT",
    "RUN_AS",
    "EXTRAS",
    "COMPOSE_FILE",
    "COMPOSE_PROFILES",
)


def docker(*words, **settings):
    return run("docker", *words, **settings).strip()


def inspect(container):
    return json.loads(docker("inspect", container))[0]


@cache
def _works(*words):
    return bool(shutil.which(words[0])) and not subprocess.run(words, capture_output=True).returncode


def require_engine():
    if not _works("docker", "info"):
        pytest.skip("no Docker engine answers")


def compose_program(version=None):
    """The newest that is installed, unless version 1 is asked for."""
    if version != 1 and _works("docker", "compose", "version"):
        return ["docker", "compose"]
    program = tool("docker-compose")
    if version == 1 and not run(program, "version", "--short").startswith("1."):
        pytest.skip("docker-compose is not version 1")
    return [program]


@contextmanager
def one_builder(tag):
    """Of several test processes one builds, and the others then find its work in the engine's cache."""
    with Path(tempfile.gettempdir(), f"{tag}-{os.geteuid()}.lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        yield


def make_base(tag, *options):
    """Made again whenever pyproject.toml asks for something that it lacks."""
    tool("mmdebstrap")
    with one_builder(tag):
        run(sys.executable, DEPLOY / "base_image.py", "--tag", tag, *options, timeout=_BUILD_PATIENCE)
    return tag


class Compose:
    """The Compose project in a user's folder."""

    def __init__(self, folder, image=None, version=None):
        self.folder, self.out, self.name = folder, folder / "out", f"d4ltest{os.urandom(4).hex()}"
        self._program = compose_program(version)
        self.variables = {"D4L_IMAGE": image or f"d4l-net:{self.name}"}
        self._terminals = []
        folder.mkdir()
        os.chown(folder, *OWNER)

    def _words(self, words, variables):
        settings = [f"{name}={value}" for name, value in (self.variables | variables).items()]
        unset = [f"-u{name}" for name in _COMPOSE_VARIABLES]
        return ["env", "-C", self.folder, *unset, *settings, *self._program, "-p", self.name, *words]

    def __call__(self, *words, status=0, timeout=_JOB_PATIENCE, **variables):
        """Everything that the command printed. `status=None` accepts any."""
        done = subprocess.run(
            self._words(words, variables),
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            env=ENVIRONMENT,
            timeout=timeout,
        )
        assert status in (None, done.returncode) and "Traceback" not in done.stdout, done.stdout
        return done.stdout

    def in_terminal(self, *words):
        log = self.folder.with_name(f"terminal-{len(self._terminals)}.log")
        self._terminals.append(Daemon(self._words(words, {}), log))
        return self._terminals[-1]

    def containers(self, service):
        labels = (f"project={self.name}", f"service={service}", "oneoff=False")
        return docker(
            "ps", "-aq", *(f"--filter=label=com.docker.compose.{label}" for label in labels)
        ).split()

    def exit_statuses(self, *services):
        """Once they have all ended for good."""
        containers = [container for service in services for container in self.containers(service)]
        until(lambda: all(inspect(each)["State"]["Status"] == "exited" for each in containers), "their exits")
        return [inspect(container)["State"]["ExitCode"] for container in containers]

    @property
    def steps(self):
        """As of the last whole row of the metrics."""
        metrics = self.out / "metrics.jsonl"
        rows = metrics.read_text().split("\n")[:-1] if metrics.exists() else []
        return json.loads(rows[-1])["step"] if rows else 0

    def await_steps(self, count):
        until(lambda: self.steps >= count, f"{count} steps")

    @property
    def summary(self):
        return json.loads((self.out / "summary.json").read_text())

    def close(self):
        for terminal in self._terminals:
            terminal.kill()
        self("down", "--volumes", "--remove-orphans", "--timeout", "0")


class Clone(Compose):
    def __init__(self, folder, base, image=None, version=None):
        super().__init__(folder, image, version)
        self.variables["BASE"] = base
        for name in ("docker-compose.yml", ".dockerignore", "pyproject.toml"):
            shutil.copy(ROOT / name, folder)
        for name in ("deploy", "d4l_net"):
            shutil.copytree(ROOT / name, folder / name, ignore=shutil.ignore_patterns("__pycache__"))
        if "BASE" not in os.environ:  # the local base needs no network, and so it gets none
            override = "services: {prepare: {build: {context: ., network: none}}}\n"
            (folder / "docker-compose.override.yml").write_text(override)


def build_image(folder, base):
    """One tag for each checkout, so that runs share its layers and leave no heap of images."""
    image = f"d4l-net:test-{zlib.crc32(bytes(ROOT)):08x}"
    with one_builder(image):
        Clone(folder, base, image)("build", timeout=_BUILD_PATIENCE)
    return image


class Containers:
    """Single containers on a network of their own."""

    def __init__(self):
        self.network = f"d4ltest{os.urandom(4).hex()}"
        self._started, self._volumes = [], []
        docker("network", "create", "--internal", self.network)

    def start(self, *words, beside=None):
        """`beside` is a container whose network it shares, as in a pod."""
        confined = (
            [f"--network=container:{beside}"] if beside else [f"--network={self.network}", "--dns=127.0.0.1"]
        )
        self._started.append(docker("create", "--pull=never", *confined, *words))
        return docker("start", self._started[-1])

    def volume(self):
        self._volumes.append(docker("volume", "create", f"{self.network}-{len(self._volumes)}"))
        return self._volumes[-1]

    def close(self):
        if self._started:
            docker("rm", "--force", "--volumes", *self._started)
        if self._volumes:
            docker("volume", "rm", *self._volumes)
        docker("network", "rm", self.network)


def log_of(container):
    done = subprocess.run(["docker", "logs", container], capture_output=True, text=True, check=True)
    return done.stdout + done.stderr


def await_log(container, words):
    def found():
        running, log = inspect(container)["State"]["Running"], log_of(container)
        assert words in log or running, log
        return words in log

    until(found, repr(words))
