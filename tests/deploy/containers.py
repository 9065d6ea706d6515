"""A stand-in for a container engine: each process gets a host, a root of its own, its mounts and its user.

The image is this environment. Mounts exist only in the process's namespace, so none can be left behind.
"""

import os
import re
import shlex
import subprocess
import sys
import tempfile
from dataclasses import dataclass, field
from pathlib import Path

import pytest
import yaml

from tests.deploy.hosts import Host, tool
from tests.support import BIN, ROOT

DEPLOY = ROOT / "deploy"
_SYSTEM = ("/usr", "/bin", "/sbin", "/lib", "/lib64", "/etc/alternatives", "/etc/ld.so.cache", "/etc/fonts")
_IMAGE = (*_SYSTEM, sys.base_prefix, sys.prefix, ROOT / "d4l_net")
_IMAGE_VARIABLES = {"PATH": f"{BIN}:/usr/bin:/bin", "HOME": "/tmp", "OPENBLAS_NUM_THREADS": "1"} | {
    name: value for name, value in os.environ.items() if name.startswith("OPENBLAS_")
}


@dataclass
class Container:
    host: Host
    user: str
    environment: dict
    mounts: list  # of (source, target, writable)
    names: dict = field(default_factory=dict)  # what the engine's DNS would answer
    capabilities: tuple = ()
    directory: str = "/"
    temporary: tuple = ()  # folders that are empty at each start

    def start(self, *words):
        self._scratch = [(self._new_folder("tmpfs-", 0o1777), at, True) for at in self.temporary]
        return self.execute(*words)

    def _new_folder(self, prefix, mode):
        path = Path(tempfile.mkdtemp(prefix=prefix, dir=self.host.network.directory))
        path.chmod(mode)
        return path

    def _stored_at(self, root, target):
        """A volume hides the root's mount points below it, as /tmp does for a checkout there."""
        for source, at, _ in self.mounts + self._scratch:
            if Path(at) in target.parents:
                return source / target.relative_to(at)
        return root / target.relative_to("/")

    def execute(self, *words):
        """Beside what `start` began."""
        if subprocess.run([tool("unshare"), "--mount", "true"], capture_output=True).returncode:
            pytest.skip("mount namespaces are unavailable")
        root = self._new_folder("root-", 0o755)
        (root / "etc").mkdir()
        (root / "etc/hosts").write_text("".join(f"{at} {name}\n" for name, at in self.names.items()))
        mounts = [(path, path, False) for path in _IMAGE if Path(path).exists()]
        mounts += [(path, path, True) for path in ("/dev/null", "/dev/urandom")] + self.mounts + self._scratch
        table = [f"{root} {root} none bind,ro"]
        for source, target, writable in sorted(mounts, key=lambda mount: str(mount[1])):
            point = self._stored_at(root, Path(target))
            point.parent.mkdir(parents=True, exist_ok=True)
            point.mkdir(exist_ok=True) if Path(source).is_dir() else point.touch()
            table.append(f"{source} {root}{target} none bind,{'rw' if writable else 'ro'}")
        root.with_suffix(".fstab").write_text("\n".join(table) + "\n")
        user, group = self.user.split(":")
        bound = ",".join(["-all", *(f"+{name.lower()}" for name in self.capabilities)])
        variables = [f"{name}={value}" for name, value in (_IMAGE_VARIABLES | self.environment).items()]
        inside = [
            *(tool("chroot"), root, tool("setpriv"), "--reuid", user, "--regid", group, "--clear-groups"),
            *("--no-new-privs", "--bounding-set", bound, "env", "-i", "-C", self.directory),
        ]
        script = f'mount --all --fstab {shlex.quote(str(root))}.fstab && exec "$@"'
        return self.host.spawn("unshare", "--mount", "sh", "-c", script, "sh", *inside, *variables, *words)


def folder(path, mode=0o755, owner=(0, 0)):
    """A missing one is made, for root unless told otherwise, as an engine does."""
    if not path.exists():
        path.mkdir(parents=True)
        os.chown(path, *owner)
        path.chmod(mode)
    return path


def compose_services(variables):
    def substitute(match):
        return variables.get(match[1]) or match[2]

    text = re.sub(r"\$\{(\w+):-([^}]*)\}", substitute, (ROOT / "docker-compose.yml").read_text())
    return yaml.safe_load(text)["services"]


class Compose:
    """Runs docker-compose.yml from the project folder of a user who is not root."""

    OWNER = (1234, 1234)

    def __init__(self, network):
        self._network, self._volumes = network, network.directory / "volumes"
        self.project = folder(network.directory / "project", owner=self.OWNER)
        self.containers, self._names = {}, {}

    def create(self, **variables):
        """Like `up`, this keeps named volumes, and the anonymous ones of replicas that exist."""
        self.services = compose_services(variables)
        for name, service in self.services.items():
            assert service["read_only"] and service["cap_drop"] == ["ALL"], "or this stand-in is too strict"
            environment = {
                key: variables[key] if value is None and key in variables else value
                for key, value in service["environment"].items()
            }
            for replica in range(service.get("deploy", {}).get("replicas", 1)):
                label, old = f"{name}-{replica}", self.containers.get((name, replica))
                host = old.host if old else self._network.host(service.get("network_mode") != "none")
                if host.address:
                    self._names[name] = host.address
                self.containers[name, replica] = Container(
                    host,
                    service["user"],
                    {key: value for key, value in environment.items() if value is not None},
                    [self._mount(text, label) for text in service["volumes"]],
                    self._names,
                    service.get("cap_add", ()),
                    service.get("working_dir", "/"),
                    service["tmpfs"],
                )

    def _mount(self, text, label):
        source, *rest = text.split(":")
        if not rest:  # an anonymous volume takes the mode of the image's folder
            mode = re.search(rf"mkdir -m (\d+) {source}\b", (DEPLOY / "Dockerfile").read_text())[1]
            return folder(self._volumes / f"{label}-anonymous", int(mode, 8)), source, True
        path = self.project / source if source.startswith((".", "/")) else self._volumes / source
        return folder(path), rest[0], rest[1:] != ["ro"]

    def start(self, name, replica=0):
        return self.containers[name, replica].start(*self.services[name]["command"])

    def prepare(self, status=0, **variables):
        self.create(**variables)
        return self.start("prepare").ends(status)

    def start_agents(self):
        return [
            self.start("agent", replica) for replica in range(self.services["agent"]["deploy"]["replicas"])
        ]

    def check_health(self, name, replica=0):
        kind, *words = self.services[name]["healthcheck"]["test"]
        return self.containers[name, replica].execute(*(["sh", "-c"] if kind == "CMD-SHELL" else []), *words)

    def down(self):
        """The next replicas get new anonymous volumes."""
        for volume in self._volumes.glob("*-anonymous"):
            volume.rename(volume.with_suffix(f".{os.urandom(4).hex()}"))
