"""report.html: one page about a run, with no script and nothing to fetch."""

from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from d4l_net.arrays import Array
from d4l_net.job import flag
from d4l_net.model import Model
from d4l_net.monitor import charts
from d4l_net.monitor.atoms import tile_atoms
from d4l_net.monitor.page import Markup, chart, document, folded, note, table, tag, tiles
from d4l_net.monitor.run_files import Row, Run, read_run
from d4l_net.monitor.schedule_plot import draw_schedule
from d4l_net.monitor.units import MISSING, duration, figure, plural, size
from d4l_net.store.files import replacing

_CURVES = (("objective", 7), ("consensus_error", 2), ("stationarity", 2))  # with the digits shown
_ENDINGS = {
    "steps": "Finished after the steps that it was given.",
    "converged": "Finished: the objective had stopped falling.",
    "stopped": "Finished early, by the stop command.",
    "limit": "Finished at the step limit, without converging.",
}
_RECOVERIES = ("returned", "link-up")
_UNFOLDED_ROWS = 16
_MOST_EVENTS = 1000
_MOST_TILED_ENTRIES = 4_000_000
_NAMED_COLUMNS = 5


def write_report(directory: Path) -> Path:
    """Write or renew the report of the job in `directory`, finished or not, and return its path."""
    run, title = read_run(directory), f"d4l-net report: {directory.resolve().name}"
    sections = (_overview, _curves, _atoms, _schedule, _agents, _faults, _settings)
    page = document(title, [tag("h1", title), *(part for section in sections for part in section(run))])
    path = directory / "report.html"
    with replacing(path, durable=False) as stream:
        stream.write(page.encode())
    return path


def _overview(run: Run) -> Iterator[Markup]:
    job, summary = run.job, run.summary
    ending = _ENDINGS.get(summary["ending"], "Finished.") if summary else ""
    yield tag(
        "p",
        f"Problem {job['problem']}, method {job['method']}, topology {run.topology.name}, "
        f"{plural(len(run.agents) or job['agents'], 'agent')}. {ending}",
    )
    warnings = (
        summary["warnings"] if summary else ["This job has not finished: it is running, or was interrupted."]
    )
    for warning in [*warnings, *run.gaps]:
        yield tag("p", str(warning), class_="warning")
    if not (last := summary or (run.metrics[-1] if run.metrics else None)):
        return
    kind = "estimate" if last.get("estimated") else "exact"
    facts = {f"{name.replace('_', ' ')} ({kind})": figure(last[name], digits) for name, digits in _CURVES}
    steps, rounds = (last["steps"], last["rounds"]) if summary else (last["step"], last["round"])
    facts |= {"steps / rounds": f"{steps:,} / {rounds:,}", "time": duration(last["seconds"])}
    facts |= {"sent between agents": size(last["bytes_sent"])}
    yield tag("dl", *(tag("div", tag("dt", name), tag("dd", value)) for name, value in facts.items()))


def _curves(run: Run) -> Iterator[Markup]:
    yield tag("h2", "Progress")
    if not run.metrics:
        yield tag("p", "No step has been recorded.")
        return
    faults = [event["round"] for event in run.events if event["fault"]]
    curves = (chart(charts.draw_curve(run.metrics, name, faults), f"{name} by round") for name, _ in _CURVES)
    yield tag("div", *curves, class_="row")
    yield note(
        "The lines are estimates, from what each agent reports about its own copy of the dictionary. "
        "Only the final evaluation, at the mean of the copies, is exact."
    )
    if restarts := max(0, len(charts.attempts(run.metrics)) - 1):
        yield note(
            f"The coordinator went back to its checkpoint {plural(restarts, 'time')}; what came before is grey."
        )


def _atoms(run: Run) -> Iterator[Markup]:
    yield tag("h2", "Atoms")
    model, summary = run.model, run.summary
    if model is None or summary is None:
        yield tag("p", "There is no model to show.")
        return
    parameters = model.parameters
    yield tag(
        "p",
        f"{plural(parameters.atoms, 'atom')} of {plural(parameters.features, 'feature')}, from "
        f"{plural(summary['samples'], 'sample')}. A sample uses {summary['nonzeros_per_sample']:.1f} on average.",
    )
    if parameters.rank:
        yield tag("p", f"The low-rank part comes first, with {plural(parameters.rank, 'atom')}.")
    for title, ids in (
        ("Unused", summary["unused_atom_ids"]),
        ("Repeating another", summary["duplicate_atom_ids"]),
    ):
        if ids:
            yield tag("p", f"{title}: {', '.join(map(str, ids))}.")
    yield from _pictured(model.components, model, "Atoms")
    if model.classifier is not None:
        yield tag("h3", "Classifier")
        yield tag("p", f"Labels, for a negative and a positive margin: {' and '.join(parameters.classes)}.")
        yield from _pictured(model.classifier, model, "Classifier rows")


