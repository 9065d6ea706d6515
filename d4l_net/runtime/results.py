"""What an agent leaves in its state directory when a job is done."""

from pathlib import Path

from d4l_net.arrays import Array
from d4l_net.data.table import Table
from d4l_net.data.writer import atom_names, write_by_sample
from d4l_net.model import Model
from d4l_net.store.model_file import save_model

_MOST_BARE_CODES = 250_000  # numbers; past that, text would only slow a job whose samples have no names


def write_results(directory: Path, model: Model, codes: Array, table: Table) -> None:
    """`table` names the samples; its numbers are not looked at."""
    has_names = table.columns or table.row_names or table.dropped
    as_text = ["codes.csv"] if has_names or codes.shape[0] * codes.shape[1] <= _MOST_BARE_CODES else []
    for name in ("codes.npy", *as_text):  # not durably: the model can always give them again
        write_by_sample(directory / name, table, atom_names(codes.shape[1]), codes, durable=False)
    save_model(directory / "model.npz", model)
