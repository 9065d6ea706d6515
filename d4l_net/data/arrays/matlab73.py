"""The variables of a MATLAB v7.3 file, which is HDF5 with every array's axes reversed."""

import re
from dataclasses import replace
from typing import Any

import numpy as np

from d4l_net.arrays import Array
from d4l_net.data.arrays.nodes import is_dataset, plain_array, text_attribute
from d4l_net.data.convert import Stored

_NUMERIC = re.compile(r"double|single|logical|u?int\d+")


def refused_object(kind: str) -> Stored:
    return Stored.refused(
        f"a MATLAB {kind}, which only MATLAB can read; save it as a plain matrix, or labels with cellstr"
    )


def variable(node: Any) -> Stored | None:
    """None for a struct, whose fields are variables of their own."""
    kind = text_attribute(node, "MATLAB_class")
    if "MATLAB_sparse" in node.attrs:
        return sparse_matrix(node)
    if node.attrs.get("MATLAB_empty"):  # the dataset holds the shape
        return Stored.of(np.empty(0))
    if kind == "struct":
        return None
    if kind == "char":
        return _words(node.shape[-1], lambda: _lines(node))
    if kind == "cell":
        cells = _words(node.size, lambda: [_cell_text(node.file[cell]) for cell in node[()].ravel()])
        is_vector = sum(side > 1 for side in node.shape) <= 1
        return cells if is_vector else refused_object("cell array of several columns")
    if not _NUMERIC.fullmatch(kind) or not is_dataset(node):  # the dataset of an object is only its handle
        return refused_object(kind)
    stored = plain_array(node, column_major=True)
    return replace(stored, dtype=_dtype(node), block=lambda start, stop: _numbers(node[start:stop]))


def sparse_matrix(node: Any) -> Stored:
    shape = (int(node.attrs["MATLAB_sparse"]), len(node["jc"]) - 1)

    def load() -> Any:
        from scipy.sparse import csc_array

        if "data" not in node:
            return csc_array(shape)
        return csc_array((_numbers(node["data"][:]), node["ir"][:], node["jc"][:]), shape)

    return Stored.of_sparse(shape, _dtype(node["data"]) if "data" in node else np.dtype(float), load)


def _dtype(node: Any) -> np.dtype[Any]:
    return _numbers(np.empty(0, node.dtype)).dtype


def _numbers(values: Array) -> Array:
    return values["real"] + 1j * values["imag"] if values.dtype.names else values


def _words(count: int, load: Any) -> Stored:
    return Stored((count,), np.dtype(str), lambda start, stop: np.array(load()[start:stop], dtype=str))


def _lines(node: Any) -> list[str]:
    """A char matrix has one text a row, in UTF-16."""
    rows = node[()].T.reshape(node.shape[-1], -1)
    return [row.astype("<u2").tobytes().decode("utf-16-le", "replace") for row in rows]


def _cell_text(node: Any) -> str:
    kind = text_attribute(node, "MATLAB_class")
    if node.attrs.get("MATLAB_empty"):
        return ""
    if kind == "char":
        return " ".join(_lines(node))
    if _NUMERIC.fullmatch(kind) and is_dataset(node) and node.size == 1:
        return "" if (value := node[()].item()) != value else str(value)
    raise ValueError(f"a cell holds a {kind} array, where a label must be one text or number")
