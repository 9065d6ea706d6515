"""`d4l topology`: look at a schedule, or make one from a trace."""

import io
from collections.abc import Sequence
from pathlib import Path

import click
import numpy as np

from d4l_net.data.schedules.files import load_topology
from d4l_net.data.schedules.traces import parse_moment, read_trace
from d4l_net.errors import D4LError, printable
from d4l_net.store.schedule_file import format_schedule
from d4l_net.topology.connectivity import (
    connectivity_window,
    cut_off,
    longest_silence,
    name_agents,
    strong_parts,
)
from d4l_net.topology.schedule import MOST_AGENTS, Schedule
from d4l_net.topology.spreading import round_limit, rounds_per_step
from d4l_net.topology.windows import Trace, cut_into_rounds, largest_part, parse_duration

_DEFAULT_AGENTS = 8
_PICTURE_FORMATS = ("png", "svg", "pdf")
_FILE = click.Path(dir_okay=False, path_type=Path)
_overwrite = click.option("--overwrite", is_flag=True, help="Replace the output file if it exists.")


@click.group()
def topology() -> None:
    """Look at a schedule, or make one from a trace."""


@topology.command()
@click.argument("name", metavar="NAME|FILE")
@click.option(
    "--agents",
    type=click.IntRange(1, MOST_AGENTS),
    metavar="N",
    help=f"Number of agents.  [default: the file's, or {_DEFAULT_AGENTS}]",
)
@click.option(
    "--seed", type=click.IntRange(min=0), default=0, metavar="S", help="The job's seed.  [default: 0]"
)
@click.option("--draw", type=_FILE, help="Draw the schedule into this .png, .svg or .pdf file.")
@_overwrite
def show(name: str, agents: int | None, seed: int, draw: Path | None, overwrite: bool) -> None:
    """Print a schedule's size, degrees, connectivity and speed."""
    chosen = load_topology(name)
    agents = agents or chosen.agents or _DEFAULT_AGENTS
    chosen.check_size(agents)
    schedule = chosen.build(range(agents), seed)
    if draw:
        _draw(schedule, draw, overwrite)
    facts = [("topology", chosen.name), *_size(schedule), *_degrees(schedule), *_speed(schedule, seed)]
    facts += _silence(schedule, chosen.node_names)
    facts += [("cut off", line) for line in _cut_off_lines(schedule, chosen.node_names) or ["none"]]
    for label, value in [*facts, *([("drawn in", str(draw))] if draw else [])]:
        click.echo(printable(f"{label:<17}{value}"))


@topology.command("import")
@click.argument("trace_file", metavar="TRACE", type=_FILE)
@click.option("--out", type=_FILE, required=True, help="The CSV schedule to write.")
@click.option("--time-column", metavar="COLUMN", help="When the link was up: a number or an ISO date.")
@click.option("--src-column", metavar="COLUMN", help="The node that sends.")
@click.option("--dst-column", metavar="COLUMN", help="The node that receives.")
@click.option("--quality-column", metavar="COLUMN", help="What --min-quality applies to.")
@click.option("--min-quality", type=float, help="Leave out records whose quality is lower.")
@click.option("--window", metavar="LENGTH", help="Time a round covers.  [default: about one record an agent]")
@click.option("--start", metavar="WHEN", help="Leave out earlier records.")
@click.option("--stop", metavar="WHEN", help="Leave out records from then on.")
@click.option("--symmetric", is_flag=True, help="Make every link run both ways.")
@click.option("--drop-cut-off", is_flag=True, help="Keep only the largest strongly connected part.")
@click.option("--delimiter", help="What separates columns.  [default: detected]")
@click.option("--decimal", type=click.Choice([".", ","]), help="The decimal mark.  [default: detected]")
@click.option("--encoding", help="The text's encoding, such as cp1252.  [default: detected]")
@_overwrite
def import_trace(
    trace_file: Path,
    out: Path,
    min_quality: float | None,
    window: str | None,
    start: str | None,
    stop: str | None,
    symmetric: bool,
    drop_cut_off: bool,
    delimiter: str | None,
    decimal: str | None,
    encoding: str | None,
    overwrite: bool,
    **column_options: str | None,
) -> None:
    """Turn a contact trace, an edge list or GraphML into a schedule.

    A COLUMN is a name, or a number from 1. A LENGTH is 90, 30s, 5m, 2h or 1d. WHEN is a LENGTH after the
    first record, or an ISO date and time.
    """
    columns = {key.removesuffix("_column"): name for key, name in column_options.items() if name is not None}
    if "quality" in columns and min_quality is None:
        raise D4LError("--quality-column does nothing by itself; add --min-quality")
    if out.suffix.lower() in (".toml", ".gz", ".xlsx"):
        raise D4LError(f"{out}: the schedule is a plain CSV; give --out a name that ends in .csv")
    _check_output(out, overwrite)
    if out.exists() and out.samefile(trace_file):
        raise D4LError(f"{out}: --out is the trace itself; choose another name")
    trace = read_trace(
        trace_file,
        columns,
        with_quality=min_quality is not None,
        delimiter=delimiter,
        decimal=decimal,
        encoding=encoding,
    )
    result = cut_into_rounds(
        trace,
        window=_window(window),
        start=_offset("--start", start, trace),
        stop=_offset("--stop", stop, trace),
        min_quality=min_quality,
        symmetric=symmetric or trace.undirected,
    )
    used = f"{result.records} of {len(trace.pairs)} records"
    click.echo(printable(f"Read {used} from {trace_file.name}: {trace.reading}."))
    faults = _cut_off_lines(result.schedule, result.node_names)
    if faults and drop_cut_off:
        result = largest_part(result)
        kept = set(result.node_names)
        dropped = [name for name in trace.node_names if name not in kept]
        click.echo(printable(f"Dropped the nodes that were cut off: {', '.join(dropped)}."))
    _write(out, format_schedule(result.schedule, result.node_names).encode())
    sizes = "; ".join(f"{label} {value}" for label, value in _size(result.schedule))
    click.echo(
        printable(f"Wrote {out}: {sizes}" + (f"; window {result.window:g}." if result.window else "."))
    )
    if window and trace.times is not None and 0 < (span := np.ptp(trace.times)) < (result.window or 0):
        warning = (
            f"Warning: the trace spans only {span:g}, less than one window. Plain times count as seconds."
        )
        click.echo(warning, err=True)
    if faults and not drop_cut_off:
        remedy = "" if result.schedule.is_undirected else "--symmetric if links run both ways, or "
        warning = f"Warning: no job can use it, as {', and '.join(faults)}; add {remedy}--drop-cut-off."
        click.echo(warning, err=True)


