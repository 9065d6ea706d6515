"""What `supervised`, `low-rank-sparse` and the Huber loss achieve with their defaults.

    python benchmarks/problems.py [supervised] [low-rank] [huber] [--repeats N]

Needs the sklearn extra. Every job runs `fast` in the simulator, with four agents.
"""

import argparse
import logging
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn import datasets
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import train_test_split
from sklearn.preprocessing import StandardScaler

from d4l_net.arrays import Array
from d4l_net.data.table import Table
from d4l_net.job import Job
from d4l_net.methods.catalog import precision_of
from d4l_net.model import Model
from d4l_net.problems.supervised import Supervised
from d4l_net.runtime.checks import make_shard
from d4l_net.runtime.launcher import split_table
from d4l_net.runtime.simulator import Simulation
from d4l_net.topology.spec import Topology

SCALES = (1.0, 1e-4, 255.0)


def learn(samples: Array, labels: Array | None = None, **options: Any) -> Model:
    job = Job(**options)
    table = Table(samples.astype(precision_of(job)), labels=None if labels is None else labels.astype(str))
    shards = [make_shard(part, job) for part in split_table(table, job.agents)]
    model = Simulation(job, Topology.builtin(job.topology), shards).run().journal.model
    assert model is not None
    return model


def two_class_sets() -> Iterator[tuple[str, Array, Array, bool]]:
    """Name, samples, labels, and whether to standardise the features."""
    samples, kind = datasets.load_breast_cancer(return_X_y=True)
    yield "breast cancer, standardised", samples, kind == 1, True
    yield "breast cancer, as given", samples, kind == 1, False
    samples, digit = datasets.load_digits(return_X_y=True)
    pair = np.isin(digit, (3, 8))
    yield "digits, 3 or 8", samples[pair], digit[pair] == 8, False
    yield "digits, odd or even", samples, digit % 2 == 1, False
    samples, cultivar = datasets.load_wine(return_X_y=True)
    yield "wine, cultivar 1 or not, standardised", samples, cultivar == 1, True
    samples, species = datasets.load_iris(return_X_y=True)
    yield "iris, versicolor or virginica, standardised", samples[50:], species[50:] == 2, True


def accuracies(model: Model, samples: Array, truth: Array) -> list[float]:
    """By trying both labels, as the model does, and from codes for reconstruction alone."""
    loss = Supervised(offset=model.parameters.classifier_offset)
    unlabelled = loss.margins(model.dictionary, model.encode(samples, 1e-4), samples)
    return [float(np.mean((margins > 0) == truth)) for margins in (model.margins(samples, 1e-4), unlabelled)]


def supervised(repeats: int) -> None:
    heading(
        "held-out accuracy, %",
        "logistic regression",
        "defaults",
        "unlabelled codes",
        "x 1e-4",
        "x 255",
        "paper's loss",
        "paper's loss, unlabelled codes",
    )
    for name, samples, truth, standardise in two_class_sets():
        rows = []
        for seed in range(repeats):
            train, test, known, hidden = train_test_split(
                samples, truth, test_size=0.5, random_state=seed, stratify=truth
            )
            scaler = StandardScaler().fit(train)
            scaled = scaler.transform(train), scaler.transform(test)
            row = [LogisticRegression(max_iter=1000).fit(scaled[0], known).score(scaled[1], hidden)]
            train, test = scaled if standardise else (train, test)
            for scale in SCALES:
                model = learn(scale * train, known, problem="supervised", seed=seed)
                row += accuracies(model, scale * test, hidden)[: 2 if scale == 1 else 1]
            # The paper's loss has no units, so it gets samples of unit norm on average.
            unit = np.linalg.norm(train) / np.sqrt(len(train))
            paper = {"label_weight": 1.0, "classifier_offset": 0.0, "classifier_norm": 1.0}
            model = learn(train / unit, known, problem="supervised", seed=seed, **paper)
            rows.append(row + accuracies(model, test / unit, hidden))
        line(name, 100 * np.mean(rows, axis=0), ".1f")


@dataclass(frozen=True)
class Planted:
    samples: Array
    low_rank: Array
    sparse: Array  # before the degradation
    clean: Array
    atoms: Array
    entry: float  # the root mean square of a clean entry


