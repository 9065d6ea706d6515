"""report.html: one page about a run, with no script and nothing to fetch."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import fields
from pathlib import Path

from d4l_net.job import Job, flag
from d4l_net.monitor import charts
from d4l_net.monitor.loadings import atom_section
from d4l_net.monitor.page import Markup, chart, document, facts, folded, listing, note, table, tag
from d4l_net.monitor.run_files import Row, Run, read_run
from d4l_net.monitor.schedule_plot import draw_schedule
from d4l_net.monitor.units import MISSING, duration, figure, plural, size, spending
from d4l_net.store.files import replacing

_CURVES = (("objective", 7), ("consensus_error", 2), ("stationarity", 2))  # with the digits shown
_ENDINGS = {
    "steps": "Finished after the steps that it was given.",
    "converged": "Finished: the objective had stopped falling.",
    "stopped": "Finished early, by the stop command.",
    "limit": "Finished at the step limit, without converging.",
}
_RECOVERIES = ("returned", "link-up")
_DOUBTS = ("doubt", "result")  # events that repeat a warning, and are no fault of an agent or a link
_NO_OPTIONS = {option.name for option in fields(Job) if not option.metadata}
_MOST_EVENTS = 1000


def write_report(directory: Path) -> Path:
    """Write or renew the report of the job in `directory`, finished or not, and return its path."""
    run, title = read_run(directory), f"d4l-net report: {directory.resolve().name}"
    sections = (_heading, _fit, atom_section, _progress, _schedule, _agents, _faults, _settings)
    page = document(title, [tag("h1", title), *(part for section in sections for part in section(run))])
    path = directory / "report.html"
    with replacing(path, durable=False) as stream:
        stream.write(page.encode())
    return path


def _heading(run: Run) -> Iterator[Markup]:
    summary = run.summary
    parts = (
        ("Job", run.job_id),
        ("Started", _date(run.started)),
        ("Ended", _date(summary.get("ended") if summary else None)),
    )
    if known := [f"{title} {value}." for title, value in parts if value]:
        yield note(" ".join(known))
    if summary:
        warnings = summary["warnings"]
    else:
        warnings = ["This job has not finished: it is running, or was interrupted."]
        warnings += dict.fromkeys(event["text"] for event in run.events if event["kind"] in _DOUBTS)
    for warning in [*warnings, *run.gaps]:
        yield tag("p", str(warning), class_="warning")


def _date(time: object) -> str | None:
    """From ISO 8601, in UTC."""
    return f"{time[:10]} {time[11:19]} UTC" if isinstance(time, str) else None


def _fit(run: Run) -> Iterator[Markup]:
    if not (summary := run.summary):
        return
    yield tag("h2", "Fit")
    shown = {"R²": _r2(summary)} if summary["r2"] is not None else {}
    shown["samples"] = f"{summary['samples']:,}"
    if run.model:
        shown["columns"] = f"{run.model.parameters.features:,}"
        if (used := summary["nonzeros_per_sample"]) is not None:
            shown["atoms a sample uses"] = f"{used:.1f} of {run.model.parameters.atoms:,}"
    if privacy := summary["privacy"]:
        shown["privacy spent"] = spending(privacy)
    yield facts(shown)
    if summary["r2"] is not None:
        yield note(
            "R² is the share of the prepared samples' variation that the model explains: 1 is a perfect fit, and 0 "
            "is no better than the column means. A site's R² is measured against that site's own means."
        )
    sites = [agent for agent in run.agents if agent["state"] == "member"]
    if len(sites) > 1 and any(site["r2"] is not None for site in sites):
        rows = [(site["name"], _r2(site), f"{site['samples']:,}") for site in sites]
        yield listing(f"R² at each of {len(rows):,} sites", ("site", "R²", "samples"), rows)
    if privacy:
        yield note(
            "Under --epsilon, exact figures about the data, such as R², stay at the sites: use d4l score there."
        )
    elif run.job.get("masks"):
        yield note("Under --masks, figures about one site's data stay at that site.")


def _r2(row: Row) -> str:
    return MISSING if row["r2"] is None else f"{row['r2']:.3f}"


def _progress(run: Run) -> Iterator[Markup]:
    job, summary = run.job, run.summary
    yield tag("h2", "Progress")
    ending = _ENDINGS.get(summary["ending"], "Finished.") if summary else ""
    yield tag(
        "p",
        f"Problem {job['problem']}, method {job['method']}, topology {run.topology.name}, "
        f"{plural(len(run.agents) or job['agents'], 'agent')}. {ending}",
    )
    if not (last := summary or (run.metrics[-1] if run.metrics else None)):
        yield tag("p", "No step has been recorded.")
        return
    kind = "estimate" if last.get("estimated") else "exact"
    shown = {
        f"{name.replace('_', ' ')} ({kind})": figure(last[name], digits)
        for name, digits in _CURVES
        if last[name] is not None
    }
    steps, rounds = (last["steps"], last["rounds"]) if summary else (last["step"], last["round"])
    shown |= {"steps / rounds": f"{steps:,} / {rounds:,}", "time": duration(last["seconds"])}
    yield facts(shown | {"sent between agents": size(last["bytes_sent"])})
    yield from _curves(run)


def _curves(run: Run) -> Iterator[Markup]:
    if not (names := [name for name, _ in _CURVES if charts.has_curve(run.metrics, name)]):
        return
    faults = [event["round"] for event in run.events if _is_fault(event)]
    curves = (chart(charts.draw_curve(run.metrics, name, faults), f"{name} by round") for name in names)
    yield tag("div", *curves, class_="row")
    yield note(
        "The lines are estimates, from what each agent reports about its own copy of the dictionary. "
        "Only the final evaluation, at the mean of the copies, is exact."
    )
    if restarts := max(0, len(charts.attempts(run.metrics)) - 1):
        yield note(
            f"The coordinator went back to its checkpoint {plural(restarts, 'time')}; what came before is grey."
        )


def _is_fault(event: Row) -> bool:
    return event["fault"] and event["kind"] not in _DOUBTS


def _schedule(run: Run) -> Iterator[Markup]:
    members = [agent["id"] for agent in run.agents if agent["state"] == "member"]
    schedule = run.topology.build(members or range(run.job["agents"]), run.job["seed"])
    if len(schedule.members) == 1:
        return
    yield tag("h2", "Schedule")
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
    if len(run.agents) > 1 and any(agent["steps"] for agent in run.agents):
        yield chart(charts.draw_agents(run.agents), "Time and traffic of each agent")
    if any(agent["state"] != "member" for agent in run.agents):
        yield note("Evicted agents are red. The objective no longer counts their samples.")
    if run.summary is None:
        yield note("As of the coordinator's last checkpoint.")
    titles = ["agent", "state", "samples", "steps", "time in steps", "mean step", "sent", "messages rejected"]
    rows = [_agent_row(agent) for agent in run.agents]
    if any(agent["name"] != str(agent["id"]) for agent in run.agents):
        titles.insert(0, "name")
        rows = [[agent["name"], *row] for row, agent in zip(rows, run.agents, strict=True)]
    if names := dict(enumerate(run.topology.node_names)):
        titles.append("node")
        rows = [[*row, names.get(agent["id"], MISSING)] for row, agent in zip(rows, run.agents, strict=True)]
    yield listing(f"All {len(rows)} agents", titles, rows)


def _agent_row(agent: Row) -> list[object]:
    seconds, steps = agent["step_seconds"], agent["steps"]
    return [
        *(agent["id"], agent["state"], f"{agent['samples']:,}", f"{steps:,}"),
        *(duration(seconds), duration(seconds / steps) if steps else MISSING),
        *(size(agent["bytes_sent"]), agent["rejected"]),
    ]


def _faults(run: Run) -> Iterator[Markup]:
    yield tag("h2", "Faults")
    counts = Counter(event["kind"] for event in run.events if _is_fault(event))
    counted = ", ".join(f"{count:,} {kind}" for kind, count in counts.most_common())
    yield tag("p", f"Recorded: {counted}." if counts else "No fault of an agent or a link was recorded.")
    if run.job.get("drop"):
        yield tag("p", f"--drop discarded a share of {run.job['drop']} of the messages on purpose.")
    if run.summary and run.summary.get("rejected"):
        yield tag("p", f"Messages rejected, as malformed or for a wrong token: {run.summary['rejected']}.")
    if troubles := [event for event in run.events if _is_fault(event) or event["kind"] in _RECOVERIES]:
        yield from _events("Faults and recoveries", troubles)
    if len(run.events) > len(troubles):
        yield folded(f"All events ({len(run.events):,})", *_events("", run.events))


def _events(title: str, events: Sequence[Row]) -> Iterator[Markup]:
    half = _MOST_EVENTS // 2
    shown = [*events[:half], *events[-half:]] if len(events) > _MOST_EVENTS else events
    rows = [
        (
            _date(event.get("time")) or f"{event['seconds']:.1f} s",
            event["round"],
            event["kind"],
            event["text"],
        )
        for event in shown
    ]
    titles = ("time", "round", "event", "what happened")
    yield listing(f"{title} ({len(events):,})", titles, rows) if title else table(titles, rows)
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
        if name not in _NO_OPTIONS and value is not None and (value or run.job[name] is not None)
    ]
    yield folded("The job's options, defaults included", table(("option", "value"), rows))
