"""How much of this machine a process may use."""

import os

from threadpoolctl import threadpool_limits


def core_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def limit_threads(wanted: int | None, shard_bytes: int) -> None:
    """Size BLAS for an agent. Call it on the thread that computes: OpenMP keeps a limit for each thread."""
    # Under 64 MB of samples, more BLAS threads only wait for each other.
    if wanted or shard_bytes < 64 << 20:
        threadpool_limits(wanted or 1)
