"""Whether what an agent says can be used, and what it adds to that agent's account."""

import math
from typing import Any

import numpy as np

from d4l_net.job import Job
from d4l_net.privacy.streams import KEY_BYTES
from d4l_net.problems.catalog import build_problem
from d4l_net.protocol.coordinator.gathering import Terms
from d4l_net.protocol.coordinator.membership import LONGEST_NAME, Seat
from d4l_net.protocol.disclosures import Disclosure, disclosure, fields_that_are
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
from d4l_net.protocol.totals import entries_of_statistics
from d4l_net.shards.columns import misfit
from d4l_net.shards.facts import ShardFacts
from d4l_net.shards.findings import MOST_FINDINGS
from d4l_net.shards.statistics import Statistics

_MOST_EPOCHS = 1 << 29
_LONGEST_ADDRESS = 300


def is_address(text: str) -> bool:
    return len(text) <= _LONGEST_ADDRESS and text.isprintable()


def objection(ready: Ready, job: Job, terms: Terms | None) -> str | None:
    """Why this agent cannot join. Before there are terms, the other sites' shards are left to `Gathering`."""
    shard = ready.shard
    if not shard.samples or not shard.features:
        return "its shard is empty; give it at least one sample"
    if (
        len(ready.key) not in (0, 40)
        or len(ready.mask_key) != KEY_BYTES * job.masks
        or not is_address(ready.address)
    ):
        return "its key or address is malformed; check --advertise"
    if ready.epoch > _MOST_EPOCHS or ready.serial >> 60:
        return "it claims an impossible epoch; use a new --state"
    if (
        len(shard.columns) not in (0, shard.features)
        or not _has_shapes(job, ready, statistics=(shard.features,))
        or len(ready.findings) > MOST_FINDINGS
        or any(finding.column >= shard.features for finding in ready.findings)
        or len(ready.name) > LONGEST_NAME
    ):
        return "its description of its shard is malformed; install the same release everywhere"
    if terms is None:
        return misfit(
            shard,
            ShardFacts(0, len(job.start_columns) or shard.features, job.start_columns),
            job.start_option,
        )
    if terms.parameters.classes and (foreign := set(shard.classes) - set(terms.parameters.classes)):
        return f"its label '{min(foreign)}' is not one of the job's two classes; check --labels"
    return misfit(shard, terms.agreement.reference, "the job")


def answers(job: Job, order: AnyOrder, answer: AnyAnswer, terms: Terms | None) -> bool:
    """Whether it is of the right kind and shape for that order."""
    match order, answer:
        case Tick(), Report():
            return _has_shapes(job, answer, sketch=(SKETCH_WIDTH,))
        case Roster(), Report():
            return answer.sketch is None and _has_shapes(job, answer)
        case Survey(), Surveyed():
            return _has_shapes(job, answer, statistics=(order.agreement.features,))
        case Collect(), Copy() if terms:
            parameters = terms.parameters
            width = parameters.features * build_problem(parameters).loss.groups
            return _has_shapes(job, answer, dictionary=(parameters.atoms, width))
        case Evaluate(), Evaluation() if terms:
            shape, features = order.dictionary.shape, (terms.parameters.features,)
            whole_counts = answer.usage is None or answer.usage.dtype.kind == "i"
            return whole_counts and _has_shapes(
                job, answer, gradient=shape, usage=shape[:1], code_energy=shape[:1], statistics=features
            )
    return False


def _has_shapes(job: Job, message: Ready | AnyAnswer, **shapes: tuple[int, ...]) -> bool:
    """Whether these fields have these shapes, and all that should be veiled is. Other fields are single numbers."""
    kind, veiled = type(message), getattr(message, "veiled", {})
    if set(veiled) != set(fields_that_are(Disclosure.MASKED, job, kind)):
        return False
    for name, term in veiled.items():
        entries = math.prod(shapes.get(name, ()))
        entries = entries_of_statistics(entries) if name == "statistics" else entries
        if not term.is_sound(entries):
            return False
    sent = (name for name in shapes if disclosure(job, kind, name) in (Disclosure.PUBLIC, Disclosure.NOISY))
    return all(_has_shape(getattr(message, name), shapes[name]) for name in sent)


def _has_shape(value: Any, shape: tuple[int, ...]) -> bool:
    if isinstance(value, Statistics):
        return value.has_width(shape[0])
    return isinstance(value, np.ndarray) and value.shape == shape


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
