"""Results as CSV, for people and their spreadsheets."""

import csv
import io
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from d4l_net.errors import printable
from d4l_net.model import Model
from d4l_net.store.files import replacing


def as_text(cell: str) -> str:
    """An apostrophe keeps a spreadsheet from running a name as a formula."""
    cell = printable(cell)
    return "'" * cell.lstrip().startswith(("=", "+", "-", "@")) + cell


def write_csv(
    path: Path, header: Sequence[str], rows: Iterable[Sequence[object]], durable: bool = True
) -> None:
    """Text in `rows` must have passed through `as_text`."""
    with replacing(path, durable=durable) as stream:
        text = io.TextIOWrapper(stream, "utf-8", newline="")
        writer = csv.writer(text, lineterminator="\n")
        writer.writerow(map(as_text, header))
        writer.writerows(rows)
        text.detach()


def write_atoms(path: Path, model: Model, shares: Sequence[float]) -> None:
    """One atom a row, in the model's order."""
    columns = model.columns or [f"column_{n + 1}" for n in range(model.components.shape[1])]
    rows = ([n, f"{shares[n]:.6g}", *np.asarray(atom).astype(str)] for n, atom in enumerate(model.components))
    write_csv(path, ["atom", "share", *columns], rows, durable=False)
