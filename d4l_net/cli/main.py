"""The programs. A command's module is imported only when it is used, which keeps an agent light."""

import atexit
import gc
import os
from importlib import import_module
from typing import Any

import click

from d4l_net.errors import D4LError, explain, printable

# Idle BLAS threads otherwise spin for a tenth of a second, on cores that other agents need.
os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "18")
atexit.register(gc.freeze)  # collecting garbage on the way out takes longer than a small job's last steps


class Program(click.Group):
    """Loads commands on demand, and turns the errors that users can mend into one line."""

    def __init__(self, name: str, summary: str, locations: dict[str, str]) -> None:
        super().__init__(name, help=summary, context_settings={"help_option_names": ["-h", "--help"]})
        self._locations = locations
        click.version_option(package_name="d4l-net")(self)

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self._locations)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in self._locations:
            return None
        module = import_module(f"d4l_net.cli.{self._locations[cmd_name]}")
        command: click.Command = getattr(module, cmd_name)
        return command

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except click.exceptions.NoArgsIsHelpError:
            raise
        except click.UsageError as error:
            path = (error.ctx or ctx).command_path
            raise _one_line(f"{error.format_message()} See '{path} --help'.", exit_code=2) from None
        except BrokenPipeError:
            raise
        except (D4LError, OSError, MemoryError) as error:
            raise _one_line(str(explain(error))) from None


def _one_line(message: str, exit_code: int = 1) -> click.ClickException:
    error = click.ClickException(printable(message))
    error.exit_code = exit_code  # type: ignore[misc]
    return error


d4l = Program(
    "d4l",
    "Learn one sparse dictionary across agents that keep their data.",
    {
        name: name
        for name in (
            "demo",
            "run",
            "split",
            "encode",
            "reconstruct",
            "score",
            "predict",
            "denoise",
            "bicluster",
            "topology",
            "report",
        )
    },
)
agent = Program("d4l-agent", "The daemon that runs beside one shard of the data.", {"start": "agent"})
coordinator = Program(
    "d4l-coordinator",
    "The daemon that ticks rounds, and the commands that watch and control it.",
    {"start": "coordinator", "watch": "watch"}
    | dict.fromkeys(("status", "pause", "resume", "stop", "evict"), "control")
    | dict.fromkeys(("invite", "revoke", "sites"), "enrolment"),
)
relay = Program("d4l-relay", "The daemon that links sites which accept no connections.", {"start": "relay"})
