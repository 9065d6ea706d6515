"""The options that say how an agent reaches the others, and is reached."""

from collections.abc import Callable
from functools import wraps
from typing import Any

from d4l_net.cli.options import connection_options, daemon_option
from d4l_net.errors import D4LError
from d4l_net.runtime.agent_links import Network
from d4l_net.transport.addresses import Endpoint, everywhere, parse_endpoint


def network_options(command: Callable[..., None]) -> Callable[..., None]:
    """The command gets `network: Network` and `token_file: Path`."""

    @connection_options
    @daemon_option(
        "--bind", metavar="ADDR", help="Where to listen for neighbours.  [default: any address, a free port]"
    )
    @daemon_option("--advertise", metavar="ADDR", help="Where they connect.  [default: found from the route]")
    @wraps(command)
    def with_network(
        coordinator: Endpoint, insecure: bool, bind: str | None, advertise: str | None, **values: Any
    ) -> None:
        command(network=parse_network(coordinator, bind, advertise, insecure), **values)

    return with_network


def parse_network(coordinator: Endpoint, bind: str | None, advertise: str | None, insecure: bool) -> Network:
    advertised = parse_endpoint(advertise, "--advertise") if advertise else None
    if advertised and advertised.is_wildcard:
        raise D4LError(
            f"--advertise {advertise} is no address that neighbours can connect to; give this machine's own, "
            "or leave it out and it is found (0.0.0.0 belongs in --bind)"
        )
    if bind:
        listening = parse_endpoint(bind, "--bind")
    else:
        listening = (
            everywhere(advertised.port, coordinator, advertised) if advertised else everywhere(0, coordinator)
        )
    return Network(coordinator, listening, advertised, insecure)
