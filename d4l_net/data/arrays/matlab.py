"""MATLAB files up to v7, through SciPy. A v7.3 file is HDF5."""

from typing import Any

import numpy as np
from scipy.io import loadmat

from d4l_net.data.arrays.containers import read_arrays
from d4l_net.data.convert import Stored
from d4l_net.data.table import Draft, Request, refusing_damage


def read(request: Request) -> Draft:
    arrays: dict[str, Stored] = {}
    with refusing_damage(request.path, "MATLAB"), request.path.open("rb") as stream:
        for name, value in loadmat(stream).items():
            if not name.startswith("__") and value is not None:
                _add(arrays, name, value)
        return read_arrays(request, arrays)


def _add(arrays: dict[str, Stored], name: str, value: Any) -> None:
    if not isinstance(value, np.ndarray):
        arrays[name] = Stored.of_sparse(value.shape, value.dtype, lambda: value)
    elif value.dtype.names and value.size == 1:  # a struct
        for key in value.dtype.names:
            _add(arrays, f"{name}.{key}", value[key].item())
    elif value.dtype.hasobject and all(np.size(cell) == 1 for cell in value.flat):  # a cell array of names
        arrays[name] = Stored.of(np.array([str(np.asarray(cell).item()) for cell in value.flat]))
    else:
        arrays[name] = Stored.of(value)
