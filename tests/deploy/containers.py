"""A stand-in for a container engine: each process gets a host, a root of its own, its mounts and its user.

The image is this environment. Mounts exist only in the process's namespace, so none can be left behind.
"""

import os
import shlex
import subprocess
import sys
import tempfile
from dataclasses import dataclass, field
from pathlib import Path

import pytest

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
