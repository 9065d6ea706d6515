"""Sparse shards, and shards larger than memory: python -m benchmarks.shards [PART ...]"""

import json
import os
import signal
import subprocess
import sys
import sysconfig
import tempfile
import time
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import click
import numpy as np
from scipy import sparse

from benchmarks.peaks import family, peak_bytes
from d4l_net.arrays import Array
from d4l_net.blocks import squared_errors

NNSC = ("--problem", "nnsc", "--atoms", 10, "--agents", 2)
_LINES_A_PASSAGE = 40


@dataclass(frozen=True)
class Measured:
    seconds: float
    megabytes: float  # in the largest process
    summary: dict[str, Any]

    def __str__(self) -> str:
        text = f"{self.seconds:.1f} s, {self.megabytes:.0f} MB"
        return text + (
            " ({steps} steps, objective {objective:.8g})".format(**self.summary) if self.summary else ""
        )


def start(*words: object) -> subprocess.Popen[bytes]:
    command = [sys.executable, "-m", "d4l_net.cli", "d4l", *map(str, words)]
    return subprocess.Popen(command, stdout=subprocess.DEVNULL)


def measure(*words: object, out: Path) -> Measured:
    began, process = time.perf_counter(), start(*words, "--out", out)
    peaks = peak_bytes(process)
    assert process.returncode == 0
    summary = json.loads((out / "summary.json").read_text()) if out.is_dir() else {}
    assert len(peaks) > len(summary.get("agents", ())), "an agent was not seen"
    return Measured(time.perf_counter() - began, max(peaks.values()) / 1e6, summary)


