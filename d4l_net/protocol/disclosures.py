"""What each field that an agent sends may show, in each mode. `Gate` enforces it, and docs/security.md explains it."""

from enum import StrEnum
from functools import cache
from typing import NamedTuple

from d4l_net.job import Job
from d4l_net.protocol.messages import (
    CodedShare,
    Copy,
    Evaluation,
    Hello,
    Leave,
    Marker,
    Pulse,
    Ready,
    Report,
    Share,
    Surveyed,
)
from d4l_net.shards.facts import ShardFacts


class Disclosure(StrEnum):
    PUBLIC = "public"  # sent as it is
    MASKED = "masked"  # only the total over all members can be read
    NOISY = "noisy"  # computed from the noisy sums, and from nothing else that depends on a sample
    WITHHELD = "withheld"  # it stays at the site


class Rule(NamedTuple):
    plain: Disclosure
    masks: Disclosure
    epsilon: Disclosure
    both: Disclosure

    def under(self, job: Job) -> Disclosure:
        return self[_mode(job)]


def _mode(job: Job) -> int:
    """Its place in a `Rule`."""
    return job.masks + 2 * (job.epsilon is not None)


PUBLIC, MASKED, NOISY, WITHHELD = Disclosure

ROUTINE = Rule(PUBLIC, PUBLIC, PUBLIC, PUBLIC)  # follows from no sample's values
FROM_TOTALS = Rule(PUBLIC, PUBLIC, NOISY, NOISY)  # follows from the sums over all members
TRACKED = Rule(PUBLIC, MASKED, NOISY, MASKED)  # the site's term of a sum that learning needs
CODED = Rule(PUBLIC, WITHHELD, NOISY, WITHHELD)  # the same in a few bits, which leave no room for masks
SUMMED = Rule(PUBLIC, MASKED, WITHHELD, WITHHELD)  # its term of a sum that is only reported
COUNTED = Rule(WITHHELD, MASKED, WITHHELD, WITHHELD)  # stands in for what masks hide
OWN = Rule(PUBLIC, WITHHELD, WITHHELD, WITHHELD)  # about this site alone
TIMED = Rule(PUBLIC, PUBLIC, WITHHELD, WITHHELD)


def _routine(names: str) -> dict[str, Rule]:
    return dict.fromkeys(names.split(), ROUTINE)


RULES: dict[type, dict[str, Rule]] = {
    Share: _routine("epoch round") | {"totals": TRACKED, "ratios": CODED},
    CodedShare: _routine("epoch round after weight probe") | {"change": CODED},
    Marker: _routine("epoch sent"),
    Hello: _routine("lease agent slots name finished awaits avoids failure"),
    Ready: _routine("address key mask_key shard step name epoch serial")
    | {"statistics": OWN, "findings": OWN},
    ShardFacts: _routine("samples features columns classes patch_shape"),
    Pulse: _routine("epoch serial address busy awaiting waited relayed trouble"),
    Surveyed: _routine("epoch serial veiled") | {"statistics": SUMMED, "doubtful": COUNTED},
    Report: _routine("epoch serial veiled step weight probe_error bytes_sent rejected silent gaps")
    | dict.fromkeys(("stationarity", "atom_nonzeros", "sketch"), FROM_TOTALS)
    | {"objective": SUMMED, "step_seconds": TIMED},
    Copy: _routine("epoch serial veiled") | {"dictionary": FROM_TOTALS},
    Evaluation: _routine("epoch serial veiled releases")
    | dict.fromkeys(
        ("objective", "code_stationarity", "gradient", "usage", "squared_error", "statistics"), SUMMED
    )
    | {"code_energy": TRACKED, "uncoded": COUNTED},
    Leave: _routine("lease finished failure reason"),
}


def disclosure(job: Job, message: type, field: str) -> Disclosure:
    return RULES[message][field].under(job)


def fields_that_are(treatment: Disclosure, job: Job, message: type) -> tuple[str, ...]:
    return _fields_that_are(treatment, _mode(job), message)


@cache  # both ends ask for every report
def _fields_that_are(treatment: Disclosure, mode: int, message: type) -> tuple[str, ...]:
    return tuple(name for name, rule in RULES[message].items() if rule[mode] == treatment)
