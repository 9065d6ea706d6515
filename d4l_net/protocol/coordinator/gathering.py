"""Before the first epoch: wait for the sites, bring their shards to agree, and fix the problem's weights."""

from dataclasses import dataclass, replace
from enum import Enum, auto

from d4l_net.errors import D4LError
from d4l_net.job import Job
from d4l_net.methods.catalog import check_parameters
from d4l_net.problems.catalog import Parameters
from d4l_net.protocol.actions import Action, Note
from d4l_net.protocol.coordinator.membership import Membership, Presence, Seat, mask_partners
from d4l_net.protocol.coordinator.private_doubts import doubts_about_budget, doubts_kept_at_sites
from d4l_net.protocol.coordinator.roll import Roll
from d4l_net.protocol.disclosures import Disclosure, disclosure
from d4l_net.protocol.messages import Survey, Surveyed
from d4l_net.protocol.totals import total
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
    POOLING = auto()  # the samples as they were read, where masks keep each site's statistics from its Ready
    SURVEYING = auto()  # the samples as they will be prepared
    AGREED = auto()


class Gathering:
    """Any change of members before the end starts it over. A D4LError means that the job cannot run at all."""

    def __init__(self, job: Job, membership: Membership, roll: Roll) -> None:
        self.stage = Stage.WAITING
        self.terms: Terms | None = None
        self.doubts: list[Doubt] = []
        self.is_wasteful = False  # privacy would be spent on a model that is of no use
        self._job, self._membership, self._roll = job, membership, roll
        self._agreement = Agreement(0)

    def advance(self, changed: bool, now: float) -> list[Action]:
        if changed:
            self.stage = Stage.WAITING
            return self._turn_away_the_odd(now) + self._begin(now)
        if self.stage not in (Stage.POOLING, Stage.SURVEYING) or not self._roll.is_complete:
            return []
        answers = self._roll.answers_as(Surveyed).values()
        statistics = total(self._job, answers, "statistics")
        if self.stage == Stage.POOLING:
            return self._prepare(statistics, now)
        return self._agree(statistics, round(total(self._job, answers, "doubtful") or 0))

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
        self._agreement = Agreement(
            features=leader.features,
            columns=job.start_columns or leader.columns,
            patch_shape=max((shard.patch_shape for shard in shards.values()), key=len),
        )
        if disclosure(job, Surveyed, "statistics") == Disclosure.MASKED:
            return self._survey(Stage.POOLING, None, now)
        told = [profile.statistics for profile in profiles_of(seats, self._agreement)]
        return self._prepare(pool(told) if told else None, now)

    def _prepare(self, as_read: Statistics | None, now: float) -> list[Action]:
        job = self._job
        means, scales = job.column_means, job.column_scales
        if scales is not None and len(scales) != self._agreement.features:
            raise D4LError(
                f"{job.start_option} has {len(scales)} columns; give the data's {self._agreement.features}"
            )
        if job.standardize and scales is None and as_read:
            means, scales = standardizing(as_read, shift=not job.kind.nonnegative)
        preparation = Preparation(means, scales, job.center, job.normalize)
        self._agreement = replace(self._agreement, preparation=preparation)
        if self.stage == Stage.POOLING:  # the sites compare themselves with the whole
            return self._survey(Stage.SURVEYING, as_read, now)
        if as_read and not preparation.changes_samples:
            return self._agree(as_read)
        # Under --epsilon nothing comes back, but a site that cannot afford the job says so before any has spent.
        return self._survey(Stage.SURVEYING, None, now)

    def _survey(self, stage: Stage, pooled: Statistics | None, now: float) -> list[Action]:
        self.stage, seats, number = stage, self._membership.having(Presence.READY), self._roll.next_number()
        samples = sum(shard.samples for shard in self._shards().values())
        surveys = {
            seat.agent: Survey(
                *number, self._agreement, len(seats), samples, mask_partners(seats, position), pooled
            )
            for position, seat in enumerate(seats)
        }
        return self._roll.give(surveys, now)

    def _agree(self, prepared: Statistics | None, doubtful_sites: int = 0) -> list[Action]:
        job, agreement, shards = self._job, self._agreement, self._shards().values()
        samples = sum(shard.samples for shard in shards)
        profiles = profiles_of(self._membership.having(Presence.READY), agreement)
        self.doubts = doubts_about_sites(profiles, agreement, job.kind.nonnegative)
        self.doubts += doubts_kept_at_sites(doubtful_sites)
        classes = class_order(name for shard in shards for name in shard.classes)
        if prepared:
            self.doubts += doubts_about_columns(prepared, agreement, profiles)
            # Missing cells count as if they were like the others.
            filled = samples * agreement.features / max(1.0, float(prepared.counts.sum()))
            energy, variation = prepared.energy * filled, prepared.variation * filled
            parameters = job.parameters(agreement.features, samples, energy, classes, variation)
        else:  # the weights come from the job alone
            assert job.sample_norm is not None
            parameters = job.parameters(agreement.features, samples, samples * job.sample_norm**2)
            wasteful = doubts_about_budget(job, parameters, len(shards))
            self.doubts, self.is_wasteful = self.doubts + wasteful, bool(wasteful)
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