def _pictured(rows: Array, model: Model, title: str) -> Iterator[Markup]:
    if model.patch_shape:
        shown = rows[: max(1, _MOST_TILED_ENTRIES // rows.shape[1])]
        yield tiles(tile_atoms(shown, model.patch_shape), f"{title} as tiles")
        which = "All" if len(shown) == len(rows) else f"The first {len(shown)}"
        zero = "mid-grey" if shown.min() < 0 else "black"
        yield note(f"{which}, in reading order, each scaled by its largest entry. Zero is {zero}.")
        return
    yield chart(charts.draw_heat_map(rows, title), f"{title} as a heat map")
    if model.columns:
        leading = [(atom, _leading_columns(row, model.columns)) for atom, row in enumerate(rows)]
        yield _listing("The largest entries of each", ("atom", "largest entries"), leading)


def _leading_columns(atom: Array, columns: Sequence[str]) -> str:
    largest = np.argsort(-np.abs(atom), kind="stable")[:_NAMED_COLUMNS]
    return ", ".join(f"{columns[at]} ({atom[at]:+.2g})" for at in largest if atom[at]) or MISSING


def _schedule(run: Run) -> Iterator[Markup]:
    yield tag("h2", "Schedule")
    members = [agent["id"] for agent in run.agents if agent["state"] == "member"]
    schedule = run.topology.build(members or range(run.job["agents"]), run.job["seed"])
    if len(schedule.members) == 1:
        yield tag("p", "A single agent has no links.")
        return
    yield chart(draw_schedule(schedule), "Who sends to whom, and when")
    whom = "the last epoch's" if members else "the expected"
    yield note(
        f"Topology {run.topology.name} over {whom} {len(schedule.members)} agents, as planned: "
        "dead links, and detours around them, are not drawn."
    )


def _agents(run: Run) -> Iterator[Markup]:
    yield tag("h2", "Agents")
    if not run.agents:
        yield tag("p", "No agent's work has been recorded.")
        return
    yield chart(charts.draw_agents(run.agents), "Time and traffic of each agent")
    if any(agent["state"] != "member" for agent in run.agents):
        yield note("Evicted agents are red. The objective no longer counts their samples.")
    if run.summary is None:
        yield note("As of the coordinator's last checkpoint.")
    titles = ["agent", "state", "samples", "steps", "time in steps", "mean step", "sent", "messages rejected"]
    rows = [_agent_row(agent) for agent in run.agents]
    if names := dict(enumerate(run.topology.node_names)):
        titles.append("node")
        rows = [[*row, names.get(agent["id"], MISSING)] for row, agent in zip(rows, run.agents, strict=True)]
    yield _listing(f"All {len(rows)} agents", titles, rows)


def _agent_row(agent: Row) -> list[object]:
    seconds, steps = agent["step_seconds"], agent["steps"]
    return [
        *(agent["id"], agent["state"], f"{agent['samples']:,}", f"{steps:,}"),
        *(duration(seconds), duration(seconds / steps) if steps else MISSING),
        *(size(agent["bytes_sent"]), agent["rejected"]),
    ]


def _faults(run: Run) -> Iterator[Markup]:
    yield tag("h2", "Faults")
    counts = Counter(event["kind"] for event in run.events if event["fault"])
    counted = ", ".join(f"{count:,} {kind}" for kind, count in counts.most_common())
    yield tag("p", f"Recorded: {counted}." if counts else "No fault of an agent or a link was recorded.")
    if run.job.get("drop"):
        yield tag("p", f"--drop discarded a share of {run.job['drop']} of the messages on purpose.")
    if run.summary and run.summary.get("rejected"):
        yield tag("p", f"Messages rejected, as malformed or for a wrong token: {run.summary['rejected']}.")
    if troubles := [event for event in run.events if event["fault"] or event["kind"] in _RECOVERIES]:
        yield from _events("Faults and recoveries", troubles)
    if len(run.events) > len(troubles):
        yield folded(f"All events ({len(run.events):,})", *_events("", run.events))


def _events(title: str, events: Sequence[Row]) -> Iterator[Markup]:
    half = _MOST_EVENTS // 2
    shown = [*events[:half], *events[-half:]] if len(events) > _MOST_EVENTS else events
    rows = [(f"{event['seconds']:.1f} s", event["round"], event["kind"], event["text"]) for event in shown]
    titles = ("time", "round", "event", "what happened")
    yield _listing(f"{title} ({len(events):,})", titles, rows) if title else table(titles, rows)
    if len(shown) < len(events):
        yield note(f"Only the first and the last {half} are listed; events.jsonl has them all.")


def _settings(run: Run) -> Iterator[Markup]:
    yield tag("h2", "Settings")
    filled = run.summary["parameters"] if run.summary else {}
    values = {name: filled.get(name) if value is None else value for name, value in run.job.items()}
    if run.job.get("atoms") is None and run.model:  # the option does not count the low-rank atoms
        values["atoms"] = run.model.parameters.atoms - run.model.parameters.rank
    rows = [
        (flag(name), figure(value) if isinstance(value, float) else value)
        for name, value in values.items()
        if value is not None and (value or run.job[name] is not None)
    ]
    yield folded("The job's options, defaults included", table(("option", "value"), rows))


def _listing(title: str, titles: Sequence[str], rows: Sequence[Sequence[object]]) -> Markup:
    return table(titles, rows) if len(rows) <= _UNFOLDED_ROWS else folded(title, table(titles, rows))
