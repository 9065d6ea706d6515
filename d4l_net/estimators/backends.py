"""The two ways in which an estimator runs its job. Neither prints, leaves a file or changes a shard."""

import json
import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from d4l_net.blocks import is_sparse
from d4l_net.data.table import Table
from d4l_net.errors import D4LError, suggest
from d4l_net.job import Job
from d4l_net.model import Model
from d4l_net.protocol.coordinator.plan import check_pairing
from d4l_net.runtime.checks import make_shard, reading_precision
from d4l_net.runtime.launcher import run_job, site_warnings
from d4l_net.runtime.resources import core_count
from d4l_net.runtime.simulator import Simulation
from d4l_net.store.model_file import load_model
from d4l_net.topology.spec import Topology


@dataclass(frozen=True)
class Outcome:
    model: Model
    history: list[dict[str, Any]]
    summary: dict[str, Any]
    site_warnings: Sequence[str] = ()  # what a privacy mode keeps from the summary


def _in_simulator(job: Job, topology: Topology, tables: Sequence[Table]) -> Outcome:
    check_pairing(job, topology)
    shards, must_copy = [], job.center or job.normalize or job.standardize
    for table in tables:
        samples = table.samples
        if not is_sparse(samples):  # sparse ones are never prepared in place
            samples = np.array(samples, dtype=reading_precision(job), order="C", copy=must_copy or None)
        shards.append(make_shard(replace(table, samples=samples), job))
    simulation = Simulation(job, topology, shards, threads=core_count()).run()
    journal = simulation.journal
    assert journal.model is not None and journal.summary is not None
    return Outcome(journal.model, journal.history, journal.summary, simulation.site_warnings)


def _on_daemons(job: Job, topology: Topology, tables: Sequence[Table]) -> Outcome:
    with TemporaryDirectory(prefix="d4l-") as folder:
        out = Path(folder)
        summary = run_job(job, topology, tables, out)
        history = [json.loads(line) for line in (out / "metrics.jsonl").read_bytes().splitlines()]
        return Outcome(load_model(out), history, summary, site_warnings(out))


_BACKENDS: dict[str, Callable[[Job, Topology, Sequence[Table]], Outcome]] = {
    "simulator": _in_simulator,
    "daemons": _on_daemons,
}


def run_on(backend: str, job: Job, topology: Topology, tables: Sequence[Table]) -> Outcome:
    if backend not in _BACKENDS:
        raise D4LError(f"backend '{backend}' is unknown; {suggest(str(backend), _BACKENDS)}")
    # A logger with no handler at all writes its warnings to stderr.
    log, silence = logging.getLogger("d4l_net"), logging.NullHandler()
    log.addHandler(silence)
    try:
        return _BACKENDS[backend](job, topology, tables)
    finally:
        log.removeHandler(silence)
