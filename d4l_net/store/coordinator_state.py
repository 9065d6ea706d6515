"""The coordinator's checkpoint."""

from pathlib import Path
from typing import Any

from msgspec import Struct

from d4l_net.arrays import Array
from d4l_net.store.checkpoints import Checkpoints
from d4l_net.store.model_file import StoredParameters, parameters_from_version_1
from d4l_net.store.versions import Fields, Format


class StoredPreparation(Struct):
    means: Array | None
    scales: Array | None
    center: bool
    normalize: bool


class StoredAgreement(Struct):
    features: int
    columns: tuple[str, ...]
    patch_shape: tuple[int, ...]
    preparation: StoredPreparation


class StoredTerms(Struct):
    parameters: StoredParameters
    agreement: StoredAgreement


class StoredDoubt(Struct):
    kind: str
    text: str
    agent: int | None


class StoredResult(Struct):
    dictionary: Array
    objective: float | None
    consensus_error: float
    stationarity: float | None
    unused_atoms: tuple[int, ...]
    duplicate_atoms: tuple[int, ...]
    nonzeros: int | None
    r2: float | None
    shares: tuple[float, ...]


class StoredProgress(Struct):
    epoch: int
    round: int
    step: int
    paused: bool
    stopping: bool
    terms: StoredTerms | None
    pacer: dict[str, float]
    doubts: tuple[StoredDoubt, ...]
    result: StoredResult | None


class StoredAccount(Struct):
    agent: int
    lease: str
    name: str
    samples: int
    steps: int
    step_seconds: float
    bytes_sent: int
    rejected: int
    member: bool
    fitted: bool
    barred: bool
    done: bool


class StoredState(Struct):
    job_id: str
    progress: StoredProgress
    accounts: tuple[StoredAccount, ...]
    complete: bool


class CoordinatorCheckpoint(Struct):
    job: dict[str, Any]  # by the options' names, which are public; one that is absent has its default
    topology: dict[str, Any]
    state: StoredState
    seconds: float
    source: int | None  # under `d4l run`, a fingerprint of all the data


def _from_version_1(fields: Fields) -> Fields:
    job, state = fields["job"], fields["state"]
    progress, shape, terms = state["progress"], state["reference"], None
    if progress["parameters"]:
        preparation = {"means": None, "scales": None, "center": job["center"], "normalize": job["normalize"]}
        agreement = shape | {"preparation": preparation}
        terms = {"parameters": parameters_from_version_1(progress["parameters"]), "agreement": agreement}
    result = progress["result"] and progress["result"] | {"r2": None, "shares": []}
    progress |= {"terms": terms, "pacer": progress["pacer"] or {}, "doubts": [], "result": result}
    for account in state["accounts"]:
        account |= {"name": "", "fitted": account["member"] or account["steps"] > 0, "barred": False}
    return fields | {"job": job | {"reading_rules": 1}}


COORDINATOR_CHECKPOINT = Format("coordinator checkpoint", migrations=(_from_version_1,))


def coordinator_checkpoints(directory: Path) -> Checkpoints[CoordinatorCheckpoint]:
    return Checkpoints(directory, COORDINATOR_CHECKPOINT, CoordinatorCheckpoint)
