"""d4l denoise."""

import os
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import click
import numpy as np

from d4l_net.apps.denoise.job import examine
from d4l_net.cli.job_options import CLASSIFIER_OPTIONS, PRIVACY_OPTIONS, JobRequest, job_options
from d4l_net.cli.kernel import kernel_option
from d4l_net.cli.local import watching
from d4l_net.cli.nursery import expect_agents
from d4l_net.cli.options import PATH
from d4l_net.data.pictures.images import check_writable, read_image, write_image
from d4l_net.data.table import counted
from d4l_net.errors import D4LError, printable
from d4l_net.runtime.launcher import run_job


@click.command()
@click.argument("image", type=PATH)
@click.option("--out", type=PATH, required=True, metavar="IMAGE", help="Its extension picks the format.")
@click.option(
    "--sigma", type=float, metavar="S", help="The noise's standard deviation, in grey levels [estimated]."
)
@click.option("--overwrite", is_flag=True, help="Replace --out if it exists.")
@click.option(
    "--run-dir", type=PATH, metavar="DIR", help="Keep the models and metrics in this run directory."
)
@click.option("--simulate", is_flag=True, help="Drive the same state machines in this one process.")
@kernel_option
@job_options(without=("transpose", *CLASSIFIER_OPTIONS, *PRIVACY_OPTIONS))
def denoise(
    image: Path,
    out: Path,
    sigma: float | None,
    overwrite: bool,
    run_dir: Path | None,
    simulate: bool,
    request: JobRequest,
) -> None:
    """Remove white noise from IMAGE with a patch dictionary that agents learn from one part each.

    The defaults of --atoms, --l1, --l2 and --steps follow the image and its noise.
    """
    if not simulate:
        expect_agents()
    job, _ = request.load()
    _check_out(out, overwrite)
    picture = read_image(image)
    check_writable(out, picture)
    noisy = examine(str(image), picture.pixels, sigma)
    height, width, _ = picture.pixels.shape
    origin = "estimated" if sigma is None else "given"
    seen = f"{image}: {width}x{height}, noise {noisy.sigma:.2f} of {noisy.peak} ({origin})"
    click.echo(printable("; ".join([seen, *picture.remarks])))
    if noisy.sigma:
        job, topology = request.load(**noisy.job_defaults(job))
        with nullcontext(run_dir) if run_dir else TemporaryDirectory(prefix="d4l-denoise-") as place:
            with watching() as observer:
                shards = noisy.shards(job)
                summary = run_job(job, topology, shards, Path(place), simulate=simulate, observer=observer)
            click.echo(
                f"{counted(job.agents, 'agent')} learned a dictionary in {counted(summary['steps'], 'step')}; "
                "rebuilding the image"
            )
            pixels = noisy.rebuilt(Path(place), job.agents)
        picture = replace(picture, pixels=np.broadcast_to(pixels, picture.pixels.shape))
    else:
        click.echo("no noise, so nothing is learned and the pixels stay as they are")
    _check_out(out, overwrite)  # it may have appeared in the meantime
    write_image(out, picture)
    click.echo(printable(f"image: {out}"))


def _check_out(out: Path, overwrite: bool) -> None:
    if out.is_dir():
        raise D4LError(f"{out}: --out is a folder; give the name of an image file")
    if os.path.lexists(out) and not overwrite:
        raise D4LError(f"{out} exists; choose another --out, or add --overwrite")
    if not (out.parent.is_dir() and os.access(out.parent, os.W_OK)):
        raise D4LError(f"{out}: the folder of --out is missing or read-only; make it, or choose another")
