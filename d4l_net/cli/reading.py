"""The reader's flags, for every command that takes data."""

from collections.abc import Callable
from dataclasses import fields
from functools import wraps
from typing import Any

import click

from d4l_net.data.table import ReadOptions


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


def read_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Add the reader's flags to a command, which gets them as one argument, `reading`."""

    @wraps(command)
    def with_reading(*arguments: Any, **values: Any) -> Any:
        reading = ReadOptions(**{option.name: values.pop(option.name) for option in fields(ReadOptions)})
        return command(*arguments, reading=reading, **values)

    decorated: Callable[..., Any] = with_reading
    for flag in reversed(_FLAGS):
        decorated = flag(decorated)
    return decorated
