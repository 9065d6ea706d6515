"""What an agent leaves in its state directory when a job is done."""

from pathlib import Path

import numpy as np

from d4l_net.arrays import Array
from d4l_net.data.table import Table
from d4l_net.model import Model
from d4l_net.store.files import replacing
from d4l_net.store.model_file import save_model


def write_results(directory: Path, model: Model, codes: Array, table: Table) -> None:
    """`table` names the samples; its numbers are not looked at."""
    with replacing(directory / "codes.npy", durable=False) as stream:  # the model can always give them again
        np.save(stream, codes, allow_pickle=False)
    save_model(directory / "model.npz", model)
