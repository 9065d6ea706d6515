"""The option --memory."""

import click

from d4l_net.cli.options import F
from d4l_net.data.memory import MEMORY_VARIABLE, limit_memory, parse_size


def _limit(context: click.Context, option: click.Parameter, text: str | None) -> None:
    if text:
        limit_memory(parse_size(text))
        context.call_on_close(lambda: limit_memory(None))


def memory_option(command: F) -> F:
    """Takes effect by itself, and passes no argument to the command."""
    return click.option(
        "--memory",
        envvar=MEMORY_VARIABLE,
        metavar="SIZE",
        expose_value=False,
        callback=_limit,
        help="The most that a process keeps resident, such as 300MB. The rest stays on disk.  [default: what is free]",
    )(command)
