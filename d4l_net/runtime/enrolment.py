"""Inviting sites to a hub, and shutting them out."""

import os
from pathlib import Path

from d4l_net.errors import D4LError, suggest
from d4l_net.protocol.coordinator.membership import LONGEST_NAME
from d4l_net.store.audit import audit, clock_time
from d4l_net.store.files import make_folder
from d4l_net.store.keys import KEY_NAME, Invitation, changing_sites, digest_of
from d4l_net.transport.identities import SECRET_BYTES, HubKey, Role, Token, write_token


def require_keys(keys: Path) -> None:
    """A mistyped path must not become a new hub, whose key no site knows."""
    if not (keys / KEY_NAME).is_file():
        raise D4LError(
            f"--keys {keys} holds no key; check the path, or make it with 'd4l-coordinator invite'"
        )


def invite_site(name: str, keys: Path, out: Path) -> None:
    if not name or name != name.strip() or not name.isprintable() or len(name) > LONGEST_NAME:
        raise D4LError(f"'{name}' is no name for a site; use 1 to {LONGEST_NAME} printable characters")
    if os.path.lexists(out):
        raise D4LError(f"{out} exists, and is never overwritten; choose another --out")
    if not keys.exists():
        make_folder(keys)
        keys.chmod(0o700)
    with changing_sites(keys) as listed:
        if any(site.name == name and not site.revoked for site in listed.sites):
            raise D4LError(f"{name} is already invited; to replace its token, revoke it first")
        token = Token(Role.SITE, HubKey(keys).public, os.urandom(SECRET_BYTES))
        make_folder(out.parent)
        write_token(out, token)
        listed.sites.append(Invitation(name, digest_of(token.secret), invited=clock_time()))
        audit(keys, "invited", site=name)


def revoke_site(name: str, keys: Path) -> bool:
    """False if it had been revoked before."""
    require_keys(keys)
    with changing_sites(keys) as listed:
        if name not in (names := {site.name for site in listed.sites}):
            raise D4LError(f"no site is called '{name}'; {suggest(name, names)}")
        active = [site for site in listed.sites if site.name == name and not site.revoked]
        for site in active:
            site.revoked = clock_time()
            audit(keys, "revoked", site=name)
    return bool(active)
