"""Against the centralised libraries, with all the data in one place and every core."""

import time
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from statistics import median
from typing import TypeVar

import numpy as np
import spams
from threadpoolctl import threadpool_limits

from benchmarks.speed.harness import CORES, INSTALLS, RELEASE, Bench, Run, score
from d4l_net.arrays import Array

T = TypeVar("T")
Timed = tuple[float, Array]  # seconds, and atoms as rows
PATCH_JOB = ("--agents", 2, "--atoms", 64, "--l1", 0.125)
_FACE_WEIGHT, _FACE_TARGET = 1 / 19, 162.5


def _spams(samples: Array, atoms: int, weight: float, batches: int, positive: bool, threads: int) -> Timed:
    """Learning and one coding pass, in float32 like ours; reading the data is not counted against it."""
    columns, began = np.asfortranarray(samples.T), time.perf_counter()
    weights = {"lambda1": weight, "lambda2": weight}
    signs = {"posAlpha": positive, "posD": positive}
    learned = spams.trainDL(
        columns, K=atoms, iter=batches, numThreads=threads, verbose=False, **weights, **signs
    )
    spams.lasso(columns, D=learned, pos=positive, numThreads=CORES, **weights)
    return time.perf_counter() - began, learned.T


def _at_its_best(peer: Callable[[int], Timed], repeats: int) -> Timed:
    """A peer may be faster on one thread than on all, so try both. The median time, and its atoms."""
    first = {threads: peer(threads) for threads in {1, CORES}}
    threads = min(first, key=lambda count: first[count][0])
    runs = [first[threads], *(peer(threads) for _ in range(repeats - 1))]
    return median(run[0] for run in runs), runs[0][1]


def _seconds(peer: Callable[[int], Timed], threads: int) -> float:
    return peer(threads)[0]


def _first(ladder: Iterable[int], attempt: Callable[[int], T], good: Callable[[T], bool]) -> int:
    """The least effort on the ladder that reaches the target."""
    return next(effort for effort in ladder if good(attempt(effort)))


def patches(bench: Bench) -> Iterator[str]:
    """SPAMS takes so long that it runs once, with the threads that a short trial favours."""
    for photograph in bench.photographs:
        samples = bench.patches(photograph=photograph)
        data, theirs = bench.save(samples), partial(_spams, samples, 64, 0.125)
        trial = partial(_spams, samples[:5000], 64, 0.125, 100, False)
        their_time, atoms = theirs(3000, False, min({1, CORES}, key=partial(_seconds, trial)))
        best = score(samples, atoms, 0.125, 0.125)
        yield f"{photograph}: SPAMS, 3,000 batches and coding: {their_time:.2f} s, objective {best:.1f}"
        ours = [bench.run(data, *PATCH_JOB, "--l2", 0.125) for _ in range(bench.repeats)]
        our_time, mine = median(run.seconds for run in ours), score(samples, ours[0].atoms, 0.125, 0.125)
        yield (
            f"{photograph}: {ours[0].summary['steps']} steps in {our_time:.2f} s, {our_time / their_time:.2f}x; "
            f"objective {mine / best - 1:+.2%}"
        )


def release(bench: Bench) -> Iterator[str]:
    """The job of `patches`, against the released version. The runs take turns, so that load hits all alike."""
    sides = {RELEASE: partial(bench.run, tree=bench.released_tree())}
    sides |= {install: partial(bench.run, kernel=kernel) for install, kernel in INSTALLS.items()}
    for photograph in bench.photographs:
        samples = bench.patches(photograph=photograph)
        data, tiny = bench.save(samples), bench.save(samples[:500])
        for run in sides.values():  # so that Python has compiled each tree
            run(tiny, *PATCH_JOB, "--steps", 1)
        turns = [
            {name: run(data, *PATCH_JOB, "--l2", 0.125) for name, run in sides.items()}
            for _ in range(bench.repeats)
        ]
        seconds = {name: median(turn[name].seconds for turn in turns) for name in sides}
        for name, first in turns[0].items():
            yield (
                f"{photograph}, {name}: {seconds[name]:.2f} s, {seconds[name] / seconds[RELEASE]:.2f}x; "
                f"objective {score(samples, first.atoms, 0.125, 0.125):.1f}"
            )


def faces(bench: Bench) -> Iterator[str]:
    samples, weight = bench.faces(), _FACE_WEIGHT
    data = bench.save(samples)

    def ours(steps: int, kernel: str = "auto") -> Run:
        job = ("--problem", "nnsc", "--atoms", 49, "--l1", weight, "--l2", weight)
        return bench.run(data, "--agents", 2, *job, "--steps", steps, kernel=kernel)

    def theirs(batches: int, threads: int = CORES) -> Timed:
        return _spams(samples, 49, weight, batches, True, threads)

    def reached(atoms: Array) -> bool:
        return score(samples, atoms, weight, weight, nonnegative=True) <= _FACE_TARGET

    steps = _first(range(15, 200, 5), ours, lambda run: reached(run.atoms))
    batches = _first(range(20, 1000, 10), theirs, lambda result: reached(result[1]))
    their_time, _ = _at_its_best(partial(theirs, batches), bench.repeats)
    yield f"SPAMS: {their_time:.2f} s for {batches} batches and coding"
    for install, kernel in INSTALLS.items():
        runs = [ours(steps, kernel) for _ in range(bench.repeats)]
        learning, whole = median(run.summary["seconds"] for run in runs), median(run.seconds for run in runs)
        yield (
            f"{install}: {learning:.2f} s for {steps} steps, and {whole - learning:.2f} s to start and exit; "
            f"time {learning / their_time:.2f}x, with start-up {whole / their_time:.2f}x"
        )


def sklearn(bench: Bench) -> Iterator[str]:
    from sklearn.decomposition import MiniBatchDictionaryLearning

    samples = bench.patches()

    def theirs(threads: int) -> Timed:
        with threadpool_limits(threads):
            began = time.perf_counter()
            learner = MiniBatchDictionaryLearning(64, alpha=0.125, random_state=0).fit(samples)
            return time.perf_counter() - began, learner.components_

    their_time, atoms = _at_its_best(theirs, bench.repeats)
    target, data = score(samples, atoms, 0.125, 0.0), bench.save(samples)

    def ours(steps: int) -> Run:
        return bench.run(data, *PATCH_JOB, "--l2", 0, "--steps", steps)

    steps = _first(range(2, 300, 2), ours, lambda run: score(samples, run.atoms, 0.125, 0.0) <= target)
    runs = [ours(steps) for _ in range(bench.repeats)]
    whole, learning = median(run.seconds for run in runs), median(run.summary["seconds"] for run in runs)
    default = bench.run(data, *PATCH_JOB, "--l2", 0)
    yield f"scikit-learn, fit alone: {their_time:.2f} s, objective {target:.1f}"
    yield f"d4l run to that objective, with start-up and final codes: {whole:.2f} s, {steps} steps"
    yield f"{their_time / whole:.1f}x faster; without start-up {their_time / learning:.1f}x"
    gap = score(samples, default.atoms, 0.125, 0.0) / target - 1
    yield f"stopping by itself: {default.seconds:.2f} s, objective {gap:+.2%}"
