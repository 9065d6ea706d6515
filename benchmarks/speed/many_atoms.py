"""The classic setting, against SPAMS: 256 atoms on unit 8x8 patches, λ = 0.15 and no ridge."""

import time
from collections.abc import Callable, Iterator
from functools import partial
from statistics import median
from typing import TypeVar

import numpy as np
import spams
from threadpoolctl import threadpool_limits

from benchmarks.speed.harness import CORES, INSTALLS, Bench, score
from d4l_net.arrays import Array
from d4l_net.methods.coding import use_kernel
from d4l_net.model import Model
from d4l_net.problems.catalog import Parameters

T = TypeVar("T")
_ATOMS, _L1 = 256, 0.15
_JOB = ("--agents", 2, "--atoms", _ATOMS, "--l1", _L1, "--l2", 0)
_BATCH = 512  # what SPAMS takes by itself for two threads


def _timed(work: Callable[[], T]) -> tuple[float, T]:
    began = time.perf_counter()
    result = work()
    return time.perf_counter() - began, result


def _train(samples: Array, batches: int, threads: int = CORES, atoms: int = _ATOMS, l1: float = _L1) -> Array:
    weights = {"K": atoms, "lambda1": l1, "lambda2": 0.0}
    effort = {"iter": batches, "batchsize": _BATCH, "numThreads": threads}
    return np.asarray(spams.trainDL(np.asfortranarray(samples.T), verbose=False, **weights, **effort).T)


def _lars(samples: Array, atoms: Array, l1: float, threads: int) -> object:
    columns, dictionary = np.asfortranarray(samples.T), np.asfortranarray(atoms.T)
    return spams.lasso(columns, D=dictionary, lambda1=l1, numThreads=threads)


def _compare_encoding(samples: Array, atoms: Array, l1: float, kernels: dict[str, str], repeats: int) -> str:
    """`Model.encode` with its default tolerance against LARS, both in float32 on one thread."""
    shape = {"atoms": len(atoms), "features": atoms.shape[1], "samples": len(samples)}
    model = Model(atoms, Parameters("elastic-net", scale=1.0, l1=l1, l2=0.0, **shape))
    best = score(samples, atoms, l1, 0.0)
    with threadpool_limits(1):
        theirs = median(_timed(partial(_lars, samples, atoms, l1, 1))[0] for _ in range(repeats))
        parts = [f"SPAMS {theirs:.3f} s"]
        for install, kernel in kernels.items():
            use_kernel(kernel)
            runs = [_timed(partial(model.encode, samples)) for _ in range(repeats)]
            ours, codes = median(seconds for seconds, _ in runs), runs[0][1].astype(np.float64)
            objective = np.square(samples - codes @ atoms).sum() / 2 + l1 * np.abs(codes).sum()
            parts.append(
                f"{install} {ours:.3f} s, {ours / theirs:.2f}x, objective {objective / best - 1:+.0e}"
            )
    return "; ".join(parts)


def _load_kernel() -> Iterator[str]:
    """A process does this once, so it is timed apart from the encoding."""
    if "jit" in INSTALLS:
        use_kernel("jit")
        ones = np.ones((1, 1), np.float32)
        model = Model(
            ones, Parameters("elastic-net", atoms=1, features=1, samples=1, scale=1.0, l1=_L1, l2=0.0)
        )
        yield f"loading the kernel: {_timed(partial(model.encode, ones))[0]:.2f} s"


def encoding(bench: Bench) -> Iterator[str]:
    yield from _load_kernel()
    for photograph in bench.photographs:
        patches = bench.unit_patches(photograph)
        atoms = _train(patches[20_000:], 200)
        yield f"{photograph}: {_compare_encoding(patches[:20_000], atoms, _L1, INSTALLS, bench.repeats)}"


