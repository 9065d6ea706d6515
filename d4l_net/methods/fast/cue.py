"""What `fast`'s pacer tells the agents about a step."""

import math
from dataclasses import asdict, dataclass
from enum import IntEnum

from d4l_net.methods.pacing import Cue


class Move(IntEnum):
    """How `fast` tries to leave a local minimum."""

    NONE = 0
    TRY = 1  # remember the dictionary, and restart its least needed atom
    UNDO = 2  # go back to the remembered one


@dataclass(frozen=True)
class Pace:
    streak: int = 0  # steps since the objective last rose
    fraction: float = 1.0  # the share of each shard that takes part
    move: Move = Move.NONE
    trial: int = 0  # seeds a trial, so that a disturbed job tries what an undisturbed one would
    atom_l1: float | None = None  # λ_D, where it is steered
    entries: int | None = None  # the most nonzero entries that the dictionary may keep

    @classmethod
    def of(cls, cue: Cue) -> "Pace":
        """A ValueError for a cue that no pacer gives."""
        pace = cls(
            streak=int(cue.get("streak", 0)),
            fraction=cue.get("fraction", 1.0),
            move=Move(int(cue.get("move", 0))),
            trial=int(cue.get("trial", 0)),
            atom_l1=cue.get("atom_l1"),
            entries=int(cue["entries"]) if "entries" in cue else None,
        )
        amounts = (pace.streak, pace.atom_l1 or 0, pace.entries or 0)
        if not (0 < pace.fraction <= 1 and all(0 <= amount < math.inf for amount in amounts)):
            raise ValueError("not a pace")
        return pace

    def as_cue(self) -> dict[str, float]:
        return {name: float(value) for name, value in asdict(self).items() if value is not None}
