"""The methods by name, and whether a job meets its method's needs."""

import numpy as np

from d4l_net.errors import D4LError
from d4l_net.job import Job
from d4l_net.methods.base import Method
from d4l_net.methods.fast.private import PrivateFast
from d4l_net.methods.fast.step import Fast
from d4l_net.methods.paper import AdaptThenCombine, Linearized, Plain
from d4l_net.methods.prox_pda import ProxPDA
from d4l_net.problems.catalog import BUILT_IN, Parameters, build_problem
from d4l_net.problems.problem import Problem
from d4l_net.shards.agreement import Agreement
from d4l_net.shards.statistics import Statistics

METHODS: dict[str, type[Method]] = {
    "fast": Fast,
    "linearized": Linearized,
    "plain": Plain,
    "atc": AdaptThenCombine,
    "prox-pda": ProxPDA,
}
#: What stands in for a method under --epsilon.
_PRIVATE: dict[str, type[Method]] = {"fast": PrivateFast}


def method_of(job: Job) -> type[Method]:
    return (METHODS if job.epsilon is None else _PRIVATE)[job.method]


def precision_of(job: Job) -> str:
    """Of local work, the model and the codes."""
    return job.dtype or method_of(job).default_precision


def check_job(job: Job) -> None:
    """Refuse all that can be refused without seeing the data."""
    job.check()
    if job.epsilon is not None and job.method not in _PRIVATE:
        raise D4LError(f"{job.method} has no private form; use --method fast with --epsilon")
    if job.masks and not method_of(job).waits_for_spread:
        raise D4LError(f"{job.method} steps before masks could cancel; use --method fast with --masks")
    if job.wire == "coded" and not method_of(job).mixes:
        raise D4LError(f"{job.method} sends whole copies, which cannot be coded; use --wire exact")
    if job.problem in BUILT_IN:  # a plug-in may be unable to build its problem without the data's true width
        _check_problem(job, job.preview(features=1))


def check_parameters(
    job: Job, parameters: Parameters, agreement: Agreement, prepared: Statistics | None
) -> None:
    """Refuse what shows only once the data is known."""
    _check_problem(job, build_problem(parameters))
    if precision_of(job) == "float32" and not 1e-12 < parameters.scale < 1e12:
        message = f"samples of norm {parameters.scale:.1e} are out of float32's reach; add --dtype float64"
        energies = prepared.squares + prepared.counts * prepared.means**2 if prepared else np.ones(1)
        if len(energies) > 1 and energies.max() > 0.99 * energies.sum():
            column = agreement.column_name(int(energies.argmax()))
            message += f", or if column {column} is a time stamp, leave it out with --ignore-column {column}"
        raise D4LError(message)


def _check_problem(job: Job, problem: Problem) -> None:
    if method_of(job).needs_quadratic and not (problem.loss.is_quadratic and len(problem.blocks) == 1):
        raise D4LError(
            f"{job.method} needs the plain quadratic loss; use elastic-net, nnsc, spca or another method"
        )
