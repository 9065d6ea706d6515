"""The groups and datasets of an open HDF5 file."""

from typing import Any

import numpy as np

from d4l_net.data.convert import Stored
from d4l_net.data.labels import as_words


def is_dataset(node: Any) -> bool:
    return hasattr(node, "shape")


def text_attribute(node: Any, name: str) -> str:
    return "".join(as_words(np.asarray(node.attrs.get(name, ""))))


def plain_array(node: Any, column_major: bool = False) -> Stored:
    shape = node.shape[::-1] if column_major else node.shape
    return Stored(shape, node.dtype, lambda start, stop: node[start:stop], column_major)
