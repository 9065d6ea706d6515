"""d4l-coordinator invite, revoke and sites."""

import json
from pathlib import Path

import click

from d4l_net.cli.options import PATH, daemon_option
from d4l_net.errors import printable
from d4l_net.runtime.enrolment import invite_site, require_keys, revoke_site
from d4l_net.store.keys import read_sites

_keys_option = daemon_option(
    "--keys", type=PATH, required=True, metavar="DIR", help="The hub's key and its sites."
)


@click.command()
@click.argument("name")
@_keys_option
@click.option(
    "--out", type=PATH, required=True, metavar="NAME.token", help="Where to write the site's token."
)
def invite(name: str, keys: Path, out: Path) -> None:
    """Make a site's own token, for every job that is started with these --keys."""
    invite_site(name, keys, out)
    click.echo(
        printable(f"{out}: the token of {name}; give it to that site alone, over a channel that you trust")
    )


@click.command()
@click.argument("name")
@_keys_option
def revoke(name: str, keys: Path) -> None:
    """Shut a site out: of a running job at once, and of all later ones."""
    click.echo(printable(f"{name} {'is now' if revoke_site(name, keys) else 'was already'} revoked"))


@click.command()
@_keys_option
@click.option("--json", "as_json", is_flag=True, help="A JSON list, for scripts.")
def sites(keys: Path, as_json: bool) -> None:
    """List the sites that have been invited."""
    require_keys(keys)
    newest = {site.name: site for site in read_sites(keys).sites}.values()
    if as_json:
        click.echo(json.dumps([{"name": s.name, "invited": s.invited, "revoked": s.revoked} for s in newest]))
        return
    width = max((len(site.name) for site in newest), default=0)
    for site in newest:
        state = f"revoked {site.revoked[:16]}" if site.revoked else f"invited {site.invited[:16]}"
        click.echo(printable(f"{site.name:{width}}  {state.replace('T', ' ')} UTC"))
