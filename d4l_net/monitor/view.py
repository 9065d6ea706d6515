"""A status as lines for a terminal. Text from files and peers is escaped, and never read as markup."""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from datetime import datetime
from typing import Any, NamedTuple

from rich.cells import cell_len
from rich.console import Console
from rich.text import Text

from d4l_net.errors import printable
from d4l_net.monitor.units import MISSING, duration, figure, plural, size, spending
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
_LONGEST_NAME = 23
_MOST_NOTICES = 6  # lines that they may take from the table
_MOST_EVENTS = 5
_MOST_HEADLINES = 3
_GUTTER = "  | "


class _Column(NamedTuple):
    title: str
    cell: Callable[[Status], str]
    numeric: bool = True


def _links(agent: Status, kind: str) -> str:
    senders = [_short(agent["names"].get(sender, str(sender))) for sender in agent[kind]]
    rest = f" +{len(senders) - _MOST_LINKS}" if len(senders) > _MOST_LINKS else ""
    return f"from {','.join(senders[:_MOST_LINKS])}{rest}" if senders else MISSING


def _short(name: str) -> str:
    name = printable(name)
    end = (_LONGEST_NAME - 3) // 2  # long names often differ only at their ends
    return name if len(name) <= _LONGEST_NAME else f"{name[:end]}...{name[-end:]}"


def _state(agent: Status) -> str:
    countdown = "" if agent["evicted_in"] is None else f", evicted in {_clock(agent['evicted_in'])}"
    return printable(agent["state"]) + countdown


def _clock(seconds: float) -> str:
    minutes, rest = divmod(round(seconds), 60)
    return f"{minutes}:{rest:02}" if minutes < 60 else f"{minutes // 60}:{minutes % 60:02}:{rest:02}"


def _rows(status: Status) -> list[Status]:
    """The agents, each with everyone's names, by which its links are shown."""
    names = {agent["id"]: agent["name"] for agent in status["agents"]}
    return [agent | {"names": names} for agent in status["agents"]]


_BRIEF = (
    _Column("agent", lambda agent: _short(agent["name"]), numeric=False),
    _Column("state", _state, numeric=False),
    _Column("round", lambda agent: str(agent["round"])),
    _Column("step time", lambda agent: duration(agent["step_seconds"]) if agent["step_seconds"] else MISSING),
    _Column("sent", lambda agent: size(agent["bytes_sent"])),
    _Column("dead links", lambda agent: _links(agent, "dead_links"), numeric=False),
)
_ADDRESS = _Column(
    "address", lambda agent: printable(agent["address"] or MISSING).removeprefix("tcp://"), numeric=False
)
_FULL = (*_BRIEF, _Column("samples", lambda agent: f"{agent['samples']:,}"), _ADDRESS)
_RELAYED = _Column("relayed", lambda agent: _links(agent, "relayed_links"), numeric=False)


def _full(agents: Sequence[Status]) -> Sequence[_Column]:
    return (
        (*_BRIEF, _RELAYED, *_FULL[len(_BRIEF) :])
        if any(agent["relayed_links"] for agent in agents)
        else _FULL
    )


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
    return "; ".join(filter(None, [headline(status).plain, figures_line(status, status["estimated"])]))


def figures_line(figures: Status, estimated: bool) -> str:
    """Those that are known: a job may not have begun, and a privacy mode withholds some. Empty with none."""
    parts = [] if figures.get("r2") is None else [f"R² {figures['r2']:.3f}"]
    parts += [
        f"{name.replace('_', ' ')} {figure(figures[name], digits)}"
        for name, digits in _CURVES
        if figures[name] is not None
    ]
    return ", ".join(parts) + (" (estimates)" if estimated else " (exact)") if parts else ""


def closing_lines(steps: int, rounds: int, figures: Status) -> list[str]:
    """Of a job that is done, from its last status or its summary."""
    lines = [f"done: step {steps}, round {rounds}", figures_line(figures, False)]
    if privacy := figures.get("privacy"):
        lines.append(f"privacy spent: {spending(privacy)}")
    return [*filter(None, lines), *_warnings(figures)]


def status_lines(status: Status) -> list[Text]:
    """Everything once, with a row for each agent."""
    lines = [headline(status), _job(status), _times(status)]
    if figures := figures_line(status, status["estimated"]):
        lines.append(Text(figures))
    lines += [_health(status), _census(status)]
    if agents := _rows(status):
        lines += [Text(), *_table(agents, _full(agents))]
    return lines + [Text(line, "yellow") for line in _notices(status)]


def _warnings(figures: Status) -> list[str]:
    return [f"warning: {printable(text)}" for text in figures["warnings"]]


def _notices(status: Status) -> list[str]:
    troubles = [
        f"{_short(agent['name'])}: {printable(agent['trouble'])}"
        for agent in status["agents"]
        if agent["trouble"]
    ]
    return [*troubles, *_warnings(status)]


def event_line(event: Status) -> Text:
    return Text.assemble(
        (datetime.fromisoformat(event["time"]).astimezone().strftime("%H:%M:%S "), "dim"),
        (printable(event["text"]), "yellow" if event["fault"] else "dim"),
    )


