"""HDF5, and the way to the formats that are built on it: netCDF 4, MATLAB v7.3, AnnData and 10x."""

from typing import Any

from d4l_net.data.arrays import matlab73, single_cell
from d4l_net.data.arrays.containers import read_arrays
from d4l_net.data.arrays.netcdf import as_meant
from d4l_net.data.arrays.nodes import is_dataset, plain_array, text_attribute
from d4l_net.data.convert import Stored
from d4l_net.data.table import Draft, Request, cause_of, missing_extra, refusing_damage

_NETCDF_MARKS = ("_NCProperties", "_nc3_strict", "_Netcdf4Dimid", "_Netcdf4Coordinates")


def read(request: Request) -> Draft:
    try:
        import h5py
    except ImportError:
        kinds = "HDF5 (with netCDF 4, MATLAB v7.3, AnnData and 10x)"
        raise missing_extra(request.path, kinds, "hdf5", "h5py") from None
    with refusing_damage(request.path, "HDF5"), h5py.File(request.path, "r") as file:
        if not request.rules.array_conventions:
            return read_arrays(request, _as_stored(file))
        is_netcdf = request.path.suffix.lower() in (".nc", ".nc4") or _has_netcdf_mark(file)
        arrays = _arrays(file, is_netcdf)
        if single_cell.is_anndata(file):
            return single_cell.read_anndata(request, file, arrays)
        return read_arrays(request, arrays)


def _arrays(file: Any, is_netcdf: bool) -> dict[str, Stored]:
    arrays: dict[str, Stored] = {}
    seen = set()  # links may give a node several names, or lead in a circle

    def add(parent: Any, key: str, name: str) -> None:
        try:
            is_pointer = hasattr(parent.get(key, getlink=True), "path")  # to another name, or another file
            if is_pointer or (node := parent[key]).id in seen:
                return
            seen.add(node.id)
            stored = _array(node, is_netcdf)
        except (OSError, KeyError, TypeError, ValueError) as error:
            stored = Stored.refused(f"unreadable ({cause_of(error)}); save it again")
        if stored is not None:
            arrays[name] = stored
        elif not is_dataset(node):
            for inner in node:
                add(node, inner, f"{name}/{inner}")

    for key in file:
        if not key.startswith("#"):  # MATLAB's own bookkeeping
            add(file, key, key)
    return arrays


def _array(node: Any, is_netcdf: bool) -> Stored | None:
    if "MATLAB_class" in node.attrs:
        return matlab73.variable(node)
    if not is_dataset(node):
        return single_cell.array_in_group(node)
    if not node.shape or text_attribute(node, "NAME").startswith("This is a netCDF dimension but not"):
        return None
    return as_meant(plain_array(node), node.attrs.get, has_default_fill=is_netcdf or _has_netcdf_mark(node))


def _has_netcdf_mark(node: Any) -> bool:
    return any(mark in node.attrs for mark in _NETCDF_MARKS)


def _as_stored(file: Any) -> dict[str, Stored]:
    """What the first edition of the rules saw: every dataset's own numbers."""
    arrays: dict[str, Stored] = {}

    def add(name: str, node: Any) -> None:
        if name.startswith("#") or "MATLAB_sparse" in node.parent.attrs:
            return
        if "MATLAB_sparse" in node.attrs and "data" in node:
            arrays[name] = matlab73.sparse_matrix(node)
        elif is_dataset(node) and node.shape and (kind := text_attribute(node, "MATLAB_class")) != "char":
            arrays[name] = plain_array(node, column_major=bool(kind))

    file.visititems(add)
    return arrays
