"""d4l-coordinator watch."""

import math
import signal
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path

import click
from rich.console import Console
from rich.live import Live
from rich.text import Text

from d4l_net.cli.options import connection_options
from d4l_net.errors import D4LError
from d4l_net.monitor.follow import follow
from d4l_net.monitor.view import (
    ASCII_BLOCKS,
    BLOCKS,
    Status,
    closing_lines,
    event_line,
    log_line,
    watch_lines,
)
from d4l_net.store.run_files import read_summary
from d4l_net.transport.addresses import Endpoint
from d4l_net.transport.identities import read_token

Show = Callable[[Status, float], None]

_LOST_AFTER = 2.0
_REDRAW_EVERY = 0.25
_LINE_EVERY = 5.0
_IF_DONE = "its --out directory holds summary.json, and otherwise needs its coordinator started again"


@click.command()
@click.option(
    "--give-up-after",
    type=click.FloatRange(min=_LOST_AFTER),
    default=300.0,
    metavar="S",
    help="How long to wait for a coordinator that has gone silent.  [default: 300]",
)
@connection_options
def watch(give_up_after: float, coordinator: Endpoint, token_file: Path, insecure: bool) -> None:
    """Follow the job until it is done. Ctrl-C ends only the view. Into a pipe or a file, it prints lines."""
    token, console = read_token(token_file), Console()
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that the terminal is restored
    display = _screen(console) if console.is_terminal and not console.is_dumb_terminal else _lines()
    last_words, before = None, None
    with (
        display as show,
        suppress(KeyboardInterrupt),
        closing(follow(coordinator, token, insecure)) as statuses,
    ):
        for status, age in statuses:
            # With --keys the next job takes the same token, and may take the address within a moment.
            if before and before["epoch"] and before["job_id"] != status["job_id"]:
                if last_words := _ending(before, math.inf, token_file.parent):
                    break
                raise D4LError(f"{coordinator} has gone on to another job; the last is done if {_IF_DONE}")
            before = status
            if last_words := _ending(status, age, token_file.parent):
                break
            show(status, age)
            if age > give_up_after:
                raise D4LError(f"no answer from {coordinator} for {age:.0f} s; the job is done if {_IF_DONE}")
    if last_words:
        click.echo("\n".join(last_words))


def _ending(status: Status, age: float, beside_token: Path) -> list[str] | None:
    """The closing lines, once the job is known to be over."""
    if status["state"] == "done" or (age > _LOST_AFTER and not status["estimated"]):
        if status["estimated"]:
            return ["done: stopped without a model"]
        return closing_lines(status["step"], status["round"], status)
    # A short job can end between two answers. A token that is still in --out leads to the result.
    if age > _LOST_AFTER and (beside_token / "run.json").exists():
        with suppress(D4LError, OSError):
            if (summary := read_summary(beside_token)) and summary["job_id"] == status["job_id"]:
                return closing_lines(summary["steps"], summary["rounds"], summary)
    return None


@contextmanager
def _screen(console: Console) -> Iterator[Show]:
    """Redraw on the alternate screen, which survives resizing."""
    blocks = ASCII_BLOCKS if console.options.ascii_only else BLOCKS
    redraw_at = -math.inf

    def show(status: Status, age: float) -> None:
        nonlocal redraw_at
        if (now := time.monotonic()) >= redraw_at:
            redraw_at = now + _REDRAW_EVERY
            lost = Text(f"no answer for {age:.0f} s; waiting for the coordinator. Last seen:", "bold red")
            lines = [lost] if age > _LOST_AFTER else []
            lines += watch_lines(status, console.width, console.height - len(lines), blocks)
            live.update(Text("\n", no_wrap=True).join(lines), refresh=True)

    with Live(Text("connecting"), console=console, screen=True, auto_refresh=False) as live:
        live.refresh()
        yield show


@contextmanager
def _lines() -> Iterator[Show]:
    """A line for each event, whenever the situation changes, and every few seconds while rounds go by."""
    situation: object = None
    shown_round, due_at = 0, 0.0
    events: list[Status] = []

    def show(status: Status, age: float) -> None:
        nonlocal situation, shown_round, due_at, events
        for event in status["events"]:
            if event not in events:
                click.echo(event_line(event).plain)
        events = status["events"]
        lost, now = age > _LOST_AFTER, time.monotonic()
        current = (lost, status["state"], status["waiting_for"])
        if current != situation or (status["round"] != shown_round and now >= due_at and not lost):
            situation, shown_round, due_at = current, status["round"], now + _LINE_EVERY
            click.echo("no answer; waiting for the coordinator" if lost else log_line(status))

    yield show
