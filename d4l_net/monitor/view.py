"""A status as lines for a terminal. Text from files and peers is escaped, and never read as markup."""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from rich.text import Text

from d4l_net.errors import printable
from d4l_net.monitor.units import MISSING, duration, figure, plural, size
from d4l_net.protocol.coordinator.status import AGENT_STATES

Status = dict[str, Any]

BLOCKS, ASCII_BLOCKS = "▁▂▃▄▅▆▇█", "_.-:=+*#"
_CURVES = (("objective", 6), ("consensus_error", 2), ("stationarity", 2))  # with the digits shown
_COLOURS = {
    **dict.fromkeys(("running", "done"), "green"),
    **dict.fromkeys(("waiting", "paused", "slow", "starved"), "yellow"),
    **dict.fromkeys(("dead", "evicted"), "red"),
}
_URGENCY = ("dead", "starved", "slow", "loading", "joining", "evicted")
_MOST_LINKS = 3
_GUTTER = "  | "


class _Column(NamedTuple):
    title: str
    cell: Callable[[Status], str]
    numeric: bool = True


def _dead_links(agent: Status) -> str:
    senders = agent["dead_links"]
    rest = f" +{len(senders) - _MOST_LINKS}" if len(senders) > _MOST_LINKS else ""
    return f"from {','.join(map(str, senders[:_MOST_LINKS]))}{rest}" if senders else MISSING


_BRIEF = (
    _Column("id", lambda agent: str(agent["id"])),
    _Column("state", lambda agent: printable(agent["state"]), numeric=False),
    _Column("round", lambda agent: str(agent["round"])),
    _Column("step time", lambda agent: duration(agent["step_seconds"]) if agent["step_seconds"] else MISSING),
    _Column("sent", lambda agent: size(agent["bytes_sent"])),
    _Column("dead links", _dead_links, numeric=False),
)
_ADDRESS = _Column(
    "address", lambda agent: printable(agent["address"] or MISSING).removeprefix("tcp://"), numeric=False
)
_FULL = (*_BRIEF, _Column("samples", lambda agent: f"{agent['samples']:,}"), _ADDRESS)


def headline(status: Status) -> Text:
    """The job's state, for whom it waits, and how far it is."""
    state, waiting_for = status["state"], status["waiting_for"]
    line = Text.assemble((printable(state), f"bold {_COLOURS.get(state, 'cyan')}"))
    if waiting_for:
        line.append(f"{'' if state == 'waiting' else ', waiting'} for {printable(waiting_for)}", "yellow")
    planned = f" of {status['steps']}" if status["steps"] else ""
    return line.append(f": step {status['step']}{planned}, round {status['round']}")


def log_line(status: Status) -> str:
    """For a pipe or a file, which cannot be redrawn."""
    if status["objective"] is None:
        return headline(status).plain
    return f"{headline(status).plain}; {figures_line(status, status['estimated'])}"


def figures_line(figures: Status, estimated: bool) -> str:
    named = (f"{name.replace('_', ' ')} {figure(figures[name], digits)}" for name, digits in _CURVES)
    return ", ".join(named) + (" (estimates)" if estimated else " (exact)")


def status_lines(status: Status) -> list[Text]:
    """Everything once, with a row for each agent."""
    lines = [headline(status), _job(status)]
    if status["objective"] is not None:
        lines.append(Text(figures_line(status, status["estimated"])))
    lines += [_health(status), _census(status)]
    return [*lines, Text(), *_table(status["agents"], _FULL)] if status["agents"] else lines


def watch_lines(status: Status, width: int, height: int, blocks: str = BLOCKS) -> list[Text]:
    """At most `height` lines of at most `width` cells."""
    first = headline(status)
    lines = list(first.divide([width])) if first.cell_len > width else [first]
    lines.append(_job(status))
    if status["steps"]:
        lines.append(_progress(status, width, blocks))
    lines += [Text(), *(_trend(status, name, digits, width, blocks) for name, digits in _CURVES)]
    lines += [Text(), _health(status), _census(status)]
    if status["agents"]:
        lines += [Text(), *_fitted_table(status["agents"], width, height - len(lines) - 1)]
    for line in lines:
        line.rstrip()
        line.truncate(width, overflow="ellipsis" if blocks == BLOCKS else "crop")
    return lines[:height]


def sparkline(values: Sequence[float | None], width: int, logarithmic: bool, blocks: str = BLOCKS) -> str:
    """The whole series in at most `width` characters, from its least to its greatest value."""
    known = [value for value in values if value is not None]
    if logarithmic:
        # All copies start alike, so the first value may be mere rounding error: it must not set the scale.
        floor = min((value for value in known[1:] if value > 0), default=1.0)
        known = [math.log(max(value, floor)) for value in known]
    if len(known) > width:
        known = [known[round(place * (len(known) - 1) / max(1, width - 1))] for place in range(width)]
    low, high = min(known, default=0.0), max(known, default=0.0)
    return "".join(blocks[round((len(blocks) - 1) * (value - low) / (high - low or 1))] for value in known)


