"""Markdown tables, and the paper's three-panel figure."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from operator import attrgetter
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from benchmarks.paper.runs import Outcome
from d4l_net.job import Job

_PANELS = {
    "objective": "objective",
    "consensus_error": "consensus disagreement",
    "stationarity": "distance from stationarity",
}
_STYLES = (("#0072B2", "-"), ("#D55E00", "--"), ("#009E73", "-"), ("#CC79A7", "-."))
MISSING = "–"


@dataclass(frozen=True)
class Section:
    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[object]]
    note: str = ""

    def markdown(self) -> str:
        cells = [[str(cell) for cell in row] for row in (self.header, *self.rows)]
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        cells.insert(1, ["-" * width for width in widths])
        lines = ["| " + " | ".join(map(str.ljust, row, widths)) + " |" for row in cells]
        return "\n\n".join(filter(None, [f"## {self.title}", "\n".join(lines), self.note])) + "\n"


def draw_panels(
    path: Path,
    rows: Mapping[str, Sequence[Sequence[Outcome]]],
    name_of: Callable[[Job], str] = attrgetter("method"),
) -> None:
    """One row of panels for each title. Its curves are each the mean of one method's realisations."""
    if not rows:
        return
    figure = Figure(figsize=(10, 2.7 * len(rows)), layout="constrained")
    grid = figure.subplots(len(rows), len(_PANELS), squeeze=False)
    for panels, (title, methods) in zip(grid, rows.items(), strict=True):
        for panel, (name, label) in zip(panels, _PANELS.items(), strict=True):
            for outcomes, (colour, dashes) in zip(methods, _STYLES, strict=False):
                first = outcomes[0]
                values = np.mean([[point[name] for point in each.curve] for each in outcomes], axis=0)
                exchanges = [first.exchanges(point) for point in first.curve]
                panel.plot(exchanges, values, dashes, color=colour, label=name_of(first.job))
            panel.set(yscale="log", xlabel="message exchanges", title=f"{title}: {label}")
            panel.title.set_fontsize(10)
            panel.grid(alpha=0.3)
        _zoom_in(panels[0])
    figure.legend(handles=list(grid[0, 0].lines), loc="outside lower center", ncols=4, frameon=False)
    figure.savefig(path, dpi=90)


def _zoom_in(panel: Axes) -> None:
    """The first steps' objectives would flatten all that follows."""
    ends = [np.asarray(line.get_ydata())[-1] for line in panel.lines]
    lowest = min(np.min(line.get_ydata()) for line in panel.lines)
    span = max(max(ends) - lowest, 0.15 * lowest)
    panel.set(yscale="linear", ylim=(lowest - 0.1 * span, lowest + 2 * span))
