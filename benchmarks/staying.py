"""A site that stays: its memory over many small jobs and after a large one, and its CPU while it waits.

    python -m benchmarks.staying [--jobs 50] [--idle 30]

The peer is an agent without --stay that waits for the same coordinator. Linux only: the figures come from /proc.
"""

import argparse
import os
import re
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, suppress
from pathlib import Path

import numpy as np

from d4l_net.runtime.enrolment import invite_site

_PROBLEMS = ("elastic-net", "nnsc", "spca")
_SMALL, _LARGE = (300, 16), (400_000, 64)


def family(pid: int) -> list[int]:
    children = Path(f"/proc/{pid}/task/{pid}/children").read_text().split()
    return [pid, *map(int, children)]


def megabytes(pid: int) -> float:
    """Resident, in that process and its children. Pages that they share count for each."""
    pages = 0
    for member in family(pid):
        with suppress(OSError):
            pages += int(Path(f"/proc/{member}/statm").read_text().split()[1])
    return pages * os.sysconf("SC_PAGE_SIZE") / 1e6


def cpu_seconds(pid: int) -> float:
    """Of that process and its children, those that have ended included."""
    times = [
        Path(f"/proc/{member}/stat").read_text().rpartition(")")[2].split()[11:15] for member in family(pid)
    ]
    return sum(int(ticks) for four in times for ticks in four) / os.sysconf("SC_CLK_TCK")


class Hub:
    def __init__(self, folder: Path, stack: ExitStack) -> None:
        self.folder, self._stack, self._address, self._jobs = folder, stack, "tcp://127.0.0.1:*", 0

    def start(self, name: str, program: str, *flags: object) -> subprocess.Popen[bytes]:
        words = [sys.executable, "-m", "d4l_net.cli", program, "start", *map(str, flags)]
        with (self.folder / f"{name}.log").open("wb") as log:
            process = self._stack.enter_context(subprocess.Popen(words, stderr=log))
        self._stack.callback(process.terminate)
        return process

    def await_log(self, name: str, pattern: str) -> re.Match[str]:
        deadline = time.monotonic() + 120
        while not (match := re.search(pattern, text := (self.folder / f"{name}.log").read_text())):
            if time.monotonic() > deadline:
                sys.exit(f"{name} never said {pattern!r}:\n{text}")
            time.sleep(0.02)
        return match

    def job(self, problem: str) -> subprocess.Popen[bytes]:
        self._jobs += 1
        place = (
            "--bind",
            self._address,
            "--keys",
            self.folder / "keys",
            "--out",
            self.folder / f"job-{self._jobs}",
        )
        flags = ("--agents", 1, "--atoms", 8, "--steps", 5, "--problem", problem)
        process = self.start("hub", "d4l-coordinator", *place, *flags)
        self._address = self.await_log("hub", r"listening on (\S+) ")[1]
        return process

    def site(self, name: str, *flags: str) -> subprocess.Popen[bytes]:
        place = (
            "--coordinator",
            self._address,
            "--bind",
            "127.0.0.1",
            "--token-file",
            self.folder / f"{name}.token",
        )
        files = ("--data", self.folder / "data.npy", "--state", self.folder / name)
        return self.start(name, "d4l-agent", *place, *files, *flags)

    def serve(self, job: subprocess.Popen[bytes], site: int) -> tuple[float, float]:
        """The site's megabytes at their highest during that job, and once it waits again."""
        peak = 0.0
        while job.poll() is None:
            peak = max(peak, megabytes(site))
            time.sleep(0.05)
        if job.returncode:
            sys.exit((self.folder / "hub.log").read_text())
        self.await_log("site", r"staying for the next job\n.*waiting for the coordinator.*\n\Z")
        return peak, megabytes(site)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--jobs", type=int, default=50)
    parser.add_argument("--idle", type=float, default=30.0, help="seconds")
    options, random = parser.parse_args(), np.random.default_rng(0)
    with tempfile.TemporaryDirectory() as name, ExitStack() as stack:
        folder = Path(name)
        for invited in ("site", "peer"):
            invite_site(invited, folder / "keys", folder / f"{invited}.token")
        np.save(folder / "data.npy", random.random(_SMALL, np.float32))
        hub = Hub(folder, stack)
        first = hub.job(_PROBLEMS[0])
        site = hub.site("site", "--stay").pid
        waiting = [hub.serve(first, site)[1]]
        waiting += [hub.serve(hub.job(_PROBLEMS[n % 3]), site)[1] for n in range(1, options.jobs)]
        print(
            f"waiting after job 1: {waiting[0]:.1f} MB; after job {len(waiting)}: {waiting[-1]:.1f} MB "
            f"({waiting[-1] / waiting[0]:.3f}x); at most {max(waiting):.1f} MB"
        )
        np.save(folder / "data.npy", random.random(_LARGE, np.float32))
        peak, after = hub.serve(hub.job(_PROBLEMS[0]), site)
        print(f"a job of {_LARGE[0]:,} x {_LARGE[1]}: {peak:.0f} MB during it, {after:.1f} MB after")
        peer = hub.site("peer").pid
        hub.await_log("peer", "waiting for the coordinator")
        before = [cpu_seconds(pid) for pid in (site, peer)]
        time.sleep(options.idle)
        for label, pid, spent in zip(("--stay", "without"), (site, peer), before, strict=True):
            share = (cpu_seconds(pid) - spent) / options.idle
            print(f"idle, {label}: {100 * share:.2f}% of a core, {megabytes(pid):.1f} MB")


if __name__ == "__main__":
    main()