def _job(status: Status) -> Text:
    names = (printable(status[name]) for name in ("problem", "method", "topology"))
    return Text("problem {}, method {}, topology {}, epoch {}".format(*names, status["epoch"]), "dim")


def _health(status: Status) -> Text:
    parts = [f"sent {size(status['bytes_sent'])}"]
    if status["total_weight"] is not None:
        parts.append(f"total weight {figure(status['total_weight'], 4)}")
    if status["probe_error"] is not None:
        parts.append(f"probe error {figure(status['probe_error'], 2)}")
    return Text(", ".join([*parts, f"{plural(status['rejected'], 'message')} rejected"]))


def _census(status: Status) -> Text:
    agents = status["agents"]
    counts = Counter(agent["state"] for agent in agents)
    parts = [
        Text(f"{counts[state]} {state}", _COLOURS.get(state, "cyan"))
        for state in AGENT_STATES
        if counts[state]
    ]
    if links := sum(len(agent["dead_links"]) for agent in agents):
        parts.append(Text(plural(links, "dead link"), "red"))
    expected = status["expected_agents"]
    joined = f"{len(agents)} of " if len(agents) < expected else ""
    total = joined + plural(max(expected, len(agents)), "agent")
    return Text.assemble(total, ": " if parts else "", Text(", ").join(parts))


def _progress(status: Status, width: int, blocks: str) -> Text:
    share, length = min(1.0, status["step"] / status["steps"]), max(0, width - 5)
    full, empty = "━─" if blocks == BLOCKS else "#-"
    done = int(share * length)
    return Text.assemble((full * done, "green"), (empty * (length - done), "dim"), f"{int(100 * share):4}%")


def _trend(status: Status, name: str, digits: int, width: int, blocks: str) -> Text:
    kind = "" if status[name] is None else "estimate" if status["estimated"] else "exact"
    line = Text.assemble(
        f"{name.replace('_', ' '):15} ",
        (f"{figure(status[name], digits):>11}", "bold"),
        (f" {kind:8}  ", "dim"),
    )
    values = [point[name] for point in status["trend"]]
    return line.append(sparkline(values, max(0, width - len(line)), name != "objective", blocks), "cyan")


def _table(agents: Sequence[Status], columns: Sequence[_Column]) -> list[Text]:
    """A heading and a row for each agent. Only the last column may hold wide characters."""
    rows = [[column.title for column in columns], *([c.cell(agent) for c in columns] for agent in agents)]
    widths = [max(map(len, cells)) for cells in zip(*rows, strict=True)]
    lines = []
    for cells, agent in zip(rows, [None, *agents], strict=True):
        line = Text(style="" if agent else "bold")
        for column, cell, width in zip(columns, cells, widths, strict=True):
            style = ""
            if agent and column.title == "state":
                style = _COLOURS.get(cell, "cyan")
            elif agent and column.title == "dead links" and agent["dead_links"]:
                style = "red"
            line.append("  " if line else "").append(
                cell.rjust(width) if column.numeric else cell.ljust(width), style
            )
        lines.append(line)
    return lines


def _urgency(agent: Status) -> tuple[int, bool]:
    state = agent["state"]
    return _URGENCY.index(state) if state in _URGENCY else len(_URGENCY), not agent["dead_links"]


def _fitted_table(agents: Sequence[Status], width: int, height: int) -> list[Text]:
    """One table if it fits; else brief ones side by side, and if need be only the agents most in trouble."""
    if len(agents) < height:
        return _table(agents, _FULL)
    urgent = sorted(agents, key=_urgency)
    widest = sum(max(len(c.title), *(len(c.cell(agent)) for agent in agents)) + 2 for c in _BRIEF) - 2
    across = max(1, (width + len(_GUTTER)) // (widest + len(_GUTTER)))
    if len(agents) > across * (height - 1):
        urgent = urgent[: across * max(1, height - 2)]
    heading, *rows = _table(sorted(urgent, key=lambda agent: agent["id"]), _BRIEF if across > 1 else _FULL)
    down = math.ceil(len(rows) / across)
    lines = [Text(_GUTTER).join([heading] * math.ceil(len(rows) / down))]
    lines += [Text(_GUTTER).join(rows[first::down]) for first in range(down)]
    if hidden := len(agents) - len(rows):
        lines.append(Text(f"and {hidden} more, none worse off; `status` lists them all", "dim"))
    return lines
