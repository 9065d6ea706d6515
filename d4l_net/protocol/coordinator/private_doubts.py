"""Warnings that the coordinator can still give where --masks or --epsilon keep the sites' own figures from it."""

import math

from d4l_net.job import Job
from d4l_net.methods.fast.private import atom_lengths, energy_noise
from d4l_net.problems.catalog import Parameters
from d4l_net.protocol.coordinator.result import Collection
from d4l_net.shards.doubts import Doubt, DoubtKind

_MOST_NOISE = 0.55
_LEAST_CODED = 0.03  # of the energy that samples of norm --sample-norm would have


def doubts_kept_at_sites(sites: int) -> list[Doubt]:
    text = (
        f"{_some(sites)} found a fault in the data, such as a wild cell or unlike units; "
        "masks hide which, so have each site read its log"
    )
    return [Doubt(DoubtKind.DATA, text)] if sites else []


def doubts_about_uncoded(sites: int) -> list[Doubt]:
    text = (
        f"every code is zero at {_some(sites)}, whose log says so; "
        "check that all sites use the same units and have no wild cell, or lower --l1"
    )
    return [Doubt(DoubtKind.FIT, text)] if sites else []


def relative_noise(job: Job, parameters: Parameters, agents: int) -> float:
    """About how far one step's noise moves an atom of average use, as a share of its norm. It needs no data."""
    usual_energy = parameters.samples * parameters.scale**2 / parameters.atoms
    return energy_noise(job, parameters, agents) * math.sqrt(parameters.features) / usual_energy


def doubts_about_budget(job: Job, parameters: Parameters, agents: int) -> list[Doubt]:
    noise = relative_noise(job, parameters, agents)
    if noise <= _MOST_NOISE:
        return []
    text = (
        f"{parameters.samples:,} samples are too few for a useful model of {parameters.atoms} atoms at ε = "
        f"{job.epsilon:g}, which takes about {float(f'{parameters.samples * noise / _MOST_NOISE:.2g}'):,.0f}; "
        "use fewer --atoms, more samples or a larger --epsilon"
    )
    return [Doubt(DoubtKind.DATA, text)]


def doubts_about_noise(job: Job, parameters: Parameters, collection: Collection) -> list[Doubt]:
    """From the last noisy sums, so it costs nothing."""
    energies = collection.total("code_energy") * atom_lengths(collection.dictionary, parameters) ** 2
    noise = energy_noise(job, parameters, len(collection.evaluations))
    coded = energies.sum() / (parameters.samples * parameters.scale**2)
    if coded < _LEAST_CODED:
        text = (
            "the codes are next to zero, so little was learned: --sample-norm or --l1 is too large for the "
            "samples, or the noise drowns them; each site's log has its own R²"
        )
        return [Doubt(DoubtKind.FIT, text)]
    if drowned := int((energies < 2 * noise).sum()):
        text = (
            f"{drowned} of {parameters.atoms} atoms are used too little to stand out from the noise, and mean nothing; "
            "their shares in atoms.csv are the smallest, and fewer --atoms would do"
        )
        return [Doubt(DoubtKind.ATOMS, text)]
    return []


def _some(sites: int) -> str:
    return "one site" if sites == 1 else f"{sites} sites"
