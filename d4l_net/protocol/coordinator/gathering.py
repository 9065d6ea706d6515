"""Before the first epoch: wait for the sites, bring their shards to agree, and fix the problem's weights."""

from dataclasses import dataclass, replace
from enum import Enum, auto

from d4l_net.job import Job
from d4l_net.methods.catalog import check_parameters
from d4l_net.problems.catalog import Parameters
from d4l_net.protocol.actions import Action, Note
from d4l_net.protocol.coordinator.membership import Membership, Presence, Seat
from d4l_net.protocol.coordinator.roll import Roll
from d4l_net.protocol.messages import Survey, Surveyed
from d4l_net.shards.agreement import Agreement
from d4l_net.shards.checks import SiteProfile, by_fault, doubts_about_columns, doubts_about_sites
from d4l_net.shards.columns import column_order, majority, misfit
from d4l_net.shards.doubts import Doubt
from d4l_net.shards.facts import ShardFacts, class_order
from d4l_net.shards.preparation import Preparation, standardizing
from d4l_net.shards.statistics import Statistics, pool


@dataclass(frozen=True, eq=False)
class Terms:
    """Fixed for the whole job, whoever joins or leaves later."""

    parameters: Parameters
    agreement: Agreement


class Stage(Enum):
    WAITING = auto()  # for sites
    SURVEYING = auto()  # the samples as they will be prepared
    AGREED = auto()


class Gathering:
    """Any change of members before the end starts it over. A D4LError means that the job cannot run at all."""

    def __init__(self, job: Job, membership: Membership, roll: Roll) -> None:
        self.stage = Stage.WAITING
        self.terms: Terms | None = None
        self.doubts: list[Doubt] = []
        self._job, self._membership, self._roll = job, membership, roll
        self._agreement = Agreement(0)

    def advance(self, changed: bool, now: float) -> list[Action]:
        if changed:
            self.stage = Stage.WAITING
            return self._turn_away_the_odd(now) + self._begin(now)
        if self.stage == Stage.SURVEYING and self._roll.is_complete:
            return self._agree(pool(answer.statistics for answer in self._roll.answers_as(Surveyed).values()))
        return []

    def _shards(self) -> dict[int, ShardFacts]:
        return {
            seat.agent: seat.offer.shard for seat in self._membership.having(Presence.READY) if seat.offer
        }

    def _turn_away_the_odd(self, now: float) -> list[Action]:
        """The majority stands, as soon as those who are still to come could not change it."""
        shards, membership = self._shards(), self._membership
        if not shards:
            return []
        group = majority(shards)
        if 2 * len(group) <= self._job.agents and membership.missing_at_start():
            return []
        actions: list[Action] = []
        for agent in sorted(shards.keys() - set(group)):
            reason = misfit(shards[agent], shards[group[0]], membership.name(sorted(group)))
            actions += membership.refuse_shard(membership.seats[agent], reason or "", now)
        return actions

    def _begin(self, now: float) -> list[Action]:
        job, seats = self._job, self._membership.having(Presence.READY)
        if self._membership.missing_at_start() or len(seats) < job.quorum:
            return []
        shards = self._shards()
        leader = shards[majority(shards)[0]]
        agreement = Agreement(
            features=leader.features,
            columns=job.start_columns or leader.columns,
            patch_shape=max((shard.patch_shape for shard in shards.values()), key=len),
        )
        as_read = pool(profile.statistics for profile in profiles_of(seats, agreement))
        means, scales = job.column_means, job.column_scales
        if job.standardize and scales is None:
            means, scales = standardizing(as_read, shift=not job.kind.nonnegative)
        self._agreement = replace(
            agreement, preparation=Preparation(means, scales, job.center, job.normalize)
        )
        if not self._agreement.preparation.changes_samples:
            return self._agree(as_read)
        self.stage = Stage.SURVEYING
        survey = Survey(*self._roll.next_number(), self._agreement)
        return self._roll.give({seat.agent: survey for seat in seats}, now)

    def _agree(self, prepared: Statistics) -> list[Action]:
        job, agreement, shards = self._job, self._agreement, self._shards().values()
        samples = sum(shard.samples for shard in shards)
        profiles = profiles_of(self._membership.having(Presence.READY), agreement)
        self.doubts = doubts_about_sites(profiles, agreement, job.kind.nonnegative)
        self.doubts += doubts_about_columns(prepared, agreement, profiles)
        # Missing cells count as if they were like the others.
        filled = samples * agreement.features / max(1.0, float(prepared.counts.sum()))
        parameters = job.parameters(
            features=agreement.features,
            samples=samples,
            energy=prepared.energy * filled,
            classes=class_order(name for shard in shards for name in shard.classes),
            variation=prepared.variation * filled,
        )
        check_parameters(job, parameters, agreement, prepared)
        self.stage, self.terms = Stage.AGREED, Terms(parameters, agreement)
        return [note_of(doubt) for doubt in self.doubts]


def profiles_of(seats: list[Seat], agreement: Agreement) -> list[SiteProfile]:
    """Of the seats that have told their statistics."""
    profiles = []
    for seat in seats:
        if seat.offer and seat.offer.statistics:
            order = column_order(seat.offer.shard.columns, agreement.columns)
            statistics, findings = (
                seat.offer.statistics.reordered(order),
                by_fault(seat.offer.findings, order),
            )
            profiles.append(SiteProfile(seat.agent, seat.label, statistics, findings))
    return profiles


def note_of(doubt: Doubt) -> Note:
    return Note("doubt", doubt.text, doubt.agent, warning=True)
