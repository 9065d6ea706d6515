"""Options that several commands share."""

import signal
from collections.abc import Callable
from dataclasses import replace
from functools import wraps
from pathlib import Path
from types import FrameType
from typing import Any, TypeVar

import click

from d4l_net.transport.addresses import Endpoint, parse_endpoint, parse_proxy

F = TypeVar("F", bound=Callable[..., Any])
PATH = click.Path(path_type=Path)


def daemon_option(name: str, *more: str, **settings: Any) -> Callable[[F], F]:
    """An option that a D4L_* variable can also give."""
    variable = "D4L_" + name.partition("/")[0].removeprefix("--").replace("-", "_").upper()
    return click.option(name, *more, envvar=variable, **settings)


def _coordinator_address(context: click.Context, option: click.Parameter, text: str) -> Endpoint:
    endpoint = parse_endpoint(text, "--coordinator", needs_port=True)
    # What --bind took to mean every interface means this machine here.
    return (
        Endpoint("::1" if endpoint.is_ipv6 else "127.0.0.1", endpoint.port)
        if endpoint.is_wildcard
        else endpoint
    )


insecure_option = daemon_option("--insecure", is_flag=True, help="No encryption. Every party must agree.")
log_option = daemon_option(
    "--log-format", type=click.Choice(["text", "json"]), default="text", help="[default: text]"
)


def connection_options(command: Callable[..., None]) -> Callable[..., None]:
    """`coordinator: Endpoint`, which holds any proxy, `token_file: Path` and `insecure: bool`."""

    @daemon_option("--proxy", metavar="URL", help="Connect through socks5://HOST:PORT or http://HOST:PORT.")
    @wraps(command)
    def with_proxy(coordinator: Endpoint, proxy: str | None, **values: Any) -> None:
        command(coordinator=replace(coordinator, proxy=parse_proxy(proxy) if proxy else None), **values)

    address = daemon_option(
        "--coordinator",
        required=True,
        metavar="tcp://HOST:PORT",
        callback=_coordinator_address,
        help="Its address.",
    )
    token = daemon_option(
        "--token-file", type=PATH, required=True, help="A token from the coordinator's --out."
    )
    return address(token(insecure_option(with_proxy)))


def on_termination(interrupt: Callable[[], None]) -> list[int]:
    """Call `interrupt` on SIGTERM or Ctrl-C. The list then holds the exit status that shells expect."""
    statuses: list[int] = []

    def handle(number: int, frame: FrameType | None) -> None:
        statuses.append(128 + number)
        interrupt()

    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, handle)
    return statuses
