"""A picture of a schedule: who sends to whom, and when each agent hears something."""

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from d4l_net.arrays import Array
from d4l_net.topology.connectivity import cut_off
from d4l_net.topology.schedule import Schedule

_MOST_AGENTS_AS_GRAPH = 20  # beyond this, arrows hide each other and a matrix is clearer
_MOST_CELLS = 500  # along one side of an image; neighbouring agents or rounds are pooled beyond it
_LINK, _AGENT, _CUT_OFF = "#35618f", "#dce8f4", "#f0a08c"


def draw_schedule(schedule: Schedule) -> Figure:
    """The union of all rounds and, if they vary, the messages that each agent receives over time."""
    static = schedule.is_static
    received = _mean_counts(schedule.ends[1], schedule.links[:, 0], len(schedule.members), schedule.period)
    varies = not static and np.ptp(received) > 0
    figure = Figure(figsize=(11.5 if varies else 5.6, 4.8), layout="constrained")
    union = figure.add_subplot(1, 2 if varies else 1, 1)
    cut = cut_off(schedule)
    outside = {*cut.unreachable, *cut.unheard}
    if len(schedule.members) <= _MOST_AGENTS_AS_GRAPH:
        _draw_graph(union, schedule, outside)
    else:
        _draw_matrix(union, schedule, outside)
    title = "Links in every round" if static else f"Links of all {schedule.period} rounds together"
    union.set_title(title + (f" ({len(outside)} cut off, in red)" if outside else ""))
    if varies:
        _draw_timeline(figure.add_subplot(1, 2, 2), schedule, received)
    return figure


def _draw_graph(axes: Axes, schedule: Schedule, outside: set[int]) -> None:
    angles = np.linspace(0, 2 * np.pi, len(schedule.members), endpoint=False)
    places = np.column_stack([np.sin(angles), np.cos(angles)])
    pairs = {(src, dst) for src, dst in schedule.ends.T.tolist()}
    for src, dst in sorted(pairs):
        two_way = (dst, src) in pairs
        if not two_way or src < dst:
            arrow = {
                "arrowstyle": "<|-|>" if two_way else "-|>",
                "color": _LINK,
                "shrinkA": 12,
                "shrinkB": 12,
            }
            axes.annotate("", tuple(places[dst]), tuple(places[src]), arrowprops=arrow | {"linewidth": 0.8})
    colours = [_CUT_OFF if agent in outside else _AGENT for agent in schedule.members]
    axes.scatter(places[:, 0], places[:, 1], s=440, c=colours, edgecolors=_LINK, zorder=4)
    for agent, (x, y) in zip(schedule.members, places, strict=True):
        axes.text(x, y, str(agent), ha="center", va="center_baseline", fontsize=9, zorder=5)
    axes.set(xlim=(-1.15, 1.15), ylim=(-1.15, 1.15), aspect="equal")
    axes.set_axis_off()


def _draw_matrix(axes: Axes, schedule: Schedule, outside: set[int]) -> None:
    size, (src, dst) = len(schedule.members), schedule.ends
    share = _mean_counts(dst, src, size, size) / schedule.period
    _show(axes, schedule, share, size, "" if schedule.is_static else "share of rounds with the link")
    axes.set_xlabel("sender")
    axes.xaxis.set_major_formatter(_agent_labels(schedule))
    for position in np.searchsorted(schedule.members, sorted(outside)):
        axes.axhspan(position - 0.5, position + 0.5, color=_CUT_OFF, alpha=0.5, linewidth=0)


def _draw_timeline(axes: Axes, schedule: Schedule, received: Array) -> None:
    _show(axes, schedule, received, schedule.period, "messages received in a round (white: none)")
    axes.set(title="When each agent hears something", xlabel="round")


def _mean_counts(rows: Array, columns: Array, height: int, width: int) -> Array:
    """How often each (row, column) occurs, averaged over pooled cells where there are too many."""
    edges = [np.linspace(0, side, min(side, _MOST_CELLS) + 1).round() for side in (height, width)]
    counts: Array = np.histogram2d(rows, columns, edges)[0]
    return counts / np.outer(np.diff(edges[0]), np.diff(edges[1]))


def _show(axes: Axes, schedule: Schedule, values: Array, width: int, legend: str) -> None:
    """An image with a row for each receiver, white where the value is zero."""
    top = values.max() or 1.0
    image = axes.imshow(
        np.ma.masked_equal(values, 0),
        cmap=colormaps["viridis_r"],
        norm=Normalize(0, top),
        extent=(-0.5, width - 0.5, len(schedule.members) - 0.5, -0.5),
        aspect="auto",
        interpolation="nearest",
    )
    if legend:
        axes.figure.colorbar(image, ax=axes, label=legend)
    axes.set_ylabel("receiver")
    axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
    axes.yaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
    axes.yaxis.set_major_formatter(_agent_labels(schedule))


def _agent_labels(schedule: Schedule) -> FuncFormatter:
    """Ticks are positions in `members`; the labels are ids."""
    members = schedule.members
    return FuncFormatter(lambda at, _: str(members[int(at)]) if 0 <= at < len(members) else "")
