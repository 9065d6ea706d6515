"""Non-negative sparse coding and sparse PCA, on the faces and on natural patches."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from benchmarks.paper.bench import Bench
from benchmarks.paper.data import natural_patches
from benchmarks.paper.report import MISSING, Section, draw_panels
from benchmarks.paper.runs import Data, Outcome, average, paper_job
from benchmarks.paper.sizes import AGENTS, Lengths
from d4l_net.arrays import Array
from d4l_net.job import Job

#: The paper's objectives after 1,500 exchanges on N4 to N9. Its patches are from VOC 2006, and ours are not.
PAPER = {
    ("faces", "nnsc", "plain"): (169.8, 169.9, 169.8, 169.9, 169.8, 169.8),
    ("faces", "nnsc", "atc"): (171.9, 172.2, 177.2, 177.3, 191.0, 190.9),
    ("faces", "spca", "plain"): (181.9, 185.1, 182.7, 186.3, 181.9, 182.6),
    ("faces", "spca", "atc"): (453.1, 446.4, 517.3, 512.0, 566.0, 566.9),
    ("patches", "nnsc", "plain"): (845.2, 845.9, 844.8, 844.5, 844.8, 845.0),
    ("patches", "nnsc", "atc"): (848.8, 850.1, 879.5, 879.3, 941.2, 941.8),
    ("patches", "spca", "plain"): (849.3, 866.0, 864.8, 859.1, 872.7, 869.1),
    ("patches", "spca", "atc"): (2516.0, 2533.6, 2621.0, 2624.1, 2643.2, 2642.0),
}
_HEADER = ("network", "method", "exchanges", "objective", "consensus", "stationarity")
_CHANGING = ("exponential", "random")


def nnsc(bench: Bench) -> Iterator[Section]:
    yield _networks(bench, Data("faces", bench.folder.faces()), "nnsc", bench.size.faces_nnsc)


def spca(bench: Bench) -> Iterator[Section]:
    faces = Data("faces", bench.folder.faces())
    yield _networks(bench, faces, "spca", bench.size.faces_spca)
    yield _readings(bench, faces)


def patches(bench: Bench) -> Iterator[Section]:
    data = Data("patches", natural_patches())
    for problem in ("nnsc", "spca"):
        yield _networks(bench, data, problem, bench.size.patches)


def changing(bench: Bench) -> Iterator[Section]:
    """What the paper proves but does not run: no single round's graph need be strongly connected."""
    faces, exchanges = Data("faces", bench.folder.faces()), bench.size.changing
    results = {name: _compare(bench, faces, "nnsc", name, 10, (exchanges, exchanges)) for name in _CHANGING}
    draw_panels(bench.out / "changing.png", {name: methods[:-1] for name, methods in results.items()})
    rows = [_row(name, outcomes) for name, methods in results.items() for outcomes in methods]
    note = "10 agents. Each round, each sends to one other: at hops 1, 2, 4, 8 in turn, or chosen at random."
    yield Section("NNSC on the faces, over time-varying digraphs", _HEADER, rows, note)


def _problem(data: Data, problem: str) -> dict[str, Any]:
    weight = 1 / math.sqrt(data.samples.shape[1])
    on_atoms = {"atom_l1": weight, "atom_l2": weight} if problem == "spca" else {}
    return {"problem": problem, "atoms": 49, "l1": weight, "l2": weight, "normalize": True, **on_atoms}


def _compare(
    bench: Bench, data: Data, problem: str, network: str, agents: int, lengths: tuple[int, int]
) -> list[list[Outcome]]:
    """plain and atc, unless left out, and last fast."""
    options = _problem(data, problem) | {"agents": agents}
    constants = {
        "gamma0": 0.2,
        "tau_x": 10.0,
        "dictionary_surrogate": "exact" if problem == "spca" else "linear",
    }
    jobs = [
        paper_job(method, exchanges, **options, **constants)
        for method, exchanges in zip(("plain", "atc"), lengths, strict=True)
        if exchanges
    ]
    jobs.append(Job(steps=bench.size.fast_steps, **options))
    return [bench.runner.repeat(data, job, network) for job in jobs]


def _row(network: str, outcomes: Sequence[Outcome]) -> list[object]:
    return [
        network,
        outcomes[0].job.method,
        round(np.mean([outcome.exchanges(outcome.last) for outcome in outcomes])),
        f"{average(outcomes, 'objective'):.1f}",
        f"{average(outcomes, 'consensus_error'):.1e}",
        f"{average(outcomes, 'stationarity'):.1e}",
    ]


def _networks(bench: Bench, data: Data, problem: str, lengths: Lengths) -> Section:
    rows, panels = [], {}
    for network, exchanges in lengths.items():
        methods = _compare(bench, data, problem, network, AGENTS[network], exchanges)
        panels[network.upper()] = methods[:-1]
        for outcomes in methods:
            printed = PAPER.get((data.name, problem, outcomes[0].job.method))
            rows.append(
                [*_row(network.upper(), outcomes), printed[int(network[1]) - 4] if printed else MISSING]
            )
    draw_panels(bench.out / f"{problem}-{data.name}.png", panels)
    note = "Samples have unit norm. The paper's objectives are after 1,500 exchanges."
    if data.name == "patches":
        note += " They are on VOC 2006; ours are on 10,000 patches of scikit-image's photographs."
    return Section(f"{problem.upper()} on the {data.name}", (*_HEADER, "the paper"), rows, note)


def _atom_penalty(dictionary: Array, weight: float) -> float:
    return weight * float(np.abs(dictionary).sum() + np.square(dictionary).sum() / 2)


def _readings(bench: Bench, faces: Data) -> Section:
    """The paper states no preprocessing, and its norm bound can be read in two ways."""
    rows, stated = [], _problem(faces, "spca") | {"agents": 1, "dtype": "float64"}
    readings: dict[str, dict[str, Any]] = {
        "as stated": {},
        "centred": {"center": True},
        "bound on rows": {"bound": "rows"},
        "bound on rows, centred": {"bound": "rows", "center": True},
        "half the atoms' penalty": dict.fromkeys(("atom_l1", "atom_l2"), stated["atom_l1"] / 2),
    }
    for name, changes in readings.items():
        options = stated | changes
        outcome = bench.runner.run(faces, Job(steps=bench.size.central_steps, **options), "complete")
        objective, penalty = outcome.last["objective"], _atom_penalty(outcome.dictionary, options["atom_l1"])
        used = np.count_nonzero(outcome.dictionary.any(axis=1))
        rows.append([name, f"{objective:.1f}", f"{objective - penalty:.1f}", used])
    header = ("reading", "objective", "without the atoms' penalty", "atoms used")
    note = f"All faces at one agent, {bench.size.central_steps} steps of fast. The paper has 181.9 to 186.3."
    return Section("SPCA on the faces, under each reading of the problem", header, rows, note)
