"""A --keys directory: a hub's lasting key, the sites that it has invited, and the results that it keeps for them."""

import fcntl
import hashlib
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from msgspec import Struct

from d4l_net.arrays import Array
from d4l_net.store.archive import read_archive, write_archive
from d4l_net.store.coordinator_state import StoredTerms
from d4l_net.store.files import make_folder
from d4l_net.store.tokens import PRIVATE
from d4l_net.store.versions import Format

KEY_NAME, SITES_NAME = "coordinator.key", "sites.json"


class Invitation(Struct):
    name: str
    digest: str  # of the token's secret, which only the site holds
    invited: str  # clock times
    revoked: str | None = None


class Sites(Struct):
    sites: list[Invitation] = []


class KeptResult(Struct):
    """For a site that missed the end of a job."""

    job: dict[str, Any]
    terms: StoredTerms
    dictionary: Array
    sites: tuple[str, ...]  # that took part


SITES = Format("list of sites")
KEPT_RESULT = Format("kept result")


def digest_of(secret: bytes) -> str:
    return hashlib.sha256(secret).hexdigest()


def read_sites(keys: Path) -> Sites:
    path = keys / SITES_NAME
    return SITES.read_json(path, Sites, "restore it from a copy") if path.exists() else Sites()


@contextmanager
def changing_sites(keys: Path) -> Iterator[Sites]:
    """The list is written when the block ends well. Two commands at once take turns."""
    with (keys / ".lock").open("ab") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        sites = read_sites(keys)
        yield sites
        SITES.write_json(keys / SITES_NAME, sites, indent=1, mode=PRIVATE)


def is_job_id(text: str) -> bool:
    """An id from a peer becomes a file's name only if it is one."""
    return re.fullmatch(r"[0-9a-z]{1,64}", text) is not None


def keep_result(keys: Path, job_id: str, result: KeptResult) -> None:
    make_folder(keys / "results")
    write_archive(keys / "results" / f"{job_id}.npz", KEPT_RESULT, result)


def kept_result(keys: Path, job_id: str) -> KeptResult | None:
    path = keys / "results" / f"{job_id}.npz"
    return read_archive(path, KEPT_RESULT, KeptResult) if is_job_id(job_id) and path.exists() else None
