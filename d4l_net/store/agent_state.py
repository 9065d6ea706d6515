"""What an agent keeps in its state directory: its lease, and its checkpoints."""

import os
from pathlib import Path

from msgspec import Struct

from d4l_net.arrays import Array
from d4l_net.store.checkpoints import Checkpoints
from d4l_net.store.versions import Fields, Format


class Lease(Struct, omit_defaults=True):
    lease: str  # random: the claim to an id
    agent: int | None = None
    finished: str | None = None  # the digest of the token whose job is done


class AgentCheckpoint(Struct):
    job_id: str
    fingerprint: int  # of the shard as read; the rounding in --center and --normalize may vary by library
    step: int
    dictionary: Array
    codes: Array | None  # a warm start


def _from_version_1(fields: Fields) -> Fields:
    return {"job_id": fields["job_id"], "fingerprint": fields["fingerprint"], **fields["snapshot"]}


LEASE = Format("lease")
AGENT_CHECKPOINT = Format("agent checkpoint", migrations=(_from_version_1,))


def open_lease(path: Path) -> Lease:
    """The one in that file, or else a new one, which is written there."""
    if not path.exists():
        LEASE.write_json(path, Lease(os.urandom(16).hex()))
    return LEASE.read_json(path, Lease, "remove it, and give this agent's --id")


def agent_checkpoints(directory: Path) -> Checkpoints[AgentCheckpoint]:
    return Checkpoints(directory, AGENT_CHECKPOINT, AgentCheckpoint)
