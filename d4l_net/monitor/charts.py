"""The report's charts. They hold only numbers and our own words: matplotlib would interpret a user's text."""

import math
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, MaxNLocator

from d4l_net.arrays import Array
from d4l_net.monitor.run_files import Row

_LINE, _EXACT, _FAULT, _EARLIER = "#35618f", "#111111", "#d1543a", "#aab2ba"
_MOST_CELLS = 1000  # along one side of the heat map; neighbours are pooled beyond it
_MOST_MARKS = 32


def attempts(metrics: Sequence[Row]) -> list[list[Row]]:
    """The estimates, cut wherever a restarted coordinator counts on from its checkpoint's earlier round."""
    stretches: list[list[Row]] = []
    for row in metrics:
        if row["estimated"]:
            if not stretches or row["round"] <= stretches[-1][-1]["round"]:
                stretches.append([])
            stretches[-1].append(row)
    return stretches


def has_curve(metrics: Sequence[Row], name: str) -> bool:
    """Not if a privacy mode withholds the figure, or if it never moves, as one agent's consensus error."""
    values = _points(metrics, name)[1]
    return len(set(values[~np.isnan(values)].tolist())) > 1


def draw_curve(metrics: Sequence[Row], name: str, fault_rounds: Sequence[int]) -> Figure:
    """One of the paper's three figures against rounds: estimates as a line, the exact value as a point."""
    figure, axes = _chart(name.replace("_", " ").capitalize(), "round", (4.0, 3.5))
    stretches = attempts(metrics)
    for stretch in stretches:
        newest = stretch is stretches[-1]
        axes.plot(
            *_points(stretch, name),
            color=_LINE if newest else _EARLIER,
            linewidth=1.3,
            marker="." if len(stretch) < 20 else "",
            label="estimate" if newest else "earlier estimate" if stretch is stretches[0] else None,
        )
    if exact := [row for row in metrics if not row["estimated"]][-1:]:
        axes.plot(*_points(exact, name), "D", color=_EXACT, markersize=5, label="exact")
    if fault_rounds:
        places = sorted(set(fault_rounds))
        along = axes.get_xaxis_transform()
        axes.plot(places, [0.025] * len(places), "^", color=_FAULT, transform=along, label="fault")
    # All copies start alike, so the first point may be mere rounding error: it must not set the scale.
    _scale(axes, _points(metrics[1:], name)[1])
    figure.legend(
        loc="outside lower center", ncols=4, fontsize=8, frameon=False, columnspacing=1, handlelength=1.2
    )
    return figure


def _scale(axes: Axes, values: Array) -> None:
    positive = values[values > 0]
    if not len(positive) or positive.max() < 20 * positive.min() or (values < 0).any():
        return
    if (values == 0).any():  # a logarithmic axis would hide an exact zero
        least = 10 ** np.floor(np.log10(positive.min()))
        axes.set_yscale("symlog", linthresh=least)
        axes.set_ylim(-least / 2, 3 * axes.dataLim.ymax)
    else:
        axes.set_yscale("log")
        axes.set_ylim(positive.min() / 2, 2 * axes.dataLim.ymax)


def draw_agents(agents: Sequence[Row]) -> Figure:
    figure = Figure(figsize=(11.5, 2.8), layout="constrained")
    ids = np.array([agent["id"] for agent in agents])
    colours = [_LINE if agent["state"] == "member" else _FAULT for agent in agents]
    panels = (("step_seconds", "Time in local steps", "s"), ("bytes_sent", "Sent to neighbours", "B"))
    for axes, (name, title, unit) in zip(figure.subplots(1, 2), panels, strict=True):
        axes.bar(ids, [agent[name] for agent in agents], 0.8 if len(ids) < 100 else 1.0, color=colours)
        _style(axes, title, "agent")
        axes.yaxis.set_major_formatter(EngFormatter(unit))
        axes.set_ylim(bottom=0)
    return figure


def draw_heat_map(rows: Array, numbers: Array, title: str) -> Figure:
    """A row for each atom, scaled by its own largest entry. `numbers` are the atoms' own."""
    count, features = rows.shape
    figure, axes = _chart(title, "column", (11.5, min(6.0, 1.5 + 0.14 * count)))
    peaks = np.abs(rows).max(axis=1, keepdims=True)
    image = axes.imshow(
        _pooled(_pooled(rows / np.where(peaks > 0, peaks, 1)).T).T,
        cmap="RdBu_r",
        vmin=-1,
        vmax=1,
        aspect="auto",
        interpolation="nearest",
        extent=(0.5, features + 0.5, count - 0.5, -0.5),
    )
    axes.grid(visible=False)
    axes.set_ylabel("atom")
    marked = np.arange(0, count, math.ceil(count / _MOST_MARKS))
    axes.set_yticks(marked, [str(number) for number in numbers[marked]], fontsize=8)
    figure.colorbar(image, ax=axes, label="share of the largest entry", pad=0.01)
    return figure


def _pooled(rows: Array) -> Array:
    """Of each run of rows, the entries furthest from zero, so that a sparse atom stays visible."""
    starts = np.linspace(0, len(rows), min(len(rows), _MOST_CELLS), endpoint=False).astype(int)
    high, low = np.maximum.reduceat(rows, starts), np.minimum.reduceat(rows, starts)
    return np.where(high >= -low, high, low)


def _points(rows: Sequence[Row], name: str) -> tuple[Array, Array]:
    values = np.array([row[name] for row in rows], dtype=np.float64)
    # A diverging job's last figures would overflow the axis.
    return np.array([row["round"] for row in rows]), np.where(np.abs(values) < 1e150, values, np.nan)


def _chart(title: str, along: str, inches: tuple[float, float]) -> tuple[Figure, Axes]:
    figure = Figure(figsize=inches, layout="constrained")
    axes = figure.add_subplot()
    _style(axes, title, along)
    return figure, axes


def _style(axes: Axes, title: str, along: str) -> None:
    axes.set(title=title, xlabel=along, axisbelow=True)
    axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10], min_n_ticks=1))
    axes.grid(axis="y", color="#e3e7eb")
    axes.spines[["top", "right"]].set_visible(False)