def corners(bench: Bench) -> Iterator[str]:
    """Encoding 1,000 patches where solvers have trouble. So few get the kernel only when it is asked for."""
    yield from _load_kernel()
    kernels = {install: "jit" if install == "jit" else "numpy" for install in INSTALLS}
    patches = bench.unit_patches(bench.photographs[0])
    samples, atoms = patches[:1000], _train(patches[1000:], 200)
    alike = np.repeat(atoms[:64], 4, axis=0) + np.random.default_rng(0).normal(0, 0.003, atoms.shape)
    cases = {
        "λ = 0.001": (atoms, 0.001),
        "λ = 0.02": (atoms, 0.02),
        "λ = 0.6": (atoms, 0.6),
        "atoms in fours, nearly alike": (
            (alike / np.linalg.norm(alike, axis=1)[:, None]).astype(np.float32),
            _L1,
        ),
        "1,024 patches as atoms": (patches[-1024:], _L1),
    }
    for name, (dictionary, l1) in cases.items():
        yield f"{name}: {_compare_encoding(samples, dictionary, l1, kernels, bench.repeats)}"


def settling(bench: Bench) -> Iterator[str]:
    """A small job that must stop by itself."""
    for photograph in bench.photographs:
        samples = bench.unit_patches(photograph)[:4000]
        data, (seconds, atoms) = bench.save(samples), _timed(partial(_train, samples, 200))
        target = score(samples, atoms, _L1, 0.0)
        yield f"{photograph}: SPAMS, 200 batches: {seconds:.1f} s, objective {target:.1f}"
        for install, kernel in INSTALLS.items():
            run = bench.run(data, *_JOB, kernel=kernel)
            yield (
                f"{photograph}, {install}: {run.summary['ending']} in {run.summary['steps']} steps and "
                f"{run.seconds:.1f} s, objective {score(samples, run.atoms, _L1, 0.0) / target - 1:+.2%}"
            )


def hard(bench: Bench) -> Iterator[str]:
    """Small jobs in the corners, which must also stop by themselves. They are too small for the kernel."""
    patches = bench.unit_patches(bench.photographs[0])
    for count, size, l1 in ((2000, 256, 0.6), (1000, 128, 0.01), (2000, 1024, _L1)):
        samples = patches[:count]
        seconds, atoms = _timed(partial(_train, samples, 200, CORES, size, l1))
        run = bench.run(bench.save(samples), "--agents", 2, "--atoms", size, "--l1", l1, "--l2", 0)
        gap = score(samples, run.atoms, l1, 0.0) / score(samples, atoms, l1, 0.0) - 1
        yield (
            f"{count:,} patches, K = {size}, λ = {l1}: SPAMS, 200 batches: {seconds:.1f} s; "
            f"{run.summary['ending']} in {run.summary['steps']} steps and {run.seconds:.1f} s, objective {gap:+.2%}"
        )


def large(bench: Bench) -> Iterator[str]:
    """The whole command, with the fewest --steps on a ladder that reach SPAMS's objective. Single runs."""
    for photograph in bench.photographs:
        samples = bench.unit_patches(photograph)[:250_000]
        data = bench.save(samples)
        threads = min({1, CORES}, key=lambda count: _timed(partial(_train, samples, 60, count))[0])
        learning, atoms = _timed(partial(_train, samples, 3000, threads))
        theirs = learning + _timed(partial(_lars, samples, atoms, _L1, CORES))[0]
        target = score(samples, atoms, _L1, 0.0)
        yield f"{photograph}: SPAMS, 3,000 batches and coding: {theirs:.1f} s, objective {target:.1f}"
        ladder = range(12, 200, 4)
        for install, kernel in reversed(INSTALLS.items()):  # the quicker one climbs most of the ladder
            # The summary only picks the rung; the figure that is shown is the evaluator's.
            runs = (bench.run(data, *_JOB, "--steps", steps, kernel=kernel) for steps in ladder)
            run = next(run for run in runs if run.summary["objective"] <= target)
            ladder = range(run.summary["steps"], ladder.stop, ladder.step)
            yield (
                f"{photograph}, {install}: {run.summary['steps']} steps in {run.seconds:.1f} s, "
                f"{run.seconds / theirs:.2f}x; objective {score(samples, run.atoms, _L1, 0.0) / target - 1:+.3%}"
            )
        run = bench.run(data, *_JOB)
        yield (
            f"{photograph}, without --steps: {run.summary['steps']} steps in {run.seconds:.1f} s, "
            f"{run.seconds / theirs:.2f}x; objective {score(samples, run.atoms, _L1, 0.0) / target - 1:+.3%}"
        )
