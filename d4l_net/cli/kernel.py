"""The option --kernel."""

import os

import click

from d4l_net.cli.options import F, daemon_option
from d4l_net.methods.coding import KERNEL_VARIABLE, KERNELS, use_kernel


def _choose(context: click.Context, option: click.Parameter, name: str | None) -> None:
    if name is not None:
        use_kernel(name)
        os.environ[KERNEL_VARIABLE] = name  # for the agents that this command launches


def kernel_option(command: F) -> F:
    """Takes effect by itself, and passes no argument to the command."""
    return daemon_option(
        "--kernel",
        type=click.Choice(KERNELS),
        expose_value=False,
        callback=_choose,
        help="Where codes are solved. auto takes jit where it is installed and pays [default: auto].",
    )(command)
