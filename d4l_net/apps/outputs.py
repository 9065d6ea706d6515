"""The guard for files that an application adds to a run directory."""

import os
from collections.abc import Iterable
from pathlib import Path

from d4l_net.errors import D4LError


def refuse_existing(out: Path, names: Iterable[str]) -> None:
    for name in names:
        if os.path.lexists(out / name):
            raise D4LError(f"{out} already holds {name}, which is never overwritten; choose another --out")
