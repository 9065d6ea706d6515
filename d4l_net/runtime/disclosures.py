"""What leaves a site, in words for its record. Each line is written once a job, before the first such message."""

from dataclasses import dataclass

from d4l_net.job import Job
from d4l_net.protocol import messages
from d4l_net.protocol.disclosures import ROUTINE, RULES, Disclosure
from d4l_net.protocol.messages import Message


@dataclass(frozen=True)
class Passage:
    to: str
    when: str
    figures: tuple[str, ...]


#: They hold nothing that follows from the samples, but for a failure's kind and the time that work has taken.
WITHOUT_FIGURES = (messages.Hello, messages.Pulse, messages.Leave, messages.Marker)

_SUMS = "sums over its samples: of codes times samples and times codes, or the gradient"
#: For every field that is not routine.
_WORDS = {
    "statistics": "each column's count, mean, spread and number of nonzeros",
    "findings": "which columns hold a wild or a negative value",
    "doubtful": "whether its own checks found a fault",
    "objective": "its share of the objective",
    "stationarity": "stationarity",
    "code_stationarity": "stationarity",
    "atom_nonzeros": "the number of nonzeros in its dictionary",
    "sketch": "a sketch of its dictionary",
    "step_seconds": "times",
    "totals": _SUMS,
    "ratios": _SUMS,
    "change": _SUMS,
    "dictionary": "its dictionary",
    "gradient": "its gradient",
    "squared_error": "its squared error",
    "usage": "how often each atom is used",
    "code_energy": "how strongly each atom is used",
    "uncoded": "whether all of its codes are zero",
}


def passage_of(message: Message, job: Job) -> Passage:
    """Of any other message that an agent sends."""
    match message:
        case messages.Ready():
            shape = ["the numbers of samples and features", "column names"]
            shape += ["the names of its classes"] * job.preview(1).loss.needs_labels
            return Passage("the coordinator", "before learning", (*shape, *_figures(job, messages.Ready)))
        case messages.Surveyed():
            return Passage("the coordinator", "before learning", _figures(job, messages.Surveyed))
        case messages.Report():
            return Passage("the coordinator", "at every step", _figures(job, messages.Report))
        case messages.Share() | messages.CodedShare():
            start = ["raw samples, as the first dictionary"] * (job.init == "samples")
            return Passage(
                "its neighbours", "in every round", (*_figures(job, messages.Copy, messages.Share), *start)
            )
        case messages.Copy() | messages.Evaluation():
            return Passage("the coordinator", "at the end", _figures(job, messages.Copy, messages.Evaluation))
    raise AssertionError(f"{type(message).__name__} would leave the site without a record")


def _figures(job: Job, *kinds: type) -> tuple[str, ...]:
    found = []
    for field, rule in (item for kind in kinds for item in RULES[kind].items()):
        if rule != ROUTINE and (treatment := rule.under(job)) != Disclosure.WITHHELD:
            guards = ["noisy"] * (job.epsilon is not None) + ["masked"] * (treatment == Disclosure.MASKED)
            found.append(_WORDS[field] + (f" ({' and '.join(guards)})" if guards else ""))
    return tuple(dict.fromkeys(found))
