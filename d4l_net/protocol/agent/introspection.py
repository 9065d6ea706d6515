"""The checks that a site makes of itself, where a privacy mode keeps the figures from the coordinator."""

import math

from d4l_net.protocol.actions import Note
from d4l_net.protocol.disclosures import Disclosure, disclosure
from d4l_net.protocol.messages import Evaluation, Ready, Welcome
from d4l_net.shards.agreement import Agreement
from d4l_net.shards.checks import SiteProfile, by_fault, doubts_about_columns, doubts_about_sites
from d4l_net.shards.columns import column_order
from d4l_net.shards.shard import Shard
from d4l_net.shards.statistics import Statistics, r_squared

_NORM_GAP = 3.0  # between the samples' usual norm and --sample-norm


def about_own_data(
    welcome: Welcome, shard: Shard, agreement: Agreement, pooled: Statistics | None
) -> list[Note]:
    """`pooled` describes all sites' samples as they were read, this one's included."""
    job = welcome.job
    if disclosure(job, Ready, "statistics") == Disclosure.PUBLIC:
        return []
    order = column_order(shard.facts.columns, agreement.columns)
    name, as_read = welcome.name or str(welcome.agent), shard.statistics.reordered(order)
    own = SiteProfile(welcome.agent, name, as_read, by_fault(shard.findings, order))
    texts = [doubt.text for doubt in doubts_about_sites([own], agreement, job.kind.nonnegative)]
    if pooled:
        others = SiteProfile(-1, "", pooled - as_read, {})  # twice below, so that this site is the odd one
        texts += [
            f"{doubt.text} (masks show the others only as a whole, so the fault may be at one of them)"
            for doubt in doubts_about_sites([own, others, others], agreement, job.kind.nonnegative)
            if doubt.agent == own.agent and doubt.text not in texts
        ]
    if job.sample_norm is not None:
        prepared = shard.survey(agreement)
        texts += [
            doubt.text.replace("over all sites", "here")
            for doubt in doubts_about_columns(prepared, agreement, [own])
        ]
        norm = math.sqrt(prepared.energy / shard.facts.samples)
        if not job.sample_norm / _NORM_GAP < norm < job.sample_norm * _NORM_GAP:
            texts.append(
                f"agent {name} has prepared samples of norm {norm:.3g} or so, far from --sample-norm "
                f"{job.sample_norm:g}, which costs accuracy; add --normalize and --sample-norm 1"
            )
    return [Note("doubt", text, welcome.agent, warning=True) for text in texts]


def about_own_fit(welcome: Welcome, own: Evaluation) -> list[Note]:
    """`own` is the evaluation before it is screened."""
    job, name = welcome.job, welcome.name or welcome.agent
    if disclosure(job, Evaluation, "squared_error") == Disclosure.PUBLIC or own.statistics is None:
        return []
    if own.uncoded:
        text = f"every code of agent {name} is zero, so the model says nothing about its samples"
        return [Note("fit", text, warning=True)]
    r2 = r_squared(own.squared_error, own.statistics)
    if r2 is None:
        return []
    if r2 < 0 and job.epsilon is not None:  # under masks alone, the coordinator judges by the total
        text = (
            f"agent {name} is fitted worse than by its own column means (R² {r2:.2f}); "
            "try --standardize with --column-scales, or a larger --epsilon"
        )
        return [Note("fit", text, warning=True)]
    return [Note("fit", f"R² of agent {name} is {r2:.3f}; that figure stays at the site")]