def _times(status: Status) -> Text:
    left = (
        ""
        if status["seconds_left"] is None
        else f", {'about' if status['steps'] else 'roughly'} {_clock(status['seconds_left'])} left"
    )
    return Text.assemble(
        f"{_clock(status['seconds'])} elapsed{left}", (f"; job {printable(status['job_id'])}", "dim")
    )


def watch_lines(status: Status, width: int, height: int, blocks: str = BLOCKS) -> list[Text]:
    """At most `height` lines of at most `width` cells."""
    lines = [*_wrapped(headline(status), width)[:_MOST_HEADLINES]]
    lines += [_job(status), _times(status)]
    if status["steps"]:
        lines.append(_progress(status, width, blocks))
    if known := [(name, digits) for name, digits in _CURVES if status[name] is not None]:
        lines += [Text(), *(_trend(status, name, digits, width, blocks) for name, digits in known)]
    lines += [Text(), _health(status), _census(status)]
    notices = [part for notice in _notices(status) for part in _wrapped(Text(notice, "yellow"), width)]
    if status["agents"]:
        kept = min(len(notices) + 1, _MOST_NOTICES, height // 4) if notices else 0
        lines += [Text(), *_fitted_table(_rows(status), width, height - len(lines) - 1 - kept)]
    if notices and (room := height - len(lines) - 1) > 0:
        rest = [Text("and more; `status` lists them all", "dim")] if len(notices) > room else []
        lines += [Text(), *notices[: room - len(rest)], *rest]
    if status["events"] and (room := min(height - len(lines) - 1, _MOST_EVENTS)) > 0:
        lines += [Text(), *map(event_line, status["events"][-room:])]
    for line in lines:
        line.rstrip()
        line.truncate(width, overflow="ellipsis" if blocks == BLOCKS else "crop")
    return lines[:height]


def _wrapped(line: Text, width: int) -> list[Text]:
    return list(line.wrap(Console(), width)) if line.cell_len > width else [line]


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
    if status["relay"]:
        parts.append(f"relay at {printable(status['relay']).removeprefix('tcp://')}")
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
    kind = "estimate" if status["estimated"] else "exact"
    line = Text.assemble(
        f"{name.replace('_', ' '):15} ",
        (f"{figure(status[name], digits):>11}", "bold"),
        (f" {kind:8}  ", "dim"),
    )
    values = [point[name] for point in status["trend"]]
    return line.append(sparkline(values, max(0, width - len(line)), name != "objective", blocks), "cyan")


def _table(agents: Sequence[Status], columns: Sequence[_Column]) -> list[Text]:
    """A heading and a row for each agent."""
    rows = [[column.title for column in columns], *([c.cell(agent) for c in columns] for agent in agents)]
    widths = [max(map(cell_len, cells)) for cells in zip(*rows, strict=True)]
    lines = []
    for cells, agent in zip(rows, [None, *agents], strict=True):
        line = Text(style="" if agent else "bold")
        for column, cell, width in zip(columns, cells, widths, strict=True):
            style = ""
            if agent and column.title == "state":
                style = _COLOURS.get(agent["state"], "cyan")
            elif agent and column.title == "dead links" and agent["dead_links"]:
                style = "red"
            padding = " " * (width - cell_len(cell))
            line.append("  " if line else "").append(
                padding + cell if column.numeric else cell + padding, style
            )
        lines.append(line)
    return lines


def _urgency(agent: Status) -> tuple[int, bool]:
    state = agent["state"]
    return _URGENCY.index(state) if state in _URGENCY else len(_URGENCY), not agent["dead_links"]


def _width(agents: Sequence[Status], columns: Sequence[_Column]) -> int:
    return sum(max(len(c.title), *(cell_len(c.cell(agent)) for agent in agents)) + 2 for c in columns) - 2


def _that_fit(agents: Sequence[Status], width: int) -> Sequence[_Column]:
    """Half an address tells nothing, so the last columns go whole."""
    columns = _full(agents)
    while len(columns) > len(_BRIEF) and _width(agents, columns) > width:
        columns = columns[:-1]
    return columns


def _fitted_table(agents: Sequence[Status], width: int, height: int) -> list[Text]:
    """One table if it fits; else brief ones side by side, and if need be only the agents most in trouble."""
    if len(agents) < height:
        return _table(agents, _that_fit(agents, width))
    urgent = sorted(agents, key=_urgency)
    widest = _width(agents, _BRIEF)
    across = max(1, (width + len(_GUTTER)) // (widest + len(_GUTTER)))
    if len(agents) > across * (height - 1):
        urgent = urgent[: across * max(1, height - 2)]
    heading, *rows = _table(
        sorted(urgent, key=lambda agent: agent["id"]), _BRIEF if across > 1 else _that_fit(agents, width)
    )
    down = math.ceil(len(rows) / across)
    lines = [Text(_GUTTER).join([heading] * math.ceil(len(rows) / down))]
    lines += [Text(_GUTTER).join(rows[first::down]) for first in range(down)]
    if hidden := len(agents) - len(rows):
        lines.append(Text(f"and {hidden} more, none worse off; `status` lists them all", "dim"))
    return lines
