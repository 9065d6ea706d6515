"""The limits that Linux's control groups, version 1 or 2, put on this process, as containers and systemd do."""

import re
from contextlib import suppress
from pathlib import Path

_PROCESS = Path("/proc/self")


def cpu_quota() -> float | None:
    """The cores' worth of time that this process may use, or None without a quota."""
    quotas = []
    for group in _groups("cpu"):
        words = _words(group / "cpu.max") or (
            _words(group / "cpu.cfs_quota_us") + _words(group / "cpu.cfs_period_us")
        )
        with suppress(ValueError):  # no such files, or "max"
            quota, period = map(int, words)
            if quota > 0:
                quotas.append(quota / period)
    return min(quotas, default=None)


def memory_left() -> int | None:
    """The bytes until the nearest limit, or None without one. Cached files give way, so they count as free."""
    margins = []
    for group in _groups("memory"):
        with suppress(ValueError):  # no such file, or "max"
            (limit,) = map(int, _words(group / "memory.max") or _words(group / "memory.limit_in_bytes"))
            words = _words(group / "memory.stat")
            usage = dict(zip(words[::2], map(int, words[1::2]), strict=True))
            held = ("total_rss", "total_shmem") if "total_rss" in usage else ("anon", "shmem")
            margins.append(max(0, limit - sum(usage.get(name, 0) for name in held)))
    return min(margins, default=None)


def _groups(controller: str) -> list[Path]:
    """The folders of this process's group and of every visible group around it: each one's limit holds."""
    paths: dict[str, Path] = {}  # version 2 has one hierarchy, whose list of controllers is empty
    for line in _text(_PROCESS / "cgroup").splitlines():
        _, controllers, path = line.split(":", 2)
        paths |= dict.fromkeys(controllers.split(","), Path(path))
    is_version_1 = controller in paths
    own = paths.get(controller if is_version_1 else "")
    if own is None:
        return []
    groups = []
    mounts = re.findall(
        r"(?m)^\S+ \S+ \S+ (\S+) (\S+) .* - (cgroup2?) \S* (\S+)$", _text(_PROCESS / "mountinfo")
    )
    for root, point, kind, options in mounts:
        if controller in options.split(",") if is_version_1 else kind == "cgroup2":
            shown = Path(_unescaped(root))  # a container's mount may show only its own part of the hierarchy
            if own.is_relative_to(shown) and ".." not in own.parts:
                inner = own.relative_to(shown)
                groups += [Path(_unescaped(point), part) for part in (inner, *inner.parents)]
    return groups


def _unescaped(field: str) -> str:
    return re.sub(r"\\([0-7]{3})", lambda match: chr(int(match[1], 8)), field)


def _words(path: Path) -> list[str]:
    return _text(path).split()


def _text(path: Path) -> str:
    try:
        return path.read_text(errors="surrogateescape")
    except OSError:
        return ""
