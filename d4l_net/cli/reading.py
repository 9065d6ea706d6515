"""The reader's flags, for every command that takes data."""

import sys
from collections.abc import Callable
from dataclasses import fields
from functools import wraps
from pathlib import Path
from typing import Any

import click

from d4l_net.data.progress import watched_by
from d4l_net.data.table import ReadOptions
from d4l_net.errors import printable

BAR_FROM_BYTES = 20_000_000
_BAR_WIDTH = 30


def _flag(*names: str, **settings: Any) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    variable = "D4L_" + names[0].split("/")[0].removeprefix("--").replace("-", "_").upper()
    return click.option(*names, envvar=variable, **settings)


_FLAGS = (
    _flag(
        "--array",
        "--sheet",
        "array",
        metavar="NAME",
        help="The array or sheet to read, if there are several.",
    ),
    _flag("--header/--no-header", default=None, help="Whether a row names the columns.  [default: detected]"),
    _flag("--id-column", metavar="COLUMN", help="The column of ids: a name, a position from 1, or 'none'."),
    _flag(
        "--ignore-column",
        "ignore_columns",
        metavar="COLUMN",
        multiple=True,
        help="A column to set aside: a name or a position from 1. Repeat it for more.",
    ),
    _flag(
        "--skip-lines", type=click.IntRange(0), default=0, metavar="N", help="Pass over the first N lines."
    ),
    _flag("--delimiter", metavar="CHAR", help="One character, or tab or space.  [default: detected]"),
    _flag("--decimal", type=click.Choice([".", ","]), help="The decimal mark.  [default: detected]"),
    _flag("--encoding", metavar="NAME", help="The text's encoding, such as cp1251.  [default: detected]"),
    _flag(
        "--missing",
        metavar="VALUE",
        multiple=True,
        help="A value that marks a missing cell, such as -999. Repeat it for more.",
    ),
    _flag("--drop-incomplete", is_flag=True, help="Leave out samples with a missing value."),
    _flag(
        "--patch-size",
        type=click.IntRange(1),
        metavar="P",
        help="Cut images into PxP patches.  [default: 8 for one image; one sample an image for a folder]",
    ),
    _flag(
        "--stride",
        type=click.IntRange(1),
        default=1,
        metavar="S",
        help="Pixels between patches.  [default: 1]",
    ),
    _flag("--labels", metavar="NAME|FILE", help="The column, array or file that has one label a sample."),
)


class _Bar:
    """On a terminal, how far a large file has been read. It leaves no trace."""

    def __init__(self) -> None:
        self._shown = ""

    def show(self, path: Path, share: float) -> None:
        if not sys.stderr.isatty() or (share < 1 and path.stat().st_size < BAR_FROM_BYTES):
            return
        bar = ("#" * int(share * _BAR_WIDTH)).ljust(_BAR_WIDTH, "-")
        line = f"Reading {printable(path.name)[:30]} [{bar}] {share:4.0%}" if share < 1 else ""
        if line != self._shown:
            click.echo(f"\r{line.ljust(len(self._shown))}\r", nl=False, err=True)
            self._shown = line


def read_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Add the reader's flags to a command, which gets them as one argument, `reading`."""

    @wraps(command)
    def with_reading(*arguments: Any, **values: Any) -> Any:
        reading = ReadOptions(**{option.name: values.pop(option.name) for option in fields(ReadOptions)})
        with watched_by(_Bar().show):
            return command(*arguments, reading=reading, **values)

    decorated: Callable[..., Any] = with_reading
    for flag in reversed(_FLAGS):
        decorated = flag(decorated)
    return decorated
