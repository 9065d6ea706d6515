"""The peak memory of every process of a command, on Linux."""

import re
import subprocess
import time
from contextlib import suppress
from pathlib import Path


def family(pid: int) -> list[int]:
    """A process and its descendants."""
    children: list[int] = []
    with suppress(OSError):
        for thread in Path(f"/proc/{pid}/task").iterdir():
            children += map(int, (thread / "children").read_text().split())
    return [pid, *(member for child in children for member in family(child))]


def peak_bytes(process: subprocess.Popen[bytes]) -> int:
    """The most that any one of them has held, once the command has ended. Mapped pages count."""
    peak = 0
    while process.poll() is None:
        for pid in family(process.pid):
            with suppress(OSError):
                found = re.search(r"VmHWM:\s+(\d+)", Path(f"/proc/{pid}/status").read_text())
                peak = max(peak, 1024 * int(found[1]) if found else 0)
        time.sleep(0.02)
    return peak
