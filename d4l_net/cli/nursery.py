"""The agent's program, for the nursery that forks a local job's agents. As a script, it is that nursery."""

from collections.abc import Callable, Sequence
from importlib import import_module

import click

from d4l_net.cli.main import agent
from d4l_net.runtime.nursery import forked_early, serve


def expect_agents() -> None:
    """Call it first in a command that will launch agents, before it reads or computes anything."""
    click.get_current_context().with_resource(forked_early(_load_agent))


def _load_agent() -> Callable[[Sequence[str]], object]:
    import_module("d4l_net.cli.agent")
    return lambda flags: agent.main(["start", "--launched", *flags], prog_name=agent.name)


if __name__ == "__main__":
    serve(_load_agent)
