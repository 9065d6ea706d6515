"""d4l demo."""

from itertools import count
from pathlib import Path

import click
import numpy as np

from d4l_net.apps.demo import NOISE, demo_photograph
from d4l_net.apps.denoise.job import NoisyImage
from d4l_net.apps.denoise.rebuilding import psnr
from d4l_net.apps.outputs import refuse_existing
from d4l_net.cli.local import print_summary, watching
from d4l_net.cli.nursery import expect_agents
from d4l_net.cli.options import PATH
from d4l_net.data.job_file import load_job
from d4l_net.data.pictures.images import Picture, write_image
from d4l_net.errors import printable
from d4l_net.job import Job
from d4l_net.monitor.atoms import tile_atoms
from d4l_net.runtime.launcher import run_job
from d4l_net.store.model_file import load_model

_PICTURES = ("noisy.png", "denoised.png", "atoms.png")
_ATOM_ZOOM = 5


@click.command()
@click.option("--out", type=PATH, metavar="DIR", help="The run directory [a new demo-out, demo-out-2, ...].")
@click.option("--simulate", is_flag=True, help="Drive the same state machines in this one process.")
def demo(out: Path | None, simulate: bool) -> None:
    """Four agents each get a part of a noisy photograph, learn one patch dictionary, and denoise it."""
    if not simulate:
        expect_agents()
    out = out or _new_directory()
    refuse_existing(out, _PICTURES)
    clean, pixels = demo_photograph()
    noisy = NoisyImage(pixels, NOISE)
    job, topology = load_job(None, {}, noisy.job_defaults(Job()))
    click.echo(f'The photograph "camera" (Lav Varshney, CC0), with noise of {NOISE:g} grey levels.')
    click.echo(
        f"{job.agents} agents each hold one band of it, and learn {job.atoms} atoms over one-way links."
    )
    with watching() as observer:
        summary = run_job(job, topology, noisy.shards(job), out, simulate=simulate, observer=observer)
    print_summary(summary, out)
    denoised, model = noisy.rebuilt(out, job.agents), load_model(out)
    atoms = tile_atoms(model.components, model.patch_shape).repeat(_ATOM_ZOOM, 0).repeat(_ATOM_ZOOM, 1)
    for name, picture in zip(_PICTURES, (pixels, denoised, atoms), strict=True):
        write_image(out / name, Picture(np.atleast_3d(picture)))
    before, after = (psnr(clean, picture, noisy.peak) for picture in (pixels, denoised))
    click.echo(f"PSNR: {before:.2f} dB noisy, {after:.2f} dB denoised")
    click.echo(printable("pictures: " + ", ".join(str(out / name) for name in _PICTURES)))


def _new_directory() -> Path:
    numbers, path = count(2), Path("demo-out")
    while True:
        try:
            path.mkdir()  # claims the name, even against another demo that starts at the same time
            return path
        except FileExistsError:
            path = Path(f"demo-out-{next(numbers)}")
