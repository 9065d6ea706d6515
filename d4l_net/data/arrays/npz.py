"""NumPy's .npz of named arrays, and SciPy's .npz of one sparse matrix."""

import zipfile
from contextlib import ExitStack
from dataclasses import replace

from d4l_net.arrays import Array
from d4l_net.data.arrays.containers import Arrays, read_arrays
from d4l_net.data.arrays.npy import npy_stream
from d4l_net.data.convert import Stored, to_samples
from d4l_net.data.labels import as_words
from d4l_net.data.shards import apply_sidecar
from d4l_net.data.sparse_parts import Parts
from d4l_net.data.table import Draft, Request, refusing_damage


def read(request: Request) -> Draft:
    path = request.path
    with refusing_damage(path, "NumPy archive"), zipfile.ZipFile(path) as archive, ExitStack() as stack:
        names = [name.removesuffix(".npy") for name in archive.namelist() if name.endswith(".npy")]
        streams = {name: stack.enter_context(archive.open(f"{name}.npy")) for name in names}
        arrays = {name: npy_stream(f"{path}, array '{name}'", stream) for name, stream in streams.items()}
        if {"format", "shape", "data"} <= set(names):
            return _read_sparse(request, arrays)
        return read_arrays(request, arrays)


def _read_sparse(request: Request, parts: Arrays) -> Draft:
    from scipy.sparse import load_npz

    shape = tuple(map(int, parts["shape"].whole()))
    stored = Stored.of_sparse(shape, parts["data"].dtype, lambda: load_npz(request.path))
    if (layout := as_words(parts["format"].block(0, 1))) in (("csr",), ("csc",)):

        def entries(start: int, stop: int) -> tuple[Array, Array]:
            return parts["indices"].block(start, stop), parts["data"].block(start, stop)

        count, axis = parts["data"].shape[0], int(layout == ("csc",))
        stored = replace(stored, parts=Parts.compressed(count, axis, parts["indptr"].whole, entries))
    draft = to_samples(str(request.path), stored, request)
    if request.rules.more_sidecars:
        apply_sidecar(draft, request)
    return draft
