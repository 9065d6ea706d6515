"""HDF5, and the formats that are built on it."""

from typing import Any

import numpy as np

from d4l_net.data.arrays.containers import read_arrays
from d4l_net.data.convert import Stored
from d4l_net.data.table import Draft, Request, missing_extra, refusing_damage


def read(request: Request) -> Draft:
    try:
        import h5py
    except ImportError:
        raise missing_extra(request.path, "HDF5 and MATLAB v7.3", "hdf5", "h5py") from None
    arrays: dict[str, Stored] = {}

    def add(name: str, node: Any) -> None:
        if name.startswith("#"):  # MATLAB's own bookkeeping
            return
        if "MATLAB_sparse" in node.attrs and "data" in node:
            from scipy.sparse import csc_array

            shape = (int(node.attrs["MATLAB_sparse"]), len(node["jc"]) - 1)
            arrays[name] = Stored.of_sparse(
                shape,
                node["data"].dtype,
                lambda: csc_array((node["data"][:], node["ir"][:], node["jc"][:]), shape),
            )
        elif isinstance(node, h5py.Dataset) and node.shape and "MATLAB_sparse" not in node.parent.attrs:
            matlab_class = np.asarray(node.attrs.get("MATLAB_class", "")).astype(str).item()
            if matlab_class != "char":  # stored as a matrix of 16-bit numbers
                shape = node.shape[::-1] if matlab_class else node.shape
                arrays[name] = Stored(shape, node.dtype, lambda i, j: node[i:j], bool(matlab_class))

    with refusing_damage(request.path, "HDF5"), h5py.File(request.path, "r") as file:
        file.visititems(add)
        return read_arrays(request, arrays)
