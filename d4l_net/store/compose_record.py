"""compose.json: the inputs of the Compose job in an OUT folder, so that `up` can tell that job from another."""

from dataclasses import dataclass
from pathlib import Path

from d4l_net.store.versions import Fields, Format

RECORD_NAME = "compose.json"
Setting = str | int | float | bool | list[str]


@dataclass(frozen=True)
class ComposeRecord:
    run_as: str
    #: By the name that the user knows: AGENTS, METHOD, and each flag that differs from its default.
    settings: dict[str, Setting]
    #: Fingerprints, by what they stand for. One that the stored record lacks is not compared.
    digests: dict[str, list[int]]


def _split_inputs(fields: Fields) -> Fields:
    """Version 1 had one table, and took a shard's fingerprint after --center and --normalize, with its labels."""
    inputs = dict(fields["inputs"])
    run_as, shards = inputs.pop("RUN_AS"), inputs.pop("SHARDS")
    digested = [name for name in inputs if name == "schedule" or name.endswith(" file")]
    digests = {name: [inputs.pop(name)] for name in digested}
    if shards == "demo":
        digests["SHARDS"] = []
    elif not inputs.keys() & {"--center", "--normalize", "--problem"}:
        digests["SHARDS"] = shards  # otherwise it is left to the agents, whose checkpoints know their shards
    return {"run_as": run_as, "settings": inputs, "digests": digests}


_FORMAT = Format("Compose record", (_split_inputs,))


def read_record(folder: Path, remedy: str) -> ComposeRecord:
    return _FORMAT.read_json(folder / RECORD_NAME, ComposeRecord, remedy)


def write_record(folder: Path, record: ComposeRecord) -> None:
    _FORMAT.write_json(folder / RECORD_NAME, record)
