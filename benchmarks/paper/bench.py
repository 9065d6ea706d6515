"""What every experiment is given."""

from dataclasses import dataclass
from pathlib import Path

from benchmarks.paper.data import Folder
from benchmarks.paper.runs import Runner
from benchmarks.paper.sizes import Size


@dataclass(frozen=True)
class Bench:
    folder: Folder
    out: Path
    size: Size

    @property
    def runner(self) -> Runner:
        return Runner(self.out / "cache", self.size.realisations)
