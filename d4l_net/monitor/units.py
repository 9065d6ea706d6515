"""Figures as people read them, the same in the terminal and in the report."""

from collections.abc import Mapping

MISSING = "-"


def figure(value: float | None, digits: int = 6) -> str:
    return MISSING if value is None else f"{value:.{digits}g}"


def spending(privacy: Mapping[str, float]) -> str:
    """Of a summary's `privacy`."""
    return f"ε {figure(privacy['epsilon'], 3)}, δ {figure(privacy['delta'], 3)}"


def size(count: float) -> str:
    """Bytes, in powers of 1,000."""
    for unit in ("B", "kB", "MB", "GB"):
        if count < 999.5:
            return f"{count:.3g} {unit}"
        count /= 1000
    return f"{count:,.2f} TB"


def duration(seconds: float) -> str:
    if seconds < 0.9995:
        return f"{1000 * seconds:.{1 if seconds < 0.00995 else 0}f} ms"
    if seconds < 120:
        return f"{seconds:.1f} s"
    return f"{seconds / 60:.0f} min" if seconds < 7200 else f"{seconds / 3600:.1f} h"


def plural(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
