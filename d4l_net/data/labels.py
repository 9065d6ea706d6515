"""One label a sample, as text."""

import re
from pathlib import Path

import numpy as np

from d4l_net.arrays import Array
from d4l_net.data.arrays.containers import open_arrays
from d4l_net.data.convert import Stored
from d4l_net.data.formats import kind_of_file
from d4l_net.data.table import quoted
from d4l_net.data.text import detect_delimiter, read_text, split_rows
from d4l_net.errors import D4LError

_WHOLE_WITH_POINT = re.compile(r"(-?\d+)\.0*(?:e\+00)?")


def labels_of_array(name: str, stored: Stored) -> Array:
    if not stored.shape or sum(side > 1 for side in stored.shape) > 1:
        raise D4LError(f"{name}: the labels have shape {stored.shape}; give one label a sample")
    words = [
        value.decode(errors="replace") if isinstance(value, bytes) else "" if value != value else str(value)
        for value in stored.whole().ravel().tolist()
    ]
    return np.array(words, dtype=str)


def read_labels(path: Path, count: int, row_names: tuple[str, ...] | None, encoding: str | None) -> Array:
    """Labels from an .npy file, or from text with a label, or an id and a label, on each line."""
    kind = kind_of_file(path)
    if kind == "NumPy":
        with open_arrays(path, kind) as arrays:
            return labels_of_array(str(path), arrays[""])
    if kind != "text":
        raise D4LError(f"{path}: --labels takes an .npy or text file; save the labels as one of those")
    lines = read_text(path, encoding).split("\n")
    delimiter = detect_delimiter(lines)
    # Blanks belong to the label, as in "small cell".
    rows = [cells for _, cells in split_rows(lines, "\t" if delimiter == " " else delimiter)]
    if len(rows) == count + 1:
        rows = rows[1:]  # a header
    if any(any(cells[2:]) for cells in rows):
        raise D4LError(f"{path}: more than two columns; write a label, or an id and a label, on each line")
    if not all(len(cells) > 1 for cells in rows) or not any(cells[1] for cells in rows):
        return np.array([", ".join(filter(None, cells)) for cells in rows], dtype=str)
    by_id = {cells[0]: cells[1] for cells in rows}
    if row_names is None or len(set(row_names)) < count or by_id.keys().isdisjoint(row_names):
        return np.array([cells[1] for cells in rows], dtype=str)
    if unlabelled := [name for name in row_names if name not in by_id]:
        raise D4LError(f"{path}: no label for {quoted(unlabelled[0])}; give each id of the data a line")
    return np.array([by_id[name] for name in row_names], dtype=str)


def tidy_labels(labels: Array) -> Array:
    """1 and 1.0 are one class, whichever tool wrote the shard."""
    classes, members = np.unique(labels, return_inverse=True)
    words = [word.strip() for word in classes.tolist()]
    tidy = [whole[1] if (whole := _WHOLE_WITH_POINT.fullmatch(word)) else word for word in words]
    return np.array(tidy, dtype=str)[members]
