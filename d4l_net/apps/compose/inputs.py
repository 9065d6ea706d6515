"""What decides a Compose job's result, and how two jobs differ in it."""

import json
import zlib
from collections.abc import Sequence
from dataclasses import fields

import numpy as np

from d4l_net.data.table import Table
from d4l_net.job import Job, flag
from d4l_net.runtime.checks import fingerprint
from d4l_net.store.compose_record import ComposeRecord, Setting
from d4l_net.topology.spec import Topology


def describe_inputs(job: Job, topology: Topology, tables: Sequence[Table], run_as: str) -> ComposeRecord:
    """`tables` are the user's shards as read, and none for the demo data."""
    settings: dict[str, Setting] = {}
    digests = {
        "SHARDS": [fingerprint(table.samples) for table in tables],
        "labels": [_digest(table.labels.tolist()) for table in tables if table.labels is not None],
        "schedule": [_digest(topology.to_dict())],
    }
    essence = job.essence
    for option in fields(Job):
        value = getattr(essence, option.name)
        if isinstance(value, np.ndarray):
            digests[f"{flag('init' if option.name == 'start' else option.name)} file"] = [fingerprint(value)]
        elif option.name in ("agents", "method"):
            settings[option.name.upper()] = value
        elif value != option.default:  # so that a release with more options can resume the job
            settings[flag(option.name)] = list(value) if isinstance(value, tuple) else value
    return ComposeRecord(run_as, settings, digests)


def difference(stored: ComposeRecord, asked: ComposeRecord) -> str | None:
    for name in stored.settings | asked.settings:
        if stored.settings.get(name) != asked.settings.get(name):
            return f"its {name} was {stored.settings.get(name, 'not given')}"
    # A file that only one of them names is a difference; an older record may lack the other fingerprints.
    files = [name for name in asked.digests if name.endswith(" file")]
    for name in [*stored.digests, *files]:
        if stored.digests.get(name) != asked.digests.get(name):
            return f"its {name} differed"
    return f"its RUN_AS was {stored.run_as}" if stored.run_as != asked.run_as else None


def _digest(value: object) -> int:
    return zlib.crc32(json.dumps(value, sort_keys=True).encode())
