"""Data, the one evaluator, and timed processes."""

import json
import os
import re
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from importlib.util import find_spec
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np
import spams

from d4l_net.arrays import Array
from d4l_net.runtime.resources import core_count
from d4l_net.transport.addresses import parse_endpoint
from d4l_net.transport.identities import read_token
from d4l_net.transport.uplink import command

CORES = core_count()
BIN = Path(sys.executable).parent
_NUMBERS = count()
_NOISE = 24.5 / 255
RELEASE = "9a36d3b"  # 0.1.0
ROOT = Path(__file__).resolve().parents[2]
PHOTOGRAPHS = ("boat", "camera")
#: The base install, and the one with the extra: without Numba, `auto` means `numpy`.
INSTALLS = {"base": "numpy", "jit": "auto"} if find_spec("numba") else {"base": "numpy"}


@dataclass(frozen=True)
class Bench:
    data: Path
    scratch: Path
    repeats: int
    photographs: tuple[str, ...] = PHOTOGRAPHS
    release: Path | None = None  # a copy of RELEASE; without it, Git makes one

    def fresh(self, name: str) -> Path:
        return self.scratch / f"{name}-{next(_NUMBERS)}"

    def save(self, samples: Array) -> Path:
        with (path := self.fresh("data")).open("wb") as stream:
            np.save(stream, samples)
        return path

    def patches(self, seed: int = 0, photograph: str = "boat", noise: float = _NOISE) -> Array:
        """All 255,025 centred 8x8 patches, by default with the paper's noise."""
        from d4l_net.data.pictures.images import read_image
        from d4l_net.data.pictures.patches import extract_patches

        path = self.data / "boat_512.png" if photograph == "boat" else ROOT / "d4l_net/apps/camera.png"
        pixels = read_image(path).pixels / 255
        noisy = pixels + np.random.default_rng(seed).normal(0, noise, pixels.shape)
        patches = extract_patches(noisy, 8, dtype=np.float32)
        return np.asarray(patches - patches.mean(axis=1, keepdims=True))

    def unit_patches(self, photograph: str) -> Array:
        """The centred patches without noise, of norm 1, shuffled."""
        patches = np.random.default_rng(0).permutation(self.patches(photograph=photograph, noise=0))
        norms = np.linalg.norm(patches, axis=1)
        return np.asarray(patches[norms > 1e-4] / norms[norms > 1e-4, None])

    def faces(self) -> Array:
        faces = np.load(self.data / "cbcl_faces.npy").astype(np.float32)
        return np.asarray(faces / np.linalg.norm(faces, axis=1, keepdims=True))

    def run(self, data: Path, *flags: object, kernel: str = "auto", tree: Path = ROOT) -> "Run":
        """The whole `d4l run` command of that source tree, from start-up to exit."""
        out, began = self.fresh("run"), time.perf_counter()
        words = [sys.executable, "-P", "-m", "d4l_net.cli", "d4l", "run", data, "--out", out, *flags]
        variables = os.environ | {"D4L_KERNEL": kernel, "PYTHONPATH": str(tree)}
        subprocess.run(list(map(str, words)), check=True, stdout=subprocess.DEVNULL, env=variables)
        return Run(out, time.perf_counter() - began, json.loads((out / "summary.json").read_text()))

    def released_tree(self) -> Path:
        if self.release is not None:
            return self.release.resolve()
        (tree := self.fresh("release")).mkdir()
        archive = subprocess.check_output(["git", "-C", str(ROOT), "archive", RELEASE, "d4l_net"])
        subprocess.run(["tar", "-x", "-C", str(tree)], input=archive, check=True)
        return tree


@dataclass(frozen=True)
class Run:
    out: Path
    seconds: float
    summary: dict[str, Any]

    @property
    def atoms(self) -> Array:
        return np.asarray(np.load(self.out / "model.npz")["components"])

    @property
    def metrics(self) -> list[dict[str, Any]]:
        return [json.loads(line) for line in (self.out / "metrics.jsonl").read_text().splitlines()]


def score(samples: Array, atoms: Array, l1: float, l2: float, nonnegative: bool = False) -> float:
    """The objective at exact codes, from LARS in float64. It shares no code with d4l-net."""
    columns, dictionary = (np.asfortranarray(rows.T, dtype=np.float64) for rows in (samples, atoms))
    assert np.linalg.norm(dictionary, axis=0).max() < 1 + 1e-5, "an atom is out of bounds"
    codes = spams.lasso(columns, D=dictionary, lambda1=l1, lambda2=l2, pos=nonnegative, numThreads=CORES)
    fit = np.square(samples - codes.T @ dictionary.T).sum()
    return float(0.5 * fit + l1 * np.abs(codes.data).sum() + l2 / 2 * np.square(codes.data).sum())


class Daemons:
    """A coordinator and agents, started one by one, so that each can be measured."""

    def __init__(self, bench: Bench) -> None:
        self._bench, self.out = bench, bench.fresh("job")
        self.processes: list[subprocess.Popen[bytes]] = []

    def coordinator(self, *flags: object) -> subprocess.Popen[bytes]:
        log = self._bench.fresh("log")
        process = self._spawn(
            log, "d4l-coordinator", "--bind", "tcp://127.0.0.1:*", "--out", self.out, *flags
        )
        while not (found := re.search(r"listening on (\S+)", log.read_text())):
            assert process.poll() is None, log.read_text()
            time.sleep(0.01)
        self._address = found[1]
        return process

    def agent(self, data: Path) -> subprocess.Popen[bytes]:
        joining = (
            "--coordinator",
            self._address,
            "--token-file",
            self.out / "agent.token",
            "--bind",
            "127.0.0.1",
        )
        return self._spawn(
            self._bench.fresh("log"),
            "d4l-agent",
            *joining,
            "--data",
            data,
            "--state",
            self._bench.fresh("state"),
        )

    def _spawn(self, log: Path, program: str, *words: object) -> subprocess.Popen[bytes]:
        with log.open("wb") as output:
            self.processes.append(
                subprocess.Popen([str(BIN / program), "start", *map(str, words)], stderr=output)
            )
        return self.processes[-1]

    def status(self) -> dict[str, Any]:
        assert not any(process.poll() for process in self.processes), "a daemon failed"
        return command(parse_endpoint(self._address, ""), read_token(self.out / "admin.token"), "status")

    @property
    def summary(self) -> dict[str, Any]:
        return dict(json.loads((self.out / "summary.json").read_text()))


@contextmanager
def daemons(bench: Bench) -> Iterator[Daemons]:
    started = Daemons(bench)
    try:
        yield started
    finally:
        for process in started.processes:
            process.kill()
            process.wait()


def megabytes(process: subprocess.Popen[bytes], field: str) -> float:
    """`VmRSS` now, or `VmHWM`, the peak so far. Zero once the process has ended."""
    found = re.search(rf"{field}:\s+(\d+)", Path(f"/proc/{process.pid}/status").read_text())
    return int(found[1]) * 1024 / 1e6 if found else 0.0


def peak_megabytes(process: subprocess.Popen[bytes]) -> float:
    """Waits for the process. (getrusage would count the memory of the benchmark that forked it.)"""
    peak = 0.0
    while process.poll() is None:
        peak = max(peak, megabytes(process, "VmHWM"))
        time.sleep(0.005)
    assert process.returncode == os.EX_OK
    return peak
