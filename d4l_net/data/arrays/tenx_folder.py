"""A 10x Genomics folder: a Matrix Market file of genes by cells, beside lists of both."""

import re
from dataclasses import replace
from pathlib import Path

from d4l_net.data.arrays.matrix_market import open_matrix
from d4l_net.data.arrays.single_cell import tenx_notes
from d4l_net.data.convert import Stored, to_samples
from d4l_net.data.formats import visible_files
from d4l_net.data.table import Draft, Request, listed
from d4l_net.data.text import read_lines
from d4l_net.errors import D4LError


def read(request: Request) -> Draft:
    folder, encoding = request.path, request.options.encoding
    matrix = _only(folder, r"\.mtx", "matrix.mtx")
    cells = _list(_only(folder, r"barcodes\.tsv", "barcodes.tsv"), encoding)
    genes = _list(_only(folder, r"(?:features|genes)\.tsv", "features.tsv"), encoding)
    stored = open_matrix(matrix, encoding)
    if stored.shape != (len(genes), len(cells)):
        raise D4LError(
            f"{folder}: {matrix.name} is {stored.shape[0]:,} x {stored.shape[1]:,}, but the lists have "
            f"{len(genes):,} genes and {len(cells):,} barcodes; give the files of one run"
        )
    load = stored.sparse or stored.whole
    turned = Stored.of_sparse(stored.shape[::-1], stored.dtype, lambda: load().T)
    # A gene's line has its id, its symbol and its type, of which the later ones may be lacking.
    names = tuple(line[0] for line in cells), tuple(line[:2][-1] for line in genes)
    notes = tenx_notes(tuple(line[2] for line in genes if len(line) > 2))
    return to_samples(
        str(folder),
        replace(turned, parts=stored.parts and stored.parts.turned(), names=lambda: names, notes=notes),
        request,
    )


def _only(folder: Path, ending: str, usual_name: str) -> Path:
    files = visible_files(folder, folder.iterdir())
    found = [path for path in files if re.fullmatch(rf".*{ending}(?:\.gz)?", path.name, re.IGNORECASE)]
    found = [path for path in found if path.with_suffix("") not in found]  # an unpacked copy will do
    if len(found) != 1:
        has = listed(path.name for path in found) or "none"
        raise D4LError(
            f"{folder}: a 10x folder needs one {usual_name}, and this has {has}; give one run a folder"
        )
    return found[0]


def _list(path: Path, encoding: str | None) -> list[list[str]]:
    return [line.split("\t") for line in read_lines(path, encoding)[0] if line]