def topic_counts(samples: int, features: int = 20_000, nonzeros: int = 40, topics: int = 10) -> Any:
    """Each row draws its distinct words from two topics, in each of which frequencies fall as Zipf's do."""
    random = np.random.default_rng(0)
    words = np.array([random.permutation(features) for _ in range(topics)], np.int32)
    blocks = []
    for _ in range(samples // 10_000):
        shape = (10_000, 3 * nonzeros)
        topic = np.take_along_axis(
            random.integers(topics, size=(10_000, 2)), random.integers(2, size=shape), 1
        )
        drawn = np.sort(words[topic, (features ** random.random(shape)).astype(int) - 1], axis=1)
        repeats = np.diff(drawn, axis=1, prepend=-1) == 0
        kept = np.take_along_axis(drawn, (repeats + random.random(shape)).argsort(axis=1)[:, :nonzeros], 1)
        counts = 1 + random.poisson(1.0, kept.size).astype(np.float32)
        ends = np.arange(0, kept.size + 1, nonzeros)
        blocks.append(sparse.csr_array((counts, kept.ravel(), ends), (10_000, features)))
    return sparse.vstack(blocks, format="csr")


def counts(folder: Path) -> None:
    """100,000 x 20,000 with 40 nonzeros a row, and then ten times as many rows."""
    results = []
    for samples in (100_000, 1_000_000):
        sparse.save_npz(data := folder / "counts.npz", topic_counts(samples), compressed=False)
        free = measure("run", data, *NNSC, out=folder / f"free-{samples}")
        fixed = measure(
            "run", data, *NNSC, "--steps", 60, "--init", folder / "free-100000", out=folder / f"{samples}"
        )
        click.echo(f"{samples:,} rows, to convergence: {free}; 60 steps on all rows: {fixed}")
        results.append((free, fixed))
    for name, small, large in zip(("to convergence", "60 steps"), *results, strict=True):
        time_ratio, memory_ratio = large.seconds / small.seconds, large.megabytes / small.megabytes
        click.echo(
            f"ten times the nonzeros, {name}: {time_ratio:.1f}x the time, {memory_ratio:.1f}x the memory"
        )
    limited = measure("run", data, *NNSC, "--memory", "250MB", out=folder / "limited")
    click.echo(f"1,000,000 rows, --memory 250MB: {limited}")


def installed_words() -> Any:
    """Counts of words in passages of the documentation strings that are installed beside this package."""
    import re

    from sklearn.feature_extraction.text import CountVectorizer

    passages = []
    for path in sorted(Path(sysconfig.get_path("purelib")).rglob("*.py")):
        for text in re.findall(r'"""(.*?)"""', path.read_text(errors="replace"), re.DOTALL):
            lines = text.splitlines()
            cuts = range(0, len(lines) if len(text) > 200 else 0, _LINES_A_PASSAGE)
            passages += [" ".join(lines[cut : cut + _LINES_A_PASSAGE]) for cut in cuts]
    counter = CountVectorizer(stop_words="english", token_pattern="[a-z]{3,}", min_df=3, max_features=20_000)
    return sparse.csr_array(counter.fit_transform(passages))


def words(folder: Path) -> None:
    """Against scikit-learn's NMF with its defaults. The fit is the squared error, as a share of the energy."""
    from sklearn.decomposition import NMF
    from sklearn.feature_extraction.text import TfidfTransformer

    from d4l_net.estimators import DecentralizedNMF

    raw = installed_words()
    click.echo(f"{raw.shape[0]:,} passages x {raw.shape[1]:,} words, {raw.nnz:,} nonzeros")
    warnings.simplefilter("ignore")
    for name, matrix in (
        ("counts", raw.astype(np.float64)),
        ("tf-idf", TfidfTransformer().fit_transform(raw)),
    ):
        for atoms in (10, 30):
            results = []
            for estimator in (NMF(atoms, random_state=0), DecentralizedNMF(atoms, alpha=0, random_state=0)):
                began = time.perf_counter()
                codes = estimator.fit_transform(matrix)
                seconds = time.perf_counter() - began
                error = squared_errors(matrix, codes, estimator.components_).sum() / (
                    matrix.data @ matrix.data
                )
                results.append((seconds, error))
            (their_time, their_error), (seconds, error) = results
            click.echo(
                f"{name}, {atoms} atoms: error {error:.5f} against {their_error:.5f}; "
                f"{seconds:.2f} s against {their_time:.2f} s, {seconds / their_time:.2f}x"
            )


def write_planted(path: Path, samples: int) -> None:
    """Each sample is about three of 32 atoms, and noise."""
    random = np.random.default_rng(0)
    atoms = random.standard_normal((32, 64), np.float32) / 8

    def block() -> Array:
        codes = random.standard_normal((100_000, 32), np.float32) * (
            random.random((100_000, 32), np.float32) < 0.1
        )
        return np.asarray(codes @ atoms + 0.02 * random.standard_normal((100_000, 64), np.float32))

    with path.open("wb") as stream:
        np.lib.format.write_array_header_1_0(
            stream, {"descr": "<f4", "fortran_order": False, "shape": (samples, 64)}
        )
        for _ in range(samples // 100_000):
            stream.write(block().data)


def disk(folder: Path) -> None:
    """6,000,000 x 64, in memory and with --memory 300MB; then killed halfway and started again."""
    write_planted(data := folder / "large.npy", 6_000_000)
    job = ("run", data, "--agents", 2, "--atoms", 32)
    held = measure(*job, out=folder / "held")
    kept = measure(*job, "--memory", "300MB", out=folder / "kept")
    click.echo(f"in memory: {held}\n--memory 300MB: {kept}, {kept.seconds / held.seconds:.2f}x the time")
    process = start(*job, "--memory", "300MB", "--out", folder / "killed")
    time.sleep(0.6 * kept.seconds)
    for pid in family(process.pid):
        os.kill(pid, signal.SIGKILL)
    process.wait()
    click.echo(f"killed at 60% and resumed: {measure(*job, '--memory', '300MB', out=folder / 'killed')}")
    click.echo(f"d4l encode: {measure('encode', folder / 'kept', data, out=folder / 'codes.npy')}")


PARTS = {part.__name__: part for part in (counts, words, disk)}


@click.command()
@click.argument("parts", nargs=-1, type=click.Choice(list(PARTS)))
def main(parts: tuple[str, ...]) -> None:
    for name in parts or PARTS:
        with tempfile.TemporaryDirectory() as folder:
            PARTS[name](Path(folder))


if __name__ == "__main__":
    main()
