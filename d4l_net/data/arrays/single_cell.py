"""AnnData and 10x Genomics' HDF5. Their cells are the samples, and their genes the features."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from d4l_net.arrays import Array
from d4l_net.data.arrays.containers import read_arrays
from d4l_net.data.arrays.nodes import is_dataset, text_attribute
from d4l_net.data.convert import Names, Stored
from d4l_net.data.labels import as_words
from d4l_net.data.sparse_parts import Parts
from d4l_net.data.table import Draft, Request, listed
from d4l_net.errors import D4LError, suggest


def is_anndata(file: Any) -> bool:
    return text_attribute(file, "encoding-type") == "anndata" or (
        "obs" in file and "var" in file and bool(_index_name(file["obs"]))
    )


def read_anndata(request: Request, file: Any, every_array: dict[str, Stored]) -> Draft:
    """`X`, unless --array names a layer or an embedding. --labels may name a column of `obs`."""
    arrays = {
        name: replace(stored, names=partial(_names, file, name))
        for name, stored in every_array.items()
        if name in ("X", "raw/X", "raw.X", (request.options.array or "").lstrip("/"))
        or name.startswith(("layers/", "obsm/"))
    }
    if labels := request.options.labels:
        column, known = labels.removeprefix("obs/"), _column_names(file["obs"])
        if column in known:
            arrays[labels] = Stored.of(np.array(_column(file["obs"], column), dtype=str))
        elif labels in every_array:
            arrays[labels] = every_array[labels]
        elif not Path(labels).is_file():
            raise D4LError(
                f"{request.path}: --labels '{labels}' is no column of obs; {suggest(column, known)}"
            )
    draft = read_arrays(request, arrays, usual="X")
    draft.notes.insert(0, "AnnData")
    if not request.transpose and (index := _index_name(file["obs"])) not in ("_index", "index"):
        draft.id_column = index or None
    return draft


def array_in_group(group: Any) -> Stored | None:
    """The sparse matrix that a group holds in parts, if it does."""
    if not {"data", "indices", "indptr"} <= set(group):
        return None
    if "barcodes" in group and "shape" in group:
        return _tenx(group)
    layout = text_attribute(group, "encoding-type") or text_attribute(group, "h5sparse_format")
    shape = group.attrs.get("shape", group.attrs.get("h5sparse_shape"))
    if shape is None or not layout.startswith(("csr", "csc")):
        return Stored.refused("a sparse matrix of unknown layout; save it with scipy.sparse.save_npz")
    return _sparse(group, tuple(map(int, shape)), by_rows=layout.startswith("csr"))


def _sparse(group: Any, shape: tuple[int, ...], by_rows: bool) -> Stored:
    def load() -> Any:
        from scipy.sparse import csc_array, csr_array

        values = group["data"][:]
        # SciPy takes neither half precision nor a foreign byte order.
        values = values.astype(np.result_type(values.dtype, np.float32), copy=False)
        return (csr_array if by_rows else csc_array)((values, group["indices"][:], group["indptr"][:]), shape)

    def entries(start: int, stop: int) -> tuple[Array, Array]:
        return group["indices"][start:stop], group["data"][start:stop]

    parts = Parts.compressed(len(group["data"]), int(not by_rows), lambda: group["indptr"][:], entries)
    return replace(Stored.of_sparse(shape, group["data"].dtype, load), parts=parts)


def _tenx(group: Any) -> Stored:
    """Genes by cells in compressed columns, which are the same parts as cells by genes in compressed rows."""
    genes, cells = map(int, group["shape"][:])
    named_by = next(
        (key for key in ("features/name", "gene_names", "features/id", "genes") if key in group), None
    )

    def names() -> tuple[Names, Names]:
        return as_words(group["barcodes"][:]), as_words(group[named_by][:]) if named_by else None

    kinds = as_words(group["features/feature_type"][:]) if "features/feature_type" in group else ()
    return replace(_sparse(group, (cells, genes), by_rows=True), names=names, notes=tenx_notes(kinds))


def tenx_notes(feature_types: tuple[str, ...]) -> tuple[str, ...]:
    kinds = list(dict.fromkeys(feature_types))
    return ("10x counts, one sample a cell", *[f"features of the types {listed(kinds)}"] * (len(kinds) > 1))


def _names(file: Any, array: str) -> tuple[Names, Names]:
    """Those of an array's rows and columns, by where in the file it stands."""
    genes = {"X": "var", "layers": "var", "raw/X": "raw/var", "raw.X": "raw.var"}
    place = array if array in genes else array.partition("/")[0]
    rows = _index(file["obs"]) if place in (*genes, "obsm") else None
    return rows, _index(file[genes[place]]) if place in genes and genes[place] in file else None


def _index(frame: Any) -> Names:
    return _column(frame, name) if (name := _index_name(frame)) else None


def _index_name(frame: Any) -> str:
    if is_dataset(frame):  # before AnnData 0.7, a frame was one dataset of records
        return str(frame.dtype.names[0]) if frame.dtype.names else ""
    return text_attribute(frame, "_index")


def _column_names(frame: Any) -> list[str]:
    return list(frame.dtype.names if is_dataset(frame) else frame)


def _column(frame: Any, name: str) -> tuple[str, ...]:
    if is_dataset(frame):
        return _decoded(frame[name], frame.file.get(f"uns/{name}_categories"))
    return _words(frame[name])


def _words(node: Any) -> tuple[str, ...]:
    if is_dataset(node):
        return _decoded(node[:], node.file[node.attrs["categories"]] if "categories" in node.attrs else None)
    if "codes" in node:
        return _decoded(node["codes"][:], node["categories"])
    pairs = zip(_words(node["values"]), node["mask"][:].tolist(), strict=True)
    return tuple("" if is_missing else word for word, is_missing in pairs)


def _decoded(values: Array, categories: Any) -> tuple[str, ...]:
    if categories is None:
        return as_words(values)
    words = (*_words(categories), "")  # the code -1 is a gap
    return tuple(words[code] for code in values.tolist())
