"""model.npz. `numpy.load(path)["components"]` works without this package."""

from pathlib import Path

from msgspec import Struct

from d4l_net.arrays import Array
from d4l_net.errors import D4LError, ErrorKind
from d4l_net.model import Model
from d4l_net.store.archive import read_archive, recast, write_archive
from d4l_net.store.versions import Fields, Format


class StoredParameters(Struct):
    problem: str
    atoms: int
    features: int
    samples: int
    scale: float
    spread: float | None
    l1: float
    l2: float
    atom_l1: float
    atom_l2: float
    atom_norm: float
    bound: str
    classifier_norm: float
    classifier_offset: float
    label_weight: float
    rank: int
    zeta: float
    huber: float | None
    degradation: Array | None
    classes: tuple[str, ...]
    incomplete: bool


class StoredModel(Struct):
    components: Array
    parameters: StoredParameters
    classifier: Array | None
    columns: tuple[str, ...]
    patch_shape: tuple[int, ...]
    means: Array | None
    scales: Array | None
    center: bool
    normalize: bool
    labels: tuple[bool | int | float | str, ...]


def parameters_from_version_1(fields: Fields) -> Fields:
    return fields | {"spread": None, "incomplete": False}


def _from_version_1(fields: Fields) -> Fields:
    parameters = parameters_from_version_1(fields["parameters"])
    return fields | {"parameters": parameters, "means": None, "scales": None, "labels": []}


MODEL = Format("model", migrations=(_from_version_1,))


def save_model(path: Path, model: Model) -> None:
    write_archive(path, MODEL, recast(model, StoredModel))


def load_model(path: Path) -> Model:
    """From a model file, or from the run or state directory that holds one."""
    path, remedy = path / "model.npz" if path.is_dir() else path, "give the model.npz of a finished job"
    try:
        model = recast(read_archive(path, MODEL, StoredModel), Model)
    except D4LError as error:
        raise (
            D4LError(f"{error}; {remedy}", error.kind) if error.kind == ErrorKind.DAMAGED else error
        ) from None
    atoms, features = model.parameters.atoms, model.parameters.features
    if model.components.shape != (atoms, features) or not model.preparation.has_width(features):
        raise D4LError(f"{path}: an array has the wrong shape; {remedy}", ErrorKind.DAMAGED)
    return model
