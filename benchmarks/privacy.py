"""What --masks and --epsilon cost, against the plain run of the same job.

    python benchmarks/privacy.py [masks] [epsilon] [kinds] [--data DIR] [--repeats N]

All in the simulator, which gives the daemons' rounds and bytes. `kinds` needs the sklearn extra, and uses the boat and
the faces if --data names a folder with boat_512.png and cbcl_faces.npy.
"""

import argparse
import logging
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

import d4l_net
from d4l_net.arrays import Array
from d4l_net.data.job_file import load_job
from d4l_net.data.pictures.images import read_image
from d4l_net.data.pictures.patches import patch_windows
from d4l_net.data.table import Table
from d4l_net.job import Job
from d4l_net.model import Model
from d4l_net.runtime.checks import make_shard
from d4l_net.runtime.simulator import Simulation

CAMERA = Path(d4l_net.__file__).parent / "apps" / "camera.png"


def unit(samples: Array) -> Array:
    return np.asarray(samples / np.linalg.norm(samples, axis=1, keepdims=True))


def unit_patches(photograph: Path, count: int) -> Array:
    """Centred 8x8 patches from random places, but for flat ones."""
    patches = patch_windows(read_image(photograph).pixels.mean(axis=2, keepdims=True), 8, 1).reshape(-1, 64)
    patches = patches[np.random.default_rng(0).permutation(len(patches))]
    patches = patches[patches.std(axis=1) > 0][:count]
    return unit(patches - patches.mean(axis=1, keepdims=True))


def learn(samples: Array, agents: int = 4, **options: Any) -> tuple[Model, dict[str, Any]]:
    job, topology = load_job(None, {"agents": agents} | options)
    shards = [make_shard(Table(part.copy()), job) for part in np.array_split(samples, agents)]
    journal = Simulation(job, topology, shards).run().journal
    assert journal.model is not None and journal.summary is not None
    return journal.model, journal.summary


def masks() -> None:
    samples = unit_patches(CAMERA, 8000)
    print(
        "agents  schedule      objective  rounds        MB          (masked against plain; 32 atoms, 30 steps)"
    )
    for agents in (4, 5, 10):
        plain = learn(samples, agents, atoms=32, steps=30)[1]
        for topology in dict.fromkeys(
            (load_job(None, {"agents": agents, "masks": True})[0].topology, "exponential")
        ):
            masked = learn(samples, agents, atoms=32, steps=30, masks=True, topology=topology)[1]
            print(
                f"{agents:6}  {topology:12}  {masked['objective'] / plain['objective'] - 1:+8.2%}  "
                f"{masked['rounds']:5} / {plain['rounds']:<4}  "
                f"{masked['bytes_sent'] / 1e6:5.1f} / {plain['bytes_sent'] / 1e6:.1f}"
            )


def costs(samples: Array, epsilons: tuple[float, ...], repeats: int, **options: Any) -> str:
    """The mean excess of the objective over that of a plain run to convergence, with the same weights.

    A star marks a job that warns before it starts.
    """
    cells, best = [], None
    for epsilon in epsilons:
        runs = [
            learn(samples, epsilon=epsilon, sample_norm=1.0, seed=seed, **options) for seed in range(repeats)
        ]
        if best is None:
            plain = learn(samples, **options | Job.options_of(runs[0][0].parameters))[0]
            best = plain.objective(samples)
        excess = np.mean([model.objective(samples) for model, _ in runs]) / best - 1
        cells.append(f"{excess:+7.1%}{'*' if 'data' in runs[0][1]['warning_kinds'] else ' '}")
    return " ".join(cells)


def by_epsilon(repeats: int) -> None:
    epsilons = (8.0, 4.0, 2.0, 1.0, 0.5)
    print("samples " + " ".join(f"{f'ε = {epsilon:g}':>7} " for epsilon in epsilons), "(camera; 32 atoms)")
    for count in (1_000, 3_000, 10_000, 30_000, 100_000):
        print(f"{count:7,} {costs(unit_patches(CAMERA, count), epsilons, repeats, atoms=32)}", flush=True)


def kinds(data: Path | None) -> Iterator[tuple[str, Array, dict[str, Any]]]:
    from sklearn.datasets import load_breast_cancer, load_digits

    digits, cancer = load_digits().data, load_breast_cancer().data
    yield "digits, 8 atoms", unit(digits - digits.mean(axis=0)), {"atoms": 8}
    yield "digits, nnsc, 8", unit(digits), {"atoms": 8, "problem": "nnsc"}
    yield "cancer, 3 atoms", unit((cancer - cancer.mean(axis=0)) / cancer.std(axis=0)), {"atoms": 3}
    yield "camera, spca, 16", unit_patches(CAMERA, 30_000), {"atoms": 16, "problem": "spca"}
    if data:
        faces = np.load(data / "cbcl_faces.npy").astype(float)
        yield "faces, 8 atoms", unit(faces - faces.mean(axis=0)), {"atoms": 8}
        yield "boat, 32 atoms", unit_patches(data / "boat_512.png", 30_000), {"atoms": 32}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["masks", "epsilon", "kinds"])
    parser.add_argument("--data", type=Path)
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    logging.disable()
    if "masks" in arguments.parts:
        masks()
    if "epsilon" in arguments.parts:
        by_epsilon(arguments.repeats)
    if "kinds" in arguments.parts:
        print(f"{'':18} samples   ε = 4    ε = 1")
        for name, samples, options in kinds(arguments.data):
            print(
                f"{name:18} {len(samples):7,} {costs(samples, (4.0, 1.0), arguments.repeats, **options)}",
                flush=True,
            )


if __name__ == "__main__":
    main()
