"""The report's section on the atoms: by their share of the fit, as pictures or with their loadings by name."""

from collections.abc import Iterator, Sequence

import numpy as np

from d4l_net.arrays import Array
from d4l_net.model import Model
from d4l_net.monitor import charts
from d4l_net.monitor.atoms import tile_atoms
from d4l_net.monitor.page import Markup, chart, folded, note, shaded, table, tag, tiles
from d4l_net.monitor.run_files import Row, Run
from d4l_net.monitor.units import MISSING, plural
from d4l_net.store.exports import feature_names

_MOST_TILED_ENTRIES = 4_000_000
_GRID_ATOMS, _GRID_COLUMNS = 16, 40  # the most for which every loading is written out
_NAMED_COLUMNS, _NOTABLE = 5, 0.02  # at most so many, and above that share of the largest


def atom_section(run: Run) -> Iterator[Markup]:
    yield tag("h2", "Atoms")
    model, summary = run.model, run.summary
    if model is None or summary is None:
        yield tag("p", "There is no model to show.")
        return
    parameters, shares = model.parameters, _shares(summary, len(model.components))
    order = np.argsort(np.negative(shares), kind="stable") if shares else np.arange(parameters.atoms)
    arrangement = ", by their share of the fit" if shares else ""
    yield tag("p", f"{plural(parameters.atoms, 'atom')}{arrangement}. They are numbered as in atoms.csv.")
    if rank := parameters.rank:
        yield tag("p", f"The low-rank part is {'atom 0' if rank == 1 else f'atoms 0 to {rank - 1}'}.")
    for title, ids in (
        ("Unused", summary["unused_atom_ids"]),
        ("Repeating another", summary["duplicate_atom_ids"]),
    ):
        if ids:
            yield tag("p", f"{title}: {', '.join(map(str, ids))}.")
    yield from _shown(model.components, order, shares, model, "Atoms")
    if model.scales is not None:
        yield note("Loadings are in standard deviations of each column, taken over all sites.")
    if model.classifier is not None:
        yield tag("h3", "Classifier")
        yield tag("p", f"Labels, for a negative and a positive margin: {' and '.join(parameters.classes)}.")
        yield from _shown(model.classifier, order, [], model, "Classifier rows")


def _shares(summary: Row, atoms: int) -> list[float]:
    """Empty for a run of release 0.1.0, under a privacy mode, and where nothing was learned."""
    shares = summary["atom_shares"] or []
    return shares if len(shares) == atoms and None not in shares and any(shares) else []


def _shown(rows: Array, order: Array, shares: Sequence[float], model: Model, title: str) -> Iterator[Markup]:
    titles = ["atom", "share"] if shares else ["atom"]
    leads = [[atom, f"{shares[atom]:.1%}"] if shares else [atom] for atom in order.tolist()]
    rows = rows[order]
    if model.patch_shape:
        yield from _as_tiles(rows, model.patch_shape, title)
        if shares:
            yield folded("Each tile's number and share", table(titles, leads))
        return
    names = feature_names(model)
    leading = [[*lead, _leading_columns(row, names)] for lead, row in zip(leads, rows, strict=True)]
    titles.append("largest loadings")
    yield table(titles, leading[:_GRID_ATOMS])
    if rest := leading[_GRID_ATOMS:]:
        yield folded(f"The other {len(rest):,}", table(titles, rest))
    if len(rows) <= _GRID_ATOMS and len(names) <= _GRID_COLUMNS:
        yield _as_grid(rows, order, names)
    elif rows.any():
        yield chart(charts.draw_heat_map(rows, order, title), f"{title} as a heat map")


def _as_tiles(rows: Array, patch_shape: Sequence[int], title: str) -> Iterator[Markup]:
    shown = rows[: max(1, _MOST_TILED_ENTRIES // rows.shape[1])]
    yield tiles(tile_atoms(shown, patch_shape), f"{title} as tiles")
    which = "All" if len(shown) == len(rows) else f"The first {len(shown)}"
    zero = "mid-grey" if shown.min() < 0 else "black"
    yield note(f"{which}, in reading order, each scaled by its largest entry. Zero is {zero}.")


def _as_grid(rows: Array, order: Array, names: Sequence[str]) -> Markup:
    """A line for each column of the data. Each atom is shaded by its own largest entry."""
    peaks = np.abs(rows).max(axis=1)
    depths = rows.T / np.where(peaks > 0, peaks, 1)
    lines = (
        [name, *(shaded(_loading(value), depth) for value, depth in zip(values, line, strict=True))]
        for name, values, line in zip(names, rows.T, depths, strict=True)
    )
    return table(["column", *(f"atom {atom}" for atom in order)], lines, style="grid")


def _leading_columns(atom: Array, names: Sequence[str]) -> str:
    largest = np.argsort(-np.abs(atom), kind="stable")[:_NAMED_COLUMNS]
    notable = largest[np.abs(atom[largest]) > _NOTABLE * np.abs(atom[largest[0]])]
    return ", ".join(f"{names[at]} ({atom[at]:+.2g})" for at in notable) or MISSING


def _loading(value: float) -> str:
    """An exact zero is left blank, so that a sparse atom looks sparse."""
    return f"{value:+.2f}" if value else ""
