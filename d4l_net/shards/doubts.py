"""A warning about a job's data or its result."""

from dataclasses import dataclass
from enum import StrEnum


class DoubtKind(StrEnum):
    """As `warning_kinds` in summary.json has them."""

    DATA = "data"  # seen before learning
    FIT = "fit"  # the model fits badly, everywhere or at one site
    ATOMS = "atoms"  # some are unused or repeated
    UNSETTLED = "unsettled"  # more steps or rounds would have changed the model
    MEMBERS = "members"  # the model lacks a site's data


@dataclass(frozen=True)
class Doubt:
    kind: DoubtKind
    text: str  # one line: the site, the cause and the remedy
    agent: int | None = None  # it lapses if this agent does not stay
