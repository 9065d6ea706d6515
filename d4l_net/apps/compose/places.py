"""Where things are inside the containers, and what the user calls them outside."""

import re
from dataclasses import dataclass
from pathlib import Path

from d4l_net.errors import D4LError


@dataclass(frozen=True)
class Mounts:
    """Where the Compose file mounts things. Without SHARDS, `shards` shows the volume `demo`."""

    project: Path = Path("/project")
    out: Path = Path("/out")
    shards: Path = Path("/shards")
    demo: Path = Path("/demo")
    token: Path = Path("/token")

    @property
    def done_mark(self) -> Path:
        """While it exists, deploy/bin/unless-done lets no daemon run."""
        return self.token / "done"

    @property
    def is_finished(self) -> bool:
        """The coordinator writes the report last, once the agents have written their codes and left."""
        return all((self.out / name).exists() for name in ("model.npz", "summary.json", "report.html"))


@dataclass(frozen=True)
class Variables:
    """As the user wrote them, for messages."""

    out: str
    shards: str | None
    run_as: str
    policy: Path | None = None

    @property
    def ids(self) -> tuple[int, int]:
        match = re.fullmatch(r"([0-9]{1,9}):([0-9]{1,9})", self.run_as)
        if match is None:
            raise D4LError(f"RUN_AS '{self.run_as}' is not two numbers; write RUN_AS=$(id -u):$(id -g)")
        return int(match[1]), int(match[2])
