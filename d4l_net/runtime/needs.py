"""What learning and coding take beside their samples. The figures lie a little above measured peaks."""

import math
from pathlib import Path

import numpy as np

from d4l_net.data.memory import available_memory, memory_limit, resident
from d4l_net.data.room import BLOCKS_IN_HAND, SYSTEMS_SHARE, Needs, Room
from d4l_net.job import Job, check_size
from d4l_net.methods.catalog import precision_of
from d4l_net.methods.coding.kernel import forgo_kernel
from d4l_net.model import Model

#: Of the dictionary in float64: for the step and the push-sum mass, and for the totals of each edge.
_OWN_COPIES, _COPIES_AN_EDGE = 24, 10
_MODEL_COPIES = 8
_COLUMN_BYTES = 400  # statistics, and their temporaries
_SAMPLE_BYTES = 12  # the order in which samples join in
_KERNEL_BYTES = 200_000_000  # Numba's


def agent_room(job: Job, folder: Path) -> Room:
    return Room(folder, lambda count, width, size: _agent_needs(job, count, width, size))


def launcher_room(job: Job, folder: Path, files: int, simulate: bool) -> Room:
    """For one of `files` that hold a local job's samples. Its agents share this machine's memory and disk."""

    def needs(count: int, width: int, size: int) -> Needs:
        agents = job.agents // files
        each = _agent_needs(job, math.ceil(count / agents), width, size // agents)
        if each.always > (available_memory() or math.inf):  # name first what no memory would mend
            check_size(job.atoms_for(width), width, job.preview(width).loss.groups)
        on_disk = job.agents * each.on_disk + (0 if simulate else files * size)
        if simulate:
            return Needs(job.agents * each.always, job.agents * each.in_memory, on_disk)
        if memory_limit() is not None:  # it holds for each process by itself
            return Needs(each.always, 0, on_disk)
        whole = job.agents * (resident() + each.always + each.in_memory) + files * size
        return Needs(each.always, whole, on_disk)

    return Room(folder, needs)


def agents_limit(agents: int, on_disk: bool) -> int | None:
    """--memory for each agent of a local job. Left to themselves, each would count on all that is free."""
    available = available_memory()
    if memory_limit() is not None or not on_disk or available is None:
        return memory_limit()
    return resident() + int(SYSTEMS_SHARE * available) // agents


def model_room(model: Model, folder: Path) -> Room:
    """For applying a model, which passes over the samples once."""

    def needs(count: int, width: int, size: int) -> Needs:
        codes = 8 * count * len(model.components)
        always = BLOCKS_IN_HAND + _MODEL_COPIES * 8 * model.dictionary.size + 2 * _SAMPLE_BYTES * count
        return Needs(always, in_memory=codes + size, on_disk=2 * codes)

    return Room(folder, needs, streams=True)


def spare_the_kernel() -> None:
    """For samples on disk: Numba is worth its memory only where that is to spare."""
    available = available_memory()
    if available is not None and available < 3 * _KERNEL_BYTES:
        forgo_kernel()


def _agent_needs(job: Job, count: int, width: int, size: int) -> Needs:
    atoms, groups = job.atoms_for(width), job.preview(width).loss.groups
    codes = count * atoms * np.dtype(precision_of(job)).itemsize
    edges = min(job.agents - 1, job.agents if job.topology == "complete" else job.agents.bit_length())
    dictionaries = (_OWN_COPIES + _COPIES_AN_EDGE * edges) * 8 * groups * atoms * (width + atoms // 2)
    prepared = size if job.standardize or job.center or job.normalize else 0
    return Needs(
        always=BLOCKS_IN_HAND + dictionaries + _COLUMN_BYTES * width + _SAMPLE_BYTES * count,
        in_memory=codes + prepared + _KERNEL_BYTES * (atoms > width),
        # The codes are also written as results, and early steps copy up to half of the samples.
        on_disk=2 * codes + prepared + size // 2,
    )
