"""Agents that are named after their files."""

import os
from collections.abc import Sequence
from pathlib import Path

from d4l_net.errors import D4LError, printable
from d4l_net.protocol.coordinator.membership import LONGEST_NAME


def site_name(path: Path) -> str:
    return Path(path.name.removesuffix(".gz")).stem or path.resolve().name


def site_names(paths: Sequence[Path]) -> list[str]:
    """The files' names without their endings; where those repeat, as much of the path as tells them apart."""
    whole = [Path(os.path.abspath(path)) for path in paths]
    for names in (
        [site_name(path) for path in whole],
        [path.parent.name for path in whole],
        [str(path.relative_to(os.path.commonpath(whole))) for path in whole],
    ):
        if len(set(names)) == len(names):
            return [printable(name)[-LONGEST_NAME:] for name in names]
    repeated = next(path for path, full in zip(paths, whole, strict=True) if whole.count(full) > 1)
    raise D4LError(f"{repeated} is given twice, so its samples would count twice; give each file once")
