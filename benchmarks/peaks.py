"""The peak memory of every process of a command, on Linux."""

import re
import subprocess
import time
from contextlib import suppress
from itertools import count
from pathlib import Path


def family(pid: int) -> list[int]:
    """A process and its descendants."""
    parents = {}
    for entry in Path("/proc").iterdir():
        with suppress(OSError, ValueError, IndexError):
            parents[int(entry.name)] = int((entry / "stat").read_bytes().rpartition(b")")[2].split()[1])
    members = [pid]
    for member in members:
        members += [child for child, parent in parents.items() if parent == member]
    return members


def peak_bytes(process: subprocess.Popen[bytes]) -> dict[int, int]:
    """The most that each of them has held, by its id, once the command has ended. Mapped pages count."""
    peaks: dict[int, int] = {}
    for turn in count():
        if turn % 10 == 0:
            members = family(process.pid)
        for pid in members:
            with suppress(OSError):
                if found := re.search(r"VmHWM:\s+(\d+)", Path(f"/proc/{pid}/status").read_text()):
                    peaks[pid] = 1024 * int(found[1])
        if process.poll() is not None:
            break
        time.sleep(0.03)
    return peaks
