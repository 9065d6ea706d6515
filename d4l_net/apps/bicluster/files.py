"""What `d4l bicluster` adds to its run directory: the groups, and a heat map of the data sorted by them."""

import io
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from d4l_net.arrays import Array
from d4l_net.errors import printable
from d4l_net.store.exports import as_text
from d4l_net.store.files import replacing

if TYPE_CHECKING:
    from matplotlib.axis import Axis

FILES = ("heatmap.png", "rows.csv", "columns.csv", "column_labels.npy", "row_labels.npy")
_MOST_CELLS = 1000  # along a side; more are averaged, as they would share a pixel
_MOST_NAMES = 60


@dataclass(frozen=True, eq=False)
class Grouping:
    """Of the rows, or of the columns."""

    labels: Array  # -1 means no group
    names: Sequence[str] | None = None
    strength: Array | None = None  # the strongest of a group are drawn first

    @property
    def order(self) -> Array:
        strength = np.zeros(len(self.labels)) if self.strength is None else self.strength
        return np.lexsort((-strength, self.labels, self.labels < 0))


def write_groups(out: Path, matrix: Array, rows: Grouping, columns: Grouping) -> None:
    contents = (_heat_map(matrix, rows, columns), _csv(rows), _csv(columns), _npy(columns), _npy(rows))
    for name, content in zip(FILES, contents, strict=True):
        with replacing(out / name) as stream:
            stream.write(content)


def _npy(grouping: Grouping) -> bytes:
    stream = io.BytesIO()
    np.save(stream, grouping.labels, allow_pickle=False)
    return stream.getvalue()


def _csv(grouping: Grouping) -> bytes:
    names = grouping.names or [""] * len(grouping.labels)
    lines = [f"{index},{as_text(names[index])},{label}\n" for index, label in enumerate(grouping.labels)]
    return "".join(["index,name,group\n", *lines]).encode()


def _heat_map(matrix: Array, rows: Grouping, columns: Grouping) -> bytes:
    from matplotlib.figure import Figure

    cells = _shrink(_shrink(matrix, rows.order).T, columns.order).T
    low, high = np.percentile(cells, [1, 99])  # a few outliers must not wash out the rest
    if low == high:
        low, high = cells.min(), cells.max()
    signed = low < 0 < high
    if signed:
        low, high = -max(-low, high), max(-low, high)
    figure = Figure(figsize=(11, 7), layout="constrained")
    axes = figure.add_subplot()
    image = axes.imshow(
        cells,
        cmap="RdBu_r" if signed else "viridis",
        vmin=low,
        vmax=high,
        aspect="auto",
        interpolation="nearest",
        extent=(0, matrix.shape[1], matrix.shape[0], 0),
    )
    figure.colorbar(image, ax=axes, label="value", extend="both", fraction=0.04, pad=0.02)
    for cut in _mark(rows, "row", axes.yaxis, axes.secondary_yaxis("right").yaxis):
        axes.axhline(cut, color="black", linewidth=1)
    for cut in _mark(columns, "column", axes.xaxis, axes.secondary_xaxis("top").xaxis):
        axes.axvline(cut, color="black", linewidth=1)
    stream = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # such a letter shows as a box
        figure.savefig(stream, format="png", dpi=120)
    return stream.getvalue()


def _shrink(matrix: Array, order: Array) -> Array:
    """The rows in that order, neighbours averaged until few enough are left."""
    cuts = np.linspace(0, len(order), min(len(order), _MOST_CELLS) + 1).round().astype(int)
    return np.array([matrix[order[start:stop]].mean(axis=0) for start, stop in pairwise(cuts)])


def _mark(grouping: Grouping, noun: str, names: "Axis", groups: "Axis") -> Array:
    """Put names on one axis and groups on the opposite one. Returns where one group gives way to the next."""
    order = grouping.order
    labels = grouping.labels[order]
    cuts = np.flatnonzero(np.diff(labels)) + 1
    edges = np.r_[0, cuts, len(labels)]
    titles = ["none" if label < 0 else str(label) for label in labels[edges[:-1]]]
    groups.set_ticks((edges[:-1] + edges[1:]) / 2, titles)
    groups.set_tick_params(length=0)
    groups.set_label_text(f"{noun} group")
    names.set_label_text(f"{noun}s ({len(labels):,}), sorted by group")
    names.set_ticks([])
    if len(order) <= _MOST_NAMES:
        texts = [printable(grouping.names[index]) if grouping.names else str(index) for index in order]
        texts = [text if len(text) <= 24 else text[:23] + "…" for text in texts]
        turn = 90 * (noun == "column")
        names.set_ticks(np.arange(len(order)) + 0.5, texts, fontsize=7, rotation=turn, parse_math=False)
    return cuts