def plant(
    seed: int, rank: int, strength: float = 1.0, degradation: Array | None = None, outliers: float = 0.0
) -> Planted:
    """1,000 samples of 100 features: 2 of 20 atoms each, `strength` times as much of low rank, and 5% noise.

    `outliers` is the share of entries that are moved by ten times a typical entry.
    """
    random, count, features, size = np.random.default_rng([seed, 1]), 1000, 100, 20
    atoms = random.standard_normal((size, features))
    atoms /= np.linalg.norm(atoms, axis=1, keepdims=True)
    used = random.random((count, size)).argsort(axis=1) < 2
    sparse = (used * random.choice([-1, 1], used.shape) * random.uniform(0.5, 1.5, used.shape)) @ atoms
    seen = sparse if degradation is None else sparse @ degradation.T
    low_rank = random.standard_normal((count, rank)) @ random.standard_normal((rank, features))
    low_rank *= strength * np.linalg.norm(seen) / (np.linalg.norm(low_rank) or 1.0)
    clean = low_rank + seen
    entry = float(np.sqrt(np.mean(clean**2)))
    spikes = 10 * (random.random(clean.shape) < outliers) * random.choice([-1, 1], clean.shape)
    samples = clean + entry * (0.05 * random.standard_normal(clean.shape) + spikes)
    return Planted(samples, low_rank, sparse, clean, atoms, entry)


def error(found: Array, truth: Array) -> float:
    return float(np.linalg.norm(found - truth) / np.linalg.norm(truth))


def likeness(model: Model, atoms: Array) -> float:
    """The mean cosine between a planted atom and the nearest learned one."""
    learned = model.components[model.parameters.rank :]
    learned = learned / np.maximum(np.linalg.norm(learned, axis=1, keepdims=True), 1e-30)
    return float(np.abs(atoms @ learned.T).max(axis=1).mean())


def low_rank(repeats: int) -> None:
    identity = np.eye(100)
    blur = 0.6 * identity + 0.2 * (np.roll(identity, 1, axis=1) + np.roll(identity, -1, axis=1))
    cases = [("equal parts" + (f", x {scale:g}" if scale != 1 else ""), scale, 1.0, None) for scale in SCALES]
    cases += [
        ("low-rank part 3 times the sparse", 1.0, 3.0, None),
        ("low-rank part a third of the sparse", 1.0, 1 / 3, None),
        ("equal parts, H a blur", 1.0, 1.0, blur),
    ]
    heading(
        "relative error", "low-rank part", "by truncated SVD", "sparse part", "their sum", "atoms' cosine"
    )
    for name, scale, strength, degradation in cases:
        rows = []
        for seed in range(repeats):
            data = plant(seed, 2, strength, degradation)
            samples = scale * data.samples
            model = learn(samples, problem="low-rank-sparse", atoms=20, degradation=degradation, seed=seed)
            low, sparse = model.decompose(samples)
            top = np.linalg.svd(data.samples, full_matrices=False)[2][:2]
            rows.append(
                [
                    error(low / scale, data.low_rank),
                    error(data.samples @ top.T @ top, data.low_rank),
                    error(sparse / scale, data.sparse),
                    error(model.decode(model.encode(samples)) / scale, data.clean),
                    likeness(model, data.atoms),
                ]
            )
        line(name, np.mean(rows, axis=0), ".2f")


def huber(repeats: int) -> None:
    heading("error against the clean data", "quadratic", "δ = 0.1", "δ = 0.3", "δ = 1")
    cases = [("low-rank-sparse", 0.0, 1.0), *(("low-rank-sparse", 0.05, scale) for scale in SCALES)]
    for problem, outliers, scale in [*cases, ("elastic-net", 0.05, 1.0)]:
        rows = []
        for seed in range(repeats):
            data, row = plant(seed, 2 if problem == "low-rank-sparse" else 0, outliers=outliers), []
            for delta in (None, 0.1, 0.3, 1.0):  # in typical entries
                samples, threshold = scale * data.samples, delta and delta * data.entry * scale
                model = learn(samples, problem=problem, atoms=20, huber=threshold, seed=seed)
                row.append(error(model.decode(model.encode(samples, 1e-3)) / scale, data.clean))
            rows.append(row)
        name = f"{problem}, {outliers:.0%} outliers" + (f", x {scale:g}" if scale != 1 else "")
        line(name, np.mean(rows, axis=0), ".2f")


def heading(*titles: str) -> None:
    print(f"\n| {' | '.join(titles)} |\n|{'---|' * len(titles)}")


def line(name: str, figures: Sequence[float], style: str) -> None:
    print(f"| {name} | {' | '.join(format(figure, style) for figure in figures)} |", flush=True)


PARTS: dict[str, Callable[[int], None]] = {"supervised": supervised, "low-rank": low_rank, "huber": huber}


def main() -> None:
    parser = argparse.ArgumentParser(description="Print the tables of docs/problems.md.")
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)} [all]")
    parser.add_argument("--repeats", type=int, default=1, help="seeds to average over [1]")
    arguments = parser.parse_args()
    if arguments.repeats < 1 or not set(arguments.parts) <= PARTS.keys():
        parser.error(f"give at least one repeat, and parts from {', '.join(PARTS)}")
    logging.disable(logging.WARNING)  # unused atoms on the smallest sets
    for name in arguments.parts or PARTS:
        PARTS[name](arguments.repeats)


if __name__ == "__main__":
    main()
