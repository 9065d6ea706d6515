"""python -m benchmarks.paper DATA_DIR --out DIR"""

import logging
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import click

from benchmarks.paper import biclustering, denoising, factorisation
from benchmarks.paper.bench import Bench
from benchmarks.paper.data import Folder
from benchmarks.paper.report import Section
from benchmarks.paper.sizes import FULL, QUICK, STANDARD
from d4l_net.errors import D4LError

EXPERIMENTS: dict[str, Callable[[Bench], Iterator[Section]]] = {
    "boat": denoising.boat,
    "tuning": denoising.tuning,
    "boat-digraphs": denoising.digraphs,
    "lung": biclustering.lung,
    "nnsc": factorisation.nnsc,
    "spca": factorisation.spca,
    "patches": factorisation.patches,
    "changing": factorisation.changing,
}
_EXTRA_MODULES = ("dictlearn", "skimage", "sklearn", "spams")


def run(bench: Bench, names: Sequence[str]) -> None:
    bench.out.mkdir(parents=True, exist_ok=True)
    click.echo(f"Realisations of each network: {bench.size.realisations}. The paper has 5.\n")
    for name in names:
        tables = []
        for section in EXPERIMENTS[name](bench):
            tables.append(section.markdown())
            click.echo(tables[-1])
        (bench.out / f"{name}.md").write_text("\n".join(tables), encoding="utf-8")


@click.command()
@click.argument("data_dir", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.option(
    "--out",
    required=True,
    type=click.Path(file_okay=False, path_type=Path),
    help="For tables, figures and cache/. Finished runs are reused: delete cache/ after changing the code.",
)
@click.option("--quick", is_flag=True, help="Very short runs, which show only that everything works.")
@click.option("--full", is_flag=True, help="The paper's lengths and five realisations.")
@click.option(
    "--only", multiple=True, type=click.Choice(list(EXPERIMENTS)), help="Run just this; may be repeated."
)
def main(data_dir: Path, out: Path, quick: bool, full: bool, only: tuple[str, ...]) -> None:
    """Rerun the paper's experiments on DATA_DIR's boat_512.png, cbcl_faces.npy and lung.npz."""
    if quick and full:
        raise click.UsageError("give --quick or --full, not both")
    logging.getLogger("d4l_net").setLevel(logging.ERROR)  # the tables show what a run would warn about
    try:
        run(
            Bench(Folder(data_dir), out, QUICK if quick else FULL if full else STANDARD),
            only or list(EXPERIMENTS),
        )
    except (D4LError, OSError) as error:
        raise click.ClickException(str(error)) from None
    except ModuleNotFoundError as error:
        if error.name not in _EXTRA_MODULES:
            raise
        raise click.ClickException(f"{error.name} is missing; run: pip install -e '.[bench]'") from None


if __name__ == "__main__":
    main()
