"""How much of this machine a process may use."""

import math
import os

from threadpoolctl import ThreadpoolController

from d4l_net.data.cgroups import cpu_quota

#: Under this many bytes of samples, more BLAS threads only wait for each other.
_THREADED_SHARD_BYTES = 64 << 20


def core_count() -> int:
    """The cores that this process may run on, or fewer if a quota pays for fewer."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min(cores, math.ceil(cpu_quota() or cores))


def useful_threads(shard_bytes: int) -> int:
    return 1 if shard_bytes < _THREADED_SHARD_BYTES else core_count()


def limit_threads(wanted: int | None, shard_bytes: int) -> None:
    """Size BLAS for an agent, from the thread that computes and from no other.

    OpenMP keeps a limit for each thread. For other builds, threadpoolctl obeys only the first thread that asks.
    """
    most = useful_threads(shard_bytes)
    for library in ThreadpoolController().lib_controllers:
        # A library counts the host's cores. A lower figure came from a variable like OMP_NUM_THREADS, and stays.
        threads = wanted or min(most, library.num_threads or most)
        if threads != library.num_threads:  # in a fork, OpenBLAS would first start a thread for every core
            library.set_num_threads(threads)
