"""The lung microarray on the digraphs N1 to N3. Agents hold genes, and the patients are clustered."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from benchmarks.paper.bench import Bench
from benchmarks.paper.report import MISSING, Section, draw_panels
from benchmarks.paper.runs import Data, average, paper_job
from benchmarks.paper.sizes import AGENTS
from d4l_net.apps.bicluster.grouping import cluster_rows, jaccard
from d4l_net.job import Job

PROBLEM: dict[str, Any] = {
    "problem": "spca",
    "atoms": 3,
    "l1": 0.1,
    "l2": 0.1,
    "atom_l1": 0.1,
    "atom_l2": 0.1,
}
CONSTANTS: dict[str, Any] = {"gamma0": 0.2, "tau_d": 100.0, "tau_x": 100.0, "dictionary_surrogate": "exact"}
PAPER = {
    "plain": {"n1": 0.8983, "n2": 0.8983, "n3": 0.8983},
    "atc": {"n1": 0.7778, "n2": 0.7045, "n3": 0.7892},
}


def lung(bench: Bench) -> Iterator[Section]:
    genes, classes = bench.folder.lung()
    data, clusters, rows, panels = Data("lung", genes), len(np.unique(classes)), [], {}
    for network, lengths in bench.size.lung.items():
        options = PROBLEM | {"agents": AGENTS[network]}
        jobs = [
            paper_job(method, length, **options, **CONSTANTS)
            for method, length in zip(PAPER, lengths, strict=True)
            if length
        ]
        jobs.append(Job(steps=bench.size.fast_steps, **options))
        methods = [bench.runner.repeat(data, job, network) for job in jobs]
        if any(lengths):
            panels[network.upper()] = methods[:-1]
        for job, outcomes in zip(jobs, methods, strict=True):
            index = np.mean(
                [jaccard(classes, cluster_rows(each.dictionary.T, clusters)) for each in outcomes]
            )
            rows.append(
                [
                    *(network.upper(), job.method, outcomes[0].exchanges(outcomes[0].last)),
                    f"{average(outcomes, 'objective'):.0f}",
                    f"{average(outcomes, 'consensus_error'):.1e}",
                    f"{index:.4f}",
                    PAPER.get(job.method, {}).get(network, MISSING),
                ]
            )
    draw_panels(bench.out / "lung.png", panels)
    header = ("network", "method", "exchanges", "objective", "consensus", "Jaccard", "the paper")
    yield Section(
        "Biclustering the lung data", header, rows, "The paper reports 0.7231 for centralised SSVD."
    )
