"""What rounds cost in time and bytes, and whether ten thousand of them leave a trace."""

import json
import logging
import time
from collections.abc import Iterator
from pathlib import Path
from statistics import median

import numpy as np

from benchmarks.speed.bare_loop import seconds_per_round
from benchmarks.speed.harness import Bench, daemons, megabytes
from d4l_net.data.schedules.files import load_topology
from d4l_net.data.table import Table
from d4l_net.job import Job
from d4l_net.runtime.checks import make_shard
from d4l_net.runtime.launcher import split_table
from d4l_net.runtime.simulator import Simulation

_TOPOLOGIES = Path(__file__).resolve().parents[2] / "topologies"
_PERIOD = 300


def _rarely_joined_rings(path: Path) -> Path:
    """Each agent sends and hears one message a round, but a step takes hundreds of rounds to spread."""
    lines = [
        f"{phase},{agent},{(agent + 5) % 10 if phase == _PERIOD - 1 else agent // 5 * 5 + (agent + 1) % 5}\n"
        for phase in range(_PERIOD)
        for agent in range(10)
    ]
    path.write_text("round,src,dst\n" + "".join(lines))
    return path


def mixing(bench: Bench) -> Iterator[str]:
    data, schedule = bench.save(bench.patches()[::500]), _rarely_joined_rings(bench.scratch / "rings.csv")

    def ours(*flags: str) -> tuple[float, int]:
        steps = bench.run(data, "--atoms", 64, "--topology", schedule, "--steps", 6, *flags).metrics
        rounds = steps[5]["round"] - steps[1]["round"]
        entries = (steps[5]["bytes_sent"] - steps[1]["bytes_sent"]) // (8 * 10 * rounds)
        return (steps[5]["seconds"] - steps[1]["seconds"]) / rounds, entries

    plain, secure, bare = [], [], []
    for _ in range(bench.repeats):
        seconds, entries = ours("--insecure")
        plain.append(seconds)
        secure.append(ours()[0])
        bare.append(seconds_per_round(10, entries, 1000))
    yield f"bare pyzmq loop, {8 * entries:,} bytes a message: {1000 * median(bare):.2f} ms a round"
    for name, times in (("without encryption", plain), ("with encryption", secure)):
        ratios = np.divide(times, bare)
        spread = f"{ratios.min():.1f}x to {ratios.max():.1f}x"
        yield f"{name}: {1000 * median(times):.2f} ms, {np.median(ratios):.1f}x ({spread})"


def linearized(bench: Bench) -> Iterator[str]:
    data = bench.save(bench.patches())
    network = ("--topology", _TOPOLOGIES / "undirected-150.toml", "--weights", "metropolis")
    job = ("--simulate", "--method", "linearized", "--steps", 12, "--l1", 0.125, "--l2", 0.125, *network)
    for dtype in ("float64", "float32"):
        runs = [bench.run(data, *job, "--dtype", dtype).metrics for _ in range(bench.repeats)]
        seconds = np.median([np.diff([row["seconds"] for row in rows[:-1]]) for rows in runs])
        yield f"{dtype}: {seconds:.3f} s an iteration, {seconds / 2.862:.3f}x the paper's time on its own machine"


def traffic(bench: Bench) -> Iterator[str]:
    """Bytes an agent sends until the saved model reaches the paper's objective on the faces."""
    faces, target = bench.faces(), 169.8
    logging.getLogger("d4l_net").setLevel(logging.ERROR)  # each run that is too short would warn
    paper = {"gamma0": 0.2, "tau_d": 10.0, "tau_x": 10.0, "init": "samples"}
    tunings = {"fast": {}, "linearized": paper, "plain": paper, "atc": paper, "prox-pda": {"init": "samples"}}
    topology = load_topology("torus")  # the one kind of graph that every method accepts
    for method, tuning in tunings.items():
        for steps in (2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256, 384, 512, 768):
            settings = {"problem": "nnsc", "atoms": 49, "l1": 1 / 19, "l2": 1 / 19, "dtype": "float32"}
            job = Job(agents=10, method=method, steps=steps, **settings, **tuning)
            shards = [make_shard(table, job) for table in split_table(Table(faces.copy()), 10)]
            summary = Simulation(job, topology, shards).run().journal.summary
            assert summary is not None
            if summary["objective"] <= target:
                break
        outcome = "reaches" if summary["objective"] <= target else "is still at"
        yield (
            f"{method}: {outcome} {summary['objective']:.1f} after {steps} steps, {summary['rounds']} rounds "
            f"and {summary['bytes_sent'] / 10 / 1e6:.1f} MB an agent; copies within {summary['consensus_error']:.0e}"
        )


def soak(bench: Bench) -> Iterator[str]:
    shards = np.array_split(bench.patches()[::200, :32], 4)
    with daemons(bench) as job:
        coordinator = job.coordinator("--agents", 4, "--atoms", 32, "--steps", 5100)
        agent, *_ = [job.agent(bench.save(shard)) for shard in shards]
        readings: dict[int, tuple[float, float]] = {}
        for mark in (3000, 9800):
            while job.status()["round"] < mark:
                time.sleep(0.05)
            readings[mark] = (megabytes(agent, "VmRSS"), megabytes(coordinator, "VmRSS"))
        coordinator.wait()
        rows = map(json.loads, (job.out / "metrics.jsonl").read_text().splitlines())
        drift = max(abs(row["total_weight"] / 4 - 1) for row in rows)
        yield f"{job.summary['rounds']:,} rounds in {job.summary['epochs']} epoch; total weight within {drift:.1e}"
    for index, name in enumerate(("agent", "coordinator")):
        yield f"{name}: {readings[3000][index]:.1f} MB at round 3,000, {readings[9800][index]:.1f} MB at 9,800"
