"""The boat: 150 agents on an undirected graph, then 500 on the digraphs N1 to N3."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from benchmarks.paper.bench import Bench
from benchmarks.paper.report import MISSING, Section, draw_panels
from benchmarks.paper.runs import Data, Outcome, Point, average, paper_job
from benchmarks.paper.sizes import AGENTS
from d4l_net.apps.denoise.rebuilding import psnr, rebuild
from d4l_net.arrays import Array
from d4l_net.data.pictures.patches import extract_patches
from d4l_net.job import Job, flag
from d4l_net.protocol.agent.learner import Learner

SIGMA, SIDE = 24.5 / 255, 8
PROBLEM: dict[str, Any] = {"atoms": SIDE * SIDE, "l1": 1 / SIDE, "l2": 1 / SIDE, "center": True}
#: Each method's first candidate has the paper's constants.
GRID: dict[str, list[dict[str, float]]] = {
    "linearized": [{}, {"gamma0": 0.1}, {"tau_d": 100.0}, {"tau_d": 1000.0}],
    "atc": [{}, {"gamma0": 0.1}, {"tau_d": 100.0}, {"tau_d": 1000.0}],
    "prox-pda": [{}, {"beta": 0.0002}, {"beta": 0.006}, {"beta": 0.02}],
}
PAPER_SECONDS = {"linearized": 2.862, "plain": 11.328, "atc": 9.838, "prox-pda": 30.98}
_EARLY = 200
PAPER_PSNR = {_EARLY: "about 27.3", 1000: "about 27.6"}


@dataclass(frozen=True, eq=False)
class Scene:
    clean: Array

    @classmethod
    def of(cls, bench: Bench, side: int) -> "Scene":
        image = bench.folder.boat()
        top, left = (max(0, length - side) // 2 for length in image.shape)
        return cls(image[top : top + side, left : left + side])

    @cached_property
    def noisy(self) -> Array:
        """Neither rounded nor clipped."""
        return self.clean + SIGMA * np.random.default_rng(0).standard_normal(self.clean.shape)

    @cached_property
    def patches(self) -> Data:
        return Data("boat", extract_patches(self.noisy, SIDE, dtype=np.float32), self._score)

    def _score(self, learners: Sequence[Learner]) -> Point:
        """As in the paper, each agent's codes times its own copy; a pixel is the mean of its patches."""
        fits = np.concatenate(
            [each.method.codes @ each.mixer.dictionary().astype(np.float32) for each in learners]
        )
        fits += self.patches.samples.mean(axis=1, keepdims=True)
        down, across = (length - SIDE + 1 for length in self.clean.shape)
        sums, counts = np.zeros(self.clean.shape), np.zeros(self.clean.shape)
        for (row, column), fit in zip(np.ndindex(SIDE, SIDE), fits.T, strict=True):
            sums[row : row + down, column : column + across] += fit.reshape(down, across)
            counts[row : row + down, column : column + across] += 1
        return {"psnr": psnr(self.clean, sums / counts, 1.0)}

    def pursuit_psnr(self, dictionary: Array) -> float:
        """With the codes that K-SVD denoising uses: matching pursuit down to the noise level."""
        return psnr(self.clean, rebuild(self.noisy, dictionary, SIGMA, refine=False), 1.0)


def boat(bench: Bench) -> Iterator[Section]:
    """With the paper's constants."""
    scene, lengths = Scene.of(bench, bench.size.boat_side), bench.size.boat
    first = _run(bench, scene, "linearized", lengths["linearized"])
    budget = (first.after(_EARLY) or first.last)["seconds"]
    runs = [
        first,
        *(_run(bench, scene, method, lengths[method], budget) for method in ("plain", "atc", "prox-pda")),
    ]
    draw_panels(bench.out / "boat.png", {"boat": [[outcome] for outcome in runs]})
    yield _quality(scene, runs)
    yield _speed(runs, budget)
    yield _references(bench, scene, runs[:2])


def tuning(bench: Bench) -> Iterator[Section]:
    """Every method gets as many candidates, and as many exchanges for each."""
    size, rows, winners = bench.size, [], []
    patches = Scene.of(bench, size.tuning_side).patches
    options = PROBLEM | {"agents": 16, "weights": "metropolis"}
    for method, candidates in GRID.items():
        jobs = [paper_job(method, size.tuning, **options, **constants) for constants in candidates]
        tried = [bench.runner.run(patches, job, "torus") for job in jobs]
        winners.append([min(tried, key=lambda outcome: outcome.last["objective"])])
        rows += [[_name(outcome.job), *_figures(outcome.last)] for outcome in tried]
    draw_panels(bench.out / "tuning.png", {"tuned": winners}, _name)
    note = (
        f"The central {size.tuning_side} x {size.tuning_side} pixels on a torus of 16 agents, "
        f"after {size.tuning} exchanges. Each method's first row has the paper's constants."
    )
    yield Section(
        "Tuning on part of the boat", ("candidate", "objective", "consensus", "PSNR, dB"), rows, note
    )


