"""What a user should know about a finished job."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from d4l_net.job import Job
from d4l_net.methods.catalog import method_of
from d4l_net.methods.pacing import Ending
from d4l_net.problems.catalog import Parameters
from d4l_net.protocol.coordinator.closing import tolerance
from d4l_net.protocol.coordinator.course import Course
from d4l_net.protocol.coordinator.membership import Membership, Presence
from d4l_net.protocol.coordinator.private_doubts import doubts_about_noise, doubts_about_uncoded
from d4l_net.protocol.coordinator.result import Result
from d4l_net.protocol.messages import Evaluation
from d4l_net.shards.doubts import Doubt, DoubtKind
from d4l_net.shards.statistics import pool

_FAR_WORSE = 3.0
_LEAST_UNEXPLAINED = 0.3


def doubts_about_result(job: Job, course: Course, membership: Membership) -> list[Doubt]:
    progress, collection = course.progress, course.collection
    assert progress.result is not None and progress.terms is not None and collection is not None
    result = progress.result
    doubts = list(_about_fit(job, result, progress.terms.parameters))
    if job.epsilon is not None:
        doubts += doubts_about_noise(job, progress.terms.parameters, collection)
    elif result.nonzeros and job.masks:
        doubts += doubts_about_uncoded(round(collection.total("uncoded")))
    elif result.nonzeros:
        doubts += _about_sites(collection.evaluations, membership)
    doubts += _about_members(membership)
    if collection.ending == Ending.LIMIT:
        text = f"no convergence within {progress.step} steps; carry on with --init, or raise --tol"
        doubts.append(Doubt(DoubtKind.UNSETTLED, text))
    if collection.ending == Ending.STOPPED:
        text = f"the job was stopped after {progress.step} steps, before it had settled; carry on with --init"
        doubts.append(Doubt(DoubtKind.UNSETTLED, text))
    return doubts + list(_about_copies(job, result))


def _about_fit(job: Job, result: Result, parameters: Parameters) -> Iterator[Doubt]:
    if result.nonzeros == 0:
        variation = None if parameters.spread is None else parameters.spread**2
        default = replace(job, l1=None).parameters(
            parameters.features, 1, parameters.scale**2, parameters.classes, variation
        )
        usual = default.l1 * parameters.atom_norm
        yield Doubt(
            DoubtKind.FIT,
            f"every code is zero, so nothing was learned: --l1 {parameters.l1:g} is too large for this data, "
            f"or the data is all zero; try --l1 between {usual / 10:.3g} and {2 * usual:.3g}",
        )
        return
    if result.r2 is not None and result.r2 < 0:
        yield Doubt(
            DoubtKind.FIT,
            f"the fit is worse than the column means (R² {result.r2:.2f}); "
            "add --standardize, use more --atoms, or lower --l1 and --l2",
        )
    if unused := len(result.unused_atoms):
        text = f"{unused} of {parameters.atoms} atoms are unused; fewer --atoms or a lower --l1 would do"
        yield Doubt(DoubtKind.ATOMS, text)
    if repeated := len(result.duplicate_atoms):
        text = f"{repeated} of {parameters.atoms} atoms repeat another; try --standardize, or fewer --atoms"
        yield Doubt(DoubtKind.ATOMS, text)


def _about_sites(evaluations: Mapping[int, Evaluation], membership: Membership) -> Iterator[Doubt]:
    """A site of another class may have larger errors, or more of its samples unexplained; an odd one has both."""
    parts = [own.statistics for own in evaluations.values() if own.statistics]
    pairs = zip(evaluations.items(), parts, strict=True)
    if silent := [agent for (agent, own), part in pairs if part.energy and not np.any(own.usage)]:
        yield Doubt(
            DoubtKind.FIT,
            f"every code of {membership.name(silent)} is zero, so the model says nothing about those samples; "
            "check that all sites use the same units and have no wild cell, or lower --l1",
        )
    pooled = pool(parts)
    errors = np.array([own.squared_error for own in evaluations.values()])
    cells = np.array([max(1.0, part.counts.sum()) for part in parts])
    distances = np.array([part.variation + part.counts @ (part.means - pooled.means) ** 2 for part in parts])
    for row, agent in enumerate(evaluations):
        others = np.arange(len(errors)) != row
        if agent in silent or not distances[row] or not distances[others].any():
            continue
        usual = errors[others].sum() / cells[others].sum()
        unexplained = max(_LEAST_UNEXPLAINED, _FAR_WORSE * errors[others].sum() / distances[others].sum())
        if errors[row] / cells[row] > _FAR_WORSE * usual > 0 and errors[row] / distances[row] > unexplained:
            yield Doubt(
                DoubtKind.FIT,
                f"{membership.name([agent])} is fitted far worse than the others, with "
                f"{errors[row] / cells[row] / usual:,.0f} times their squared error; check that its columns "
                "mean the same, or use more --atoms",
            )


def _about_members(membership: Membership) -> Iterator[Doubt]:
    outside = [seat for _, seat in sorted(membership.seats.items()) if not seat.account.member]
    gone = [seat.agent for seat in outside if seat.account.fitted or seat.account.barred]
    late = [seat.agent for seat in outside if seat.agent not in gone and seat.presence == Presence.READY]
    refused = [seat.agent for seat in outside if seat.agent not in gone + late and seat.trouble]
    for agents, reason in (
        (gone, "evicted on the way"),
        (late, "too late for any step"),
        (refused, "unable to join"),
    ):
        if agents:
            text = f"the model is not fitted to the data of {membership.name(agents)}, {reason}; to add it, "
            yield Doubt(DoubtKind.MEMBERS, text + "carry on with --init and this model")


def _about_copies(job: Job, result: Result) -> Iterator[Doubt]:
    text = f"the copies still differ by {result.consensus_error:.2g}; "
    if method_of(job).closes:
        if result.consensus_error > tolerance(
            job, float(np.linalg.norm(result.dictionary.astype(np.float64)))
        ):
            yield Doubt(DoubtKind.UNSETTLED, text + "carry on with --init and this model")
    elif result.consensus_error > 0.01 * job.atom_norm:
        remedy = "take more --steps, raise --tau-d to suit the data's scale, or use --method fast"
        yield Doubt(DoubtKind.UNSETTLED, text + remedy)
