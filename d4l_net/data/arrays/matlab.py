"""MATLAB files up to v7, through SciPy. A v7.3 file is HDF5."""

import warnings
from collections.abc import Iterator
from contextlib import suppress
from typing import IO, Any

import numpy as np
from scipy.io.matlab import MatlabFunction, MatlabOpaque, loadmat

from d4l_net.data.arrays.containers import read_arrays
from d4l_net.data.arrays.matlab73 import refused_object
from d4l_net.data.convert import Stored
from d4l_net.data.labels import as_words
from d4l_net.data.table import Draft, Request, cause_of, refusing_damage

try:
    from scipy.io.matlab import varmats_from_mat
except ImportError:  # SciPy 1.13 has it, but not under a public name
    from scipy.io.matlab._mio5 import varmats_from_mat


def read(request: Request) -> Draft:
    arrays: dict[str, Stored] = {}
    with (
        refusing_damage(request.path, "MATLAB"),
        request.path.open("rb") as stream,
        warnings.catch_warnings(),
    ):
        warnings.simplefilter("ignore")  # about objects, which are named below
        for name, value in _variables(stream):
            if not name.startswith("__") and value is not None:
                _add(arrays, name, value)
        return read_arrays(request, arrays)


def _variables(stream: IO[bytes]) -> Iterator[tuple[str, Any]]:
    """All at once if that works. SciPy may give every object one name, and stops at a variable that it cannot read."""
    with suppress(TypeError, ValueError, NotImplementedError):
        if "None" not in (variables := loadmat(stream)):
            yield from variables.items()
            return
    for name, alone in varmats_from_mat(stream):
        try:
            for key, value in loadmat(alone).items():
                yield _opaque_text(value, "s0") or key, value
        except (TypeError, ValueError, NotImplementedError) as error:
            yield name, Stored.refused(f"unreadable ({cause_of(error)}); save it again as a plain matrix")


def _opaque_text(value: Any, field: str) -> str:
    """An object's name is its field s0, and its class is s2."""
    has_field = isinstance(value, MatlabOpaque) and field in (value.dtype.names or ())
    return "".join(as_words(value[field])) if has_field else ""


def _add(arrays: dict[str, Stored], name: str, value: Any) -> None:
    if isinstance(value, Stored):
        arrays[name] = value
    elif isinstance(value, MatlabOpaque | MatlabFunction):
        arrays[name] = refused_object(_opaque_text(value, "s2") or "object")
    elif hasattr(value, "tocsr"):
        arrays[name] = Stored.of_sparse(value.shape, value.dtype, lambda: value)
    elif not isinstance(value, np.ndarray):
        arrays[name] = refused_object("object")
    elif value.dtype.names and value.size == 1:  # a struct
        for key in value.dtype.names:
            _add(arrays, f"{name}.{key}", value[key].item())
    elif value.dtype.hasobject and all(map(_is_word, value.flat)):  # a cell array of names
        arrays[name] = Stored.of(np.array(["".join(as_words(np.asarray(cell))) for cell in value.flat]))
    elif value.dtype.hasobject:
        arrays[name] = refused_object("struct array" if value.dtype.names else "cell array of arrays")
    else:
        arrays[name] = Stored.of(value)


def _is_word(cell: Any) -> bool:
    return type(cell) is np.ndarray and cell.size <= 1 and not cell.dtype.hasobject
