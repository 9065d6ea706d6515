"""Whether what an agent says can be used, and what it adds to that agent's account."""

from d4l_net.job import Job
from d4l_net.problems.catalog import build_problem
from d4l_net.protocol.coordinator.gathering import Terms
from d4l_net.protocol.coordinator.membership import LONGEST_NAME, Seat
from d4l_net.protocol.messages import (
    SKETCH_WIDTH,
    AnyAnswer,
    AnyOrder,
    Collect,
    Copy,
    Evaluate,
    Evaluation,
    Ready,
    Report,
    Roster,
    Survey,
    Surveyed,
    Tick,
)
from d4l_net.shards.columns import misfit
from d4l_net.shards.facts import ShardFacts
from d4l_net.shards.findings import MOST_FINDINGS

_MOST_EPOCHS = 1 << 29
_LONGEST_ADDRESS = 300


def is_address(text: str) -> bool:
    return len(text) <= _LONGEST_ADDRESS and text.isprintable()


def objection(ready: Ready, job: Job, terms: Terms | None) -> str | None:
    """Why this agent cannot join. Before there are terms, the other sites' shards are left to `Gathering`."""
    shard = ready.shard
    if not shard.samples or not shard.features:
        return "its shard is empty; give it at least one sample"
    if len(ready.key) not in (0, 40) or not is_address(ready.address):
        return "its key or address is malformed; check --advertise"
    if ready.epoch > _MOST_EPOCHS or ready.serial >> 60:
        return "it claims an impossible epoch; use a new --state"
    if (
        len(shard.columns) not in (0, shard.features)
        or ready.statistics is None
        or not ready.statistics.has_width(shard.features)
        or len(ready.findings) > MOST_FINDINGS
        or any(finding.column >= shard.features for finding in ready.findings)
        or len(ready.name) > LONGEST_NAME
    ):
        return "its description of its shard is malformed; install the same release everywhere"
    if terms is None:
        return misfit(
            shard, ShardFacts(0, len(job.start_columns) or shard.features, job.start_columns), "--init"
        )
    if terms.parameters.classes and (foreign := set(shard.classes) - set(terms.parameters.classes)):
        return f"its label '{min(foreign)}' is not one of the job's two classes; check --labels"
    return misfit(shard, terms.agreement.reference, "the job")


def answers(order: AnyOrder, answer: AnyAnswer, terms: Terms | None) -> bool:
    """Whether it is of the right kind and shape for that order."""
    match order, answer:
        case Tick(), Report():
            return answer.sketch is not None and answer.sketch.shape == (SKETCH_WIDTH,)
        case Roster(), Report():
            return answer.sketch is None
        case Survey(), Surveyed():
            return answer.statistics.has_width(order.agreement.features)
        case Collect(), Copy() if terms:
            parameters = terms.parameters
            width = parameters.features * build_problem(parameters).loss.groups
            return bool(answer.dictionary.shape == (parameters.atoms, width))
        case Evaluate(), Evaluation() if terms:
            return (
                answer.gradient.shape == order.dictionary.shape
                and answer.usage.shape == answer.code_energy.shape == order.dictionary.shape[:1]
                and answer.usage.dtype.kind == "i"
                and answer.statistics.has_width(terms.parameters.features)
            )
    return False


def credit(seat: Seat, order: AnyOrder, report: Report) -> None:
    account = seat.account
    seat.report, seat.step, seat.pulse = report, report.step, None
    account.bytes_sent += report.bytes_sent
    account.rejected += report.rejected
    if isinstance(order, Tick):
        seat.round = order.round + order.rounds
        if order.step:
            seat.last_step_seconds = report.step_seconds
            account.step_seconds += report.step_seconds
            account.steps += 1
            account.fitted = True