def _window(text: str | None) -> float | None:
    if text is not None and not parse_duration(text):
        raise D4LError(f"--window is '{text}'; use a length above zero, such as 90, 30s, 5m, 2h or 1d")
    return None if text is None else parse_duration(text)


def _offset(option: str, text: str | None, trace: Trace) -> float | None:
    """How long after the trace's first record."""
    if text is None:
        return None
    if (length := parse_duration(text)) is not None:
        return length
    if (moment := parse_moment(text)) is None:
        raise D4LError(f"{option} is '{text}'; use a length such as 5h, or a date such as 2024-03-31T14:05")
    return 0.0 if trace.times is None else max(0.0, moment - float(trace.times.min()))


def _rounds(count: int) -> str:
    return f"{count} round{'s' if count > 1 else ''}"


def _size(schedule: Schedule) -> list[tuple[str, str]]:
    direction = "undirected" if schedule.is_undirected else "directed"
    period = _rounds(schedule.period)
    if silent := np.count_nonzero(np.diff(schedule.phase_starts) == 0):
        period += f", {silent} without links"
    return [
        ("agents", str(len(schedule.members))),
        ("period", period),
        (
            "links",
            f"{len(schedule.links)} ({direction}, {'static' if schedule.is_static else 'time-varying'})",
        ),
    ]


def _degrees(schedule: Schedule) -> list[tuple[str, str]]:
    size = len(schedule.members)
    distinct = np.divmod(np.unique(schedule.ends[0] * size + schedule.ends[1]), size)
    facts = []
    for label, ends, union_ends in zip(("out-degree", "in-degree"), schedule.ends, distinct, strict=True):
        _, counts = np.unique(schedule.links[:, 0] * size + ends, return_counts=True)
        slots = size * schedule.period
        least = counts.min() if len(counts) == slots else 0
        text = f"{least} to {counts.max(initial=0)} a round, mean {len(ends) / slots:.3g}"
        if not schedule.is_static:
            overall = np.bincount(union_ends, minlength=size)
            text += f"; {overall.min()} to {overall.max()} over the period"
        facts.append((label, text))
    return facts


def _speed(schedule: Schedule, seed: int) -> list[tuple[str, str]]:
    window = connectivity_window(schedule)
    if window is None:
        parts = len(strong_parts(schedule))
        return [("window B", f"none: the schedule falls into {parts} parts, and a job would be refused")]
    rounds = rounds_per_step(schedule, seed=seed)
    estimate = f"about {rounds:.1f}" if rounds else f"more than {round_limit(schedule)}"
    return [("window B", str(window)), ("rounds per step", f"{estimate} (simulated, method fast)")]


def _silence(schedule: Schedule, node_names: Sequence[str]) -> list[tuple[str, str]]:
    if schedule.is_static:
        return []
    agent, rounds = longest_silence(schedule)
    return (
        [("longest silence", f"{_rounds(rounds)}, at {name_agents([agent], node_names)}")] if rounds else []
    )


def _cut_off_lines(schedule: Schedule, node_names: Sequence[str]) -> list[str]:
    cut = cut_off(schedule)
    deaf = set(cut.unreachable) - set(schedule.links[:, 2].tolist())
    mute = set(cut.unheard) - set(schedule.links[:, 1].tolist())
    groups = [
        (deaf & mute, "has no links", "have no links"),
        (deaf - mute, "hears nothing", "hear nothing"),
        (mute - deaf, "sends nothing", "send nothing"),
        (set(cut.unreachable) - deaf, "cannot be reached", "cannot be reached"),
        (set(cut.unheard) - mute, "cannot reach the others", "cannot reach the others"),
    ]
    return [
        f"{name_agents(sorted(agents), node_names)} {one if len(agents) == 1 else many}"
        for agents, one, many in groups
        if agents
    ]


def _draw(schedule: Schedule, path: Path, overwrite: bool) -> None:
    kind = path.suffix.lower().lstrip(".")
    if kind not in _PICTURE_FORMATS:
        raise D4LError(f"{path}: --draw cannot write this kind of file; end its name in .png, .svg or .pdf")
    _check_output(path, overwrite)
    from d4l_net.monitor.schedule_plot import draw_schedule

    picture = io.BytesIO()
    draw_schedule(schedule).savefig(picture, format=kind, dpi=150)
    _write(path, picture.getvalue())


def _check_output(path: Path, overwrite: bool) -> None:
    if path.exists() and not overwrite:
        raise D4LError(f"{path}: the file exists; choose another name, or add --overwrite")


def _write(path: Path, content: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content)
