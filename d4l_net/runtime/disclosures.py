"""What leaves a site, in words for its record. Each line is written once a job, before the first such message."""

from collections.abc import Iterator
from dataclasses import dataclass

from d4l_net.job import Job
from d4l_net.protocol import messages
from d4l_net.protocol.messages import Message


@dataclass(frozen=True)
class Disclosure:
    to: str
    when: str
    figures: tuple[str, ...]


#: They hold nothing that follows from the samples, but for a failure's kind and the time that work has taken.
WITHOUT_FIGURES = (messages.Hello, messages.Pulse, messages.Leave, messages.Marker)


def disclosure_of(message: Message, job: Job) -> Disclosure:
    """Of any other message that an agent sends."""
    match message:
        case messages.Ready() | messages.Surveyed():
            return Disclosure("the coordinator", "before learning", tuple(_description(job)))
        case messages.Report():
            figures = ("its share of the objective", "stationarity", "a sketch of its dictionary", "times")
            return Disclosure("the coordinator", "at every step", figures)
        case messages.Share() | messages.CodedShare():
            return Disclosure("its neighbours", "in every round", tuple(_shares(job)))
        case messages.Copy() | messages.Evaluation():
            return Disclosure("the coordinator", "at the end", tuple(_results()))
    raise AssertionError(f"{type(message).__name__} would leave the site without a record")


def _description(job: Job) -> Iterator[str]:
    yield "the numbers of samples and features"
    yield "column names"
    if job.preview(1).loss.needs_labels:
        yield "the names of its classes"
    yield "each column's count, mean, spread and number of nonzeros"
    yield "which columns hold a wild or a negative value"


def _shares(job: Job) -> Iterator[str]:
    yield "its dictionary"
    yield "sums over its samples: of codes times samples and times codes, or the gradient"
    if job.init == "samples":
        yield "raw samples, as the first dictionary"


def _results() -> Iterator[str]:
    yield "its dictionary"
    yield "its objective, gradient and squared error"
    yield "how often and how strongly each atom is used"
    yield "each column's count, mean, spread and number of nonzeros"
