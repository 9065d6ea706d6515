"""summary.json. docs/commands.md describes the fields."""

from collections.abc import Mapping
from dataclasses import fields
from typing import Any

from d4l_net.job import Job
from d4l_net.protocol.coordinator.machine import Coordinator
from d4l_net.protocol.coordinator.membership import Account
from d4l_net.protocol.messages import Evaluation
from d4l_net.shards.doubts import Doubt
from d4l_net.shards.statistics import r_squared


def summarise(coordinator: Coordinator, doubts: list[Doubt], seconds: float) -> dict[str, Any]:
    """`doubts` are those about the result; the ones about the data come first in `warnings`."""
    job, progress, collection = coordinator.job, coordinator.course.progress, coordinator.course.collection
    assert progress.result is not None and progress.terms is not None and collection is not None
    result, parameters = progress.result, progress.terms.parameters
    accounts = [seat.account for _, seat in sorted(coordinator.membership.seats.items())]
    members = [account.agent for account in accounts if account.member]
    samples = sum(account.samples for account in accounts if account.member)
    doubts = [doubt for doubt in progress.doubts if doubt.agent in (None, *members)] + doubts
    fits = {
        agent: r_squared(own.squared_error, own.statistics)
        for agent, own in collection.evaluations.items()
        if own.statistics
    }
    counted = result.nonzeros is not None
    weights = {option.name: getattr(parameters, option.name) for option in fields(parameters)}
    return {
        "job_id": coordinator.job_id,
        "r2": result.r2,
        "objective": result.objective,
        "consensus_error": result.consensus_error,
        "stationarity": result.stationarity,
        "rounds": progress.round,
        "steps": progress.step,
        "seconds": seconds,
        "bytes_sent": sum(account.bytes_sent for account in accounts),
        "samples": samples,
        "atom_shares": list(result.shares),
        "unused_atoms": len(result.unused_atoms) if counted else None,
        "unused_atom_ids": list(result.unused_atoms) if counted else None,
        "duplicate_atoms": len(result.duplicate_atoms),
        "duplicate_atom_ids": list(result.duplicate_atoms),
        "nonzeros_per_sample": None if result.nonzeros is None else result.nonzeros / samples,
        "ending": str(collection.ending),
        "epochs": progress.epoch,
        "method": job.method,
        "topology": job.topology,
        "wire": job.wire or "exact",
        "masks": job.masks,
        "privacy": _spent(job, parameters.samples, accounts, collection.evaluations),
        "parameters": {name: value for name, value in weights.items() if name != "degradation"}
        | {"classes": list(parameters.classes)},
        "members": members,
        "agents": [describe_account(a) | {"r2": fits.get(a.agent)} for a in accounts if a.member or a.steps],
        "rejected": coordinator.rejected + sum(account.rejected for account in accounts),
        "warnings": [doubt.text for doubt in doubts],
        "warning_kinds": [str(doubt.kind) for doubt in doubts],
    }


def _spent(
    job: Job, samples: int, accounts: list[Account], evaluations: Mapping[int, Evaluation]
) -> dict[str, float] | None:
    """By the site that has spent most. One that is gone could not say, and may have spent all."""
    if job.epsilon is None:
        return None
    budget = job.budget(samples)
    releases = max(
        evaluations[account.agent].releases if account.agent in evaluations else budget.releases
        for account in accounts
        if account.member or account.fitted
    )
    return {"epsilon": budget.epsilon_after(releases), "delta": budget.delta}


def describe_account(account: Account) -> dict[str, Any]:
    return {
        "id": account.agent,
        "name": account.label,
        "state": "member" if account.member else "evicted",
        "samples": account.samples,
        "steps": account.steps,
        "step_seconds": account.step_seconds,
        "bytes_sent": account.bytes_sent,
        "rejected": account.rejected,
    }
