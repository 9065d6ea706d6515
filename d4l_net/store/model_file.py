"""model.npz. `numpy.load(path)["components"]` works without this package."""

from pathlib import Path

from d4l_net.errors import D4LError
from d4l_net.model import Model
from d4l_net.store.archive import Damaged, read_archive, write_archive

MODEL_VERSION = 1


def save_model(path: Path, model: Model) -> None:
    write_archive(path, "model", MODEL_VERSION, model)


def load_model(path: Path) -> Model:
    """From a model file, or from the run or state directory that holds one."""
    path = path / "model.npz" if path.is_dir() else path
    try:
        model = read_archive(path, "model", MODEL_VERSION, Model)
    except Damaged as error:
        raise D4LError(f"{error}; give the model.npz of a finished job") from None
    if model.components.shape != (model.parameters.atoms, model.parameters.features):
        raise D4LError(f"{path}: 'components' has the wrong shape; give the model.npz of a finished job")
    return model
