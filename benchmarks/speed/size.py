"""An agent's footprint, and how cost grows with samples and with agents."""

import json
import time
from collections.abc import Iterator
from statistics import median

import numpy as np

from benchmarks.speed.harness import INSTALLS, Bench, daemons, peak_megabytes
from d4l_net.arrays import Array

_JOB = ("--atoms", 64, "--l1", 0.125, "--l2", 0.125)


def _lone_agent(bench: Bench, samples: Array, flags: tuple[object, ...] = _JOB) -> tuple[float, float, float]:
    """Seconds until it is ready, its peak megabytes, and the job's seconds, beside one tiny neighbour."""
    data, tiny = bench.save(samples), bench.save(samples[:50])
    with daemons(bench) as job:
        coordinator = job.coordinator("--agents", 2, *flags)
        began = time.perf_counter()
        agent = job.agent(data)
        while [entry["state"] for entry in job.status()["agents"]] != ["ready"]:
            time.sleep(0.01)
        ready = time.perf_counter() - began
        job.agent(tiny)
        peak = peak_megabytes(agent)
        coordinator.wait()
        return ready, peak, job.summary["seconds"]


def small(bench: Bench) -> Iterator[str]:
    """The kernel is left to `auto`, so this shows whether Numba is loaded for nothing."""
    yield f"Numba is {'' if 'jit' in INSTALLS else 'not '}installed"
    patches = bench.patches()[::128]
    for atoms, l2 in ((64, 0.125), (64, 0), (256, 0)):
        flags = ("--atoms", atoms, "--l1", 0.125, "--l2", l2, "--steps", 60)
        trials = [_lone_agent(bench, patches, flags) for _ in range(bench.repeats)]
        ready, peak = median(trial[0] for trial in trials), max(trial[1] for trial in trials)
        yield f"{len(patches):,} samples, K = {atoms}, μ = {l2}: ready in {ready:.2f} s, peak {peak:.0f} MB"


def footprint(bench: Bench) -> Iterator[str]:
    large = np.vstack([bench.patches(seed) for seed in range(8)])
    results = [(samples, _lone_agent(bench, samples)) for samples in (large[::10], large)]
    for samples, (_, peak, seconds) in results:
        held = 2 * samples.nbytes / 1e6  # 64 codes for 64 features
        yield f"{len(samples):,} samples: {seconds:.1f} s, peak {peak:.0f} MB; shard and codes are {held:.0f} MB"
    (_, little), (_, big) = results
    yield f"ten times the samples: time {big[2] / little[2]:.1f}x, memory {big[1] / little[1]:.1f}x"


def agents(bench: Bench) -> Iterator[str]:
    patches, figures = bench.patches()[np.random.default_rng(0).permutation(255_025)], []
    for count in (6, 60):
        shards = [bench.save(shard) for shard in np.split(patches[: 250 * count], count)]
        with daemons(bench) as job:
            coordinator = job.coordinator("--agents", count, *_JOB, "--dead-after", 60)
            members = [job.agent(shard) for shard in shards]
            peak = peak_megabytes(members[0])
            coordinator.wait()
            summary = job.summary
            rows = [json.loads(line) for line in (job.out / "metrics.jsonl").read_text().splitlines()]
        size = rows[0]["bytes_sent"] // (count * rows[0]["round"])
        figures.append((summary["seconds"], summary["seconds"] / summary["rounds"], count * peak))
        yield (
            f"{count} daemons of 250 samples: {summary['seconds']:.1f} s, {summary['steps']} steps, "
            f"{summary['rounds']} rounds, {peak:.0f} MB each, {size:,} bytes an agent and round"
        )
    ratios = [many / few for few, many in zip(*figures, strict=True)]
    yield "ten times the agents, on the same cores: time {:.1f}x, time a round {:.1f}x, memory {:.1f}x".format(
        *ratios
    )


def scale(bench: Bench) -> Iterator[str]:
    data = bench.save(bench.patches()[::8])
    for flags in (("--agents", 64), ("--agents", 500, "--simulate")):
        run = bench.run(data, *_JOB, *flags)
        summary = run.summary
        yield (
            f"{' '.join(map(str, flags))}: {summary['ending']} in {run.seconds:.0f} s, {summary['rounds']} rounds, "
            f"objective {summary['objective']:.1f}, copies within {summary['consensus_error']:.0e}"
        )
