"""Refusing a request that cannot fit, before the system kills the process for it."""

import os
import re
from contextlib import suppress
from pathlib import Path

from d4l_net.data.cgroups import memory_left
from d4l_net.errors import D4LError, ErrorKind


def available_memory() -> int | None:
    """The bytes that this process can hope for, or None where the system does not tell."""
    limits = []
    with suppress(AttributeError, OSError, ValueError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with suppress(OSError):
        if free := re.search(r"MemAvailable:\s*(\d+) kB", Path("/proc/meminfo").read_text()):
            limits.append(int(free[1]) * 1024)
    if (left := memory_left()) is not None:
        limits.append(left)
    return min(limits, default=None)


def require_memory(needed: int, what: str, remedy: str) -> None:
    available = available_memory()
    if available is not None and needed > available:
        raise D4LError(
            f"{what} would need {_size(needed)} of memory, and {_size(available)} is available; {remedy}",
            ErrorKind.MEMORY,
        )


def _size(count: int) -> str:
    return f"{count / 1e9:,.1f} GB" if count >= 1e9 else f"{count / 1e6:,.1f} MB"