def _run(bench: Bench, scene: Scene, method: str, exchanges: int, seconds: float | None = None) -> Outcome:
    job = paper_job(method, exchanges, agents=150, weights="metropolis", **PROBLEM)
    return bench.runner.run(scene.patches, job, "undirected-150", seconds)


def _name(job: Job) -> str:
    changed = [name for name in ("tau_d", "gamma0", "beta") if getattr(job, name) != getattr(Job, name)]
    return " ".join([job.method, *(f"{flag(name)} {getattr(job, name):g}" for name in changed)])


def _figures(point: Point) -> list[str]:
    return [f"{point['objective']:.0f}", f"{point['consensus_error']:.1e}", f"{point['psnr']:.2f}"]


def _quality(scene: Scene, runs: Sequence[Outcome]) -> Section:
    rows = []
    for outcome in runs:
        for exchanges in sorted({_EARLY, outcome.exchanges(outcome.last)}):
            if point := outcome.after(exchanges):
                paper = PAPER_PSNR.get(exchanges) if outcome.job.method in ("linearized", "plain") else None
                rows.append([outcome.job.method, exchanges, *_figures(point), paper or MISSING])
    note = f"The noisy image has {psnr(scene.clean, scene.noisy, 1.0):.2f} dB; the paper's has 20.34."
    header = ("method", "exchanges", "objective", "consensus", "PSNR, dB", "the paper")
    return Section("The boat, from the agents' own codes", header, rows, note)


def _speed(runs: Sequence[Outcome], budget: float) -> Section:
    rows = []
    for outcome in runs:
        point = next((point for point in outcome.curve if point["seconds"] >= budget), outcome.last)
        pace = outcome.last["seconds"] / outcome.last["step"]
        paper = PAPER_SECONDS[outcome.job.method]
        rows.append([_name(outcome.job), f"{pace:.2f}", paper, point["step"], *_figures(point)])
    header = (
        "method",
        "s/iteration",
        "the paper",
        "iterations in the time",
        "objective",
        "consensus",
        "PSNR, dB",
    )
    note = (
        f"CPU seconds for all agents together. The time is {budget:.1f} s: linearized's first 200 exchanges."
    )
    return Section("The boat at equal run time", header, rows, note)


def _references(bench: Bench, scene: Scene, runs: Sequence[Outcome]) -> Section:
    count = min(bench.size.ksvd_patches, len(scene.patches.samples))

    def train() -> dict[str, Any]:
        chosen = (
            np.random.default_rng(0).choice(scene.patches.samples, count, replace=False).astype(np.float64)
        )
        chosen -= chosen.mean(axis=1, keepdims=True)
        return {name: learn(chosen).tolist() for name, learn in (("K-SVD", _ksvd), ("SPAMS", _spams))}

    central = bench.runner.remember("boat-central", [scene.patches.digest, count], train)
    dictionaries = {f"{name}, centralised": np.array(atoms) for name, atoms in central.items()}
    dictionaries |= {_name(outcome.job): outcome.dictionary for outcome in runs}
    rows = [[name, f"{scene.pursuit_psnr(atoms):.2f}"] for name, atoms in dictionaries.items()]
    note = (
        f"All are coded by the same error-bounded pursuit. The centralised ones learn from {count:,} patches."
    )
    return Section("The boat, from each final dictionary", ("dictionary", "PSNR, dB"), rows, note)


def _ksvd(patches: Array) -> Array:
    from dictlearn import DictionaryLearning

    learner = DictionaryLearning(
        PROBLEM["atoms"], fit_algorithm="ksvd", n_nonzero_coefs=2, max_iter=10, random_state=0
    )
    return np.asarray(learner.fit(patches).components_)


def _spams(patches: Array) -> Array:
    """The paper's elastic net, by online dictionary learning."""
    import spams

    settings = {"K": PROBLEM["atoms"], "lambda1": PROBLEM["l1"], "lambda2": PROBLEM["l2"], "mode": 2}
    batches = max(10, len(patches) // 100)
    return np.asarray(spams.trainDL(patches.T, iter=batches, numThreads=1, verbose=False, **settings).T)


def digraphs(bench: Bench) -> Iterator[Section]:
    patches, rows, panels = Scene.of(bench, bench.size.boat_side).patches, [], {}
    for network, (exchanges, for_atc) in bench.size.boat_digraphs.items():
        methods = [
            bench.runner.repeat(
                patches, paper_job(method, length, agents=AGENTS[network], **PROBLEM), network
            )
            for method, length in (("linearized", exchanges), ("plain", exchanges), ("atc", for_atc))
        ]
        panels[network.upper()] = methods
        for outcomes in methods:
            first, mean = outcomes[0], {name: average(outcomes, name) for name in outcomes[0].last}
            rows.append([network.upper(), first.job.method, first.exchanges(first.last), *_figures(mean)])
    draw_panels(bench.out / "boat-digraphs.png", panels)
    header = ("network", "method", "exchanges", "objective", "consensus", "PSNR, dB")
    yield Section(
        "The boat on digraphs of 500 agents", header, rows, "The paper gives only curves for these."
    )
