"""How much memory this process may still take, and refusing a request before the system kills it for one."""

import math
import os
import re
from contextlib import suppress
from pathlib import Path

from d4l_net.data.cgroups import memory_left
from d4l_net.errors import D4LError, ErrorKind

MEMORY_VARIABLE = "D4L_MEMORY"
_SIZE = re.compile(r"\s*(\d+\.?\d*|\.\d+)\s*([kmgt]?)(i?)b?\s*", re.IGNORECASE)
_SLACK = 5_000_000  # on a figure that is advised, as no two starts take quite the same
_limit: int | None = None


def parse_size(text: str) -> int:
    found = _SIZE.fullmatch(text)
    if not found or not (found[2] or float(found[1]) >= 1e6) or len(found[1]) > 18:
        raise D4LError(f"--memory is '{text}'; give a size with its unit, such as 300MB or 2GB")
    return int(float(found[1]) * (1024 if found[3] else 1000) ** " kmgt".index(found[2].lower() or " "))


def size_text(count: int) -> str:
    return f"{count / 1e9:,.1f} GB" if count >= 1e9 else f"{count / 1e6:,.1f} MB"


def limit_memory(limit: int | None) -> None:
    """The most that this whole process is to keep resident."""
    global _limit
    _limit = limit


def memory_limit() -> int | None:
    return _limit


def available_memory() -> int | None:
    """The bytes that this process can hope for, or None where neither the system nor --memory tells."""
    limits = [_figure("/proc/meminfo", "MemAvailable"), memory_left(), _left_of_limit()]
    with suppress(AttributeError, OSError, ValueError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    return min((limit for limit in limits if limit is not None), default=None)


def require_memory(needed: int, what: str, remedy: str) -> None:
    if _limit is not None and (total := resident() + needed) > _limit:
        raise _over_limit(f"{what} would need", total, remedy)
    available = available_memory()
    if available is not None and needed > available:
        raise D4LError(
            f"{what} would need {size_text(needed)} of memory, and {size_text(available)} is available; {remedy}",
            ErrorKind.MEMORY,
        )


def require_limit_kept(what: str, remedy: str) -> None:
    """For a library that takes what it likes: the limit must not be broken without a word."""
    if _limit is not None and (peak := _figure("/proc/self/status", "VmHWM") or 0) > _limit:
        raise _over_limit(f"{what} took", peak, remedy)


def resident() -> int:
    if (now := _figure("/proc/self/status", "VmRSS")) is not None:
        return now
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss  # in bytes on macOS, which has no /proc


def _over_limit(what: str, total: int, remedy: str) -> D4LError:
    assert _limit is not None
    advised = 10 * math.ceil((total + _SLACK) / 1e7)
    return D4LError(
        f"{what} {size_text(total)} of memory, and --memory is {size_text(_limit)}; "
        f"give --memory {advised}MB or more, or {remedy}",
        ErrorKind.MEMORY,
    )


def _left_of_limit() -> int | None:
    return None if _limit is None else max(0, _limit - resident())


def _figure(file: str, name: str) -> int | None:
    with suppress(OSError):
        if found := re.search(rf"^{name}:\s*(\d+) kB", Path(file).read_text(errors="replace"), re.MULTILINE):
            return int(found[1]) * 1024
    return None
