"""NumPy's .npz of named arrays, and SciPy's .npz of one sparse matrix."""

import zipfile
from contextlib import ExitStack

from d4l_net.data.arrays.containers import read_arrays
from d4l_net.data.arrays.npy import npy_stream
from d4l_net.data.convert import Stored, to_samples
from d4l_net.data.shards import apply_sidecar
from d4l_net.data.table import Draft, Request, refusing_damage


def read(request: Request) -> Draft:
    path = request.path
    with refusing_damage(path, "NumPy archive"), zipfile.ZipFile(path) as archive, ExitStack() as stack:
        names = [name.removesuffix(".npy") for name in archive.namelist() if name.endswith(".npy")]
        if {"format", "shape", "data"} <= set(names):
            return _read_sparse(request)
        streams = {name: stack.enter_context(archive.open(f"{name}.npy")) for name in names}
        arrays = {name: npy_stream(f"{path}, array '{name}'", stream) for name, stream in streams.items()}
        return read_arrays(request, arrays)


def _read_sparse(request: Request) -> Draft:
    from scipy.sparse import load_npz

    matrix = load_npz(request.path)
    draft = to_samples(
        str(request.path), Stored.of_sparse(matrix.shape, matrix.dtype, lambda: matrix), request
    )
    if request.rules.more_sidecars:
        apply_sidecar(draft, request)
    return draft
