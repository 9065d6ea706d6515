"""Make a base image from Debian's packages and the project's wheels, for a build that reaches no registry.

`make base-image` runs this. It needs mmdebstrap and pip, and does nothing if the image is up to date.
"""

import argparse
import hashlib
import platform
import re
import shutil
import subprocess
import sys
import tarfile
import tempfile
import tomllib
from pathlib import Path

PYPROJECT = Path(__file__).resolve().parents[1] / "pyproject.toml"
SUITE, PYTHON, GLIBC_MINOR = "bookworm", "3.11", 36  # Debian 12, and what it has
_PACKAGES = ("python3", "python3-pip", "libstdc++6")  # wheels count on the system for the last
_LABEL = "d4l.contents"
_ENVIRONMENT = "PATH=/usr/local/bin:/usr/sbin:/usr/bin PIP_NO_INDEX=1 PIP_FIND_LINKS=/wheels"
_UNWANTED = ("doc", "info", "locale", "man")  # under /usr/share


def requirements(pyproject: Path, extras: list[str]) -> list[str]:
    """What it takes to build the project and to install it with these extras."""
    settings = tomllib.loads(pyproject.read_text(encoding="utf-8"))
    project = settings["project"]
    offered = project["optional-dependencies"]

    def of_extra(name: str) -> set[str]:
        if name not in offered:
            sys.exit(f"EXTRAS names '{name}', which pyproject.toml lacks; use some of {','.join(offered)}")
        found = set()
        for requirement in offered[name]:
            if own := re.match(rf"{project['name']}\[(.*?)\]", requirement):
                found.update(*(of_extra(inner.strip()) for inner in own[1].split(",")))
            else:
                found.add(requirement)
        return found

    needed = {*settings["build-system"]["requires"], *project["dependencies"]}
    return sorted(needed.union(*map(of_extra, extras)))


def contents(wheels: list[str], packages: list[str]) -> set[str]:
    """A short digest for each thing that the image is made from, this script included."""
    parts = [*wheels, *packages, Path(__file__).read_text(encoding="utf-8")]
    return {hashlib.sha256(part.encode()).hexdigest()[:8] for part in parts}


def _contents_of(image: str) -> set[str]:
    words = ["docker", "image", "inspect", "--format", f'{{{{index .Config.Labels "{_LABEL}"}}}}', image]
    return set(subprocess.run(words, capture_output=True, text=True).stdout.strip().split(","))


def _run(words: list[str], remedy: str) -> None:
    if subprocess.run(words).returncode:
        sys.exit(f"{Path(words[0]).name} failed; {remedy}")


def _download(wheels: list[str], folder: Path) -> None:
    """For the image's Python and C library, whatever this machine has."""
    systems = ["manylinux2014", *(f"manylinux_2_{minor}" for minor in range(GLIBC_MINOR, 4, -1))]
    target = [f"--platform={system}_{platform.machine()}" for system in systems]
    target += [f"--python-version={PYTHON}", "--only-binary=:all:"]
    _run(
        [sys.executable, "-m", "pip", "download", "--quiet", f"--dest={folder}", *target, *wheels],
        remedy="check that pip is installed, and reaches an index or a folder of wheels",
    )


def _bootstrap(packages: list[str], mirror: str, archive: Path) -> None:
    options = ["--quiet", "--variant=essential", f"--include={','.join(packages)}"]
    options += [f"--dpkgopt=path-exclude=/usr/share/{name}/*" for name in _UNWANTED]
    options += ["--dpkgopt=path-include=/usr/share/doc/*/copyright"]
    _run(
        ["mmdebstrap", *options, SUITE, str(archive), *([mirror] if mirror else [])],
        remedy="check that Debian's packages can be reached, or set MIRROR to your mirror's URL",
    )


def _for_everyone(entry: tarfile.TarInfo) -> tarfile.TarInfo:
    entry.uid, entry.gid, entry.mode = 0, 0, 0o755 if entry.isdir() else 0o644
    return entry


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tag", default="d4l-base:local")
    parser.add_argument("--extras", default="", help="extras whose wheels it also holds, as in excel,hdf5")
    parser.add_argument("--mirror", default="", help="the URL of a Debian mirror")
    parser.add_argument("--package", action="append", default=[], help="one more of Debian's packages")
    options = parser.parse_args()
    wheels = requirements(PYPROJECT, re.findall(r"[^\s,]+", options.extras))
    packages = [*_PACKAGES, *options.package]
    if not shutil.which("docker") or subprocess.run(["docker", "info"], capture_output=True).returncode:
        sys.exit("no Docker engine answers; start one, and check that this user may use it")
    wanted = contents(wheels, packages)
    if wanted <= _contents_of(options.tag):
        print(f"{options.tag} is up to date")
        return
    if not shutil.which("mmdebstrap"):
        sys.exit("mmdebstrap is missing; on Debian or Ubuntu: sudo apt install mmdebstrap")
    print(f"making {options.tag}, which takes a minute or two", flush=True)
    with tempfile.TemporaryDirectory() as scratch:
        folder, archive = Path(scratch, "wheels"), Path(scratch, "root.tar")
        _download(wheels, folder)
        _bootstrap(packages, options.mirror, archive)
        with tarfile.open(archive, "a") as root:
            root.add(folder, "./wheels", filter=_for_everyone)
        changes = [f"--change=LABEL {_LABEL}={','.join(sorted(wanted))}", f"--change=ENV {_ENVIRONMENT}"]
        _run(
            ["docker", "import", *changes, str(archive), options.tag], remedy="check the engine's free space"
        )


if __name__ == "__main__":
    main()
