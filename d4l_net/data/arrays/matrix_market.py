"""Matrix Market, through SciPy."""

import io
from collections.abc import Generator, Iterator
from contextlib import closing
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
from scipy.io import mmread

from d4l_net.data.convert import Stored, to_samples
from d4l_net.data.memory import require_memory
from d4l_net.data.sparse_parts import Parts, Triplets
from d4l_net.data.table import Draft, Hint, Request, refusing_damage
from d4l_net.data.text import read_pieces
from d4l_net.errors import D4LError

_NUMERIC_BYTES = b"0123456789+-.eE \t\nNaAnIiFfTtYy"  # with the letters of NaN and Infinity


def read(request: Request) -> Draft:
    path = request.path
    draft = to_samples(str(path), open_matrix(path, request.options.encoding), request)
    draft.notes.insert(0, "Matrix Market")
    if not request.transpose and any(path.parent.glob("*barcodes.tsv*")):
        draft.notes.append(
            Hint("its rows are probably genes (name its folder to read cells, with their names)")
        )
    return draft


def open_matrix(path: Path, encoding: str | None) -> Stored:
    with closing(_content(path, encoding)) as pieces:
        words, sizes = next(pieces, b"").lower().split(), next(pieces, b"").split()
    # SciPy reads a number only as far as it can, so R's integer 1e+05 would be 1, and 0,5 would be 0.
    words[0], words[3] = b"%%MatrixMarket", words[3].replace(b"integer", b"real").removeprefix(b"unsigned-")

    def parse(*body: bytes) -> Any:
        with refusing_damage(path, "Matrix Market"):
            return mmread(io.BytesIO(b"\n".join([b" ".join(words[:5]), *body, b""])))

    def whole() -> Any:
        return parse(*islice(_content(path, encoding), 1, None))

    if words[2] != b"coordinate" or len(sizes) != 3 or not all(size.isdigit() for size in sizes):
        require_memory(3 * path.stat().st_size, f"{path}: reading it as text", "save it as .npy")
        return Stored.of(whole())  # SciPy refuses what is no array
    rows, columns, stated = map(int, sizes)

    def triplets() -> Iterator[Triplets]:
        found = 0
        for body in islice(_content(path, encoding), 2, None):
            if count := sum(map(bool, map(bytes.strip, body.split(b"\n")))):
                part = parse(b"%d %d %d" % (rows, columns, count), body)
                found += count
                yield part.row, part.col, part.data
        if found != stated:
            raise D4LError(f"{path}: it states {stated:,} entries, and has {found:,}; copy or save it again")

    stored = Stored.of_sparse((rows, columns), np.dtype(complex if words[3] == b"complex" else float), whole)
    return replace(stored, parts=Parts(stated * (1 if words[4] == b"general" else 2), triplets))


def _content(path: Path, encoding: str | None) -> Generator[bytes, None, None]:
    """The banner, the line of sizes, and then the rest in pieces of whole lines."""
    told, passed = 0, 0  # of the first two; lines
    for piece in read_pieces(path, encoding):
        rest, end = piece.encode(), passed + piece.count("\n") + 1
        while rest and told < 2:
            line, _, rest = rest.partition(b"\n")
            passed, words = passed + 1, line.lower().split()
            if words and not told and (len(words) < 5 or words[0].lstrip(b"%") != b"matrixmarket"):
                raise _no_banner(path)
            if words and not (told and words[0].startswith(b"%")):
                yield _numeric(path, line, passed - 1) if told else line
                told += 1
        if rest:
            yield _numeric(path, rest, passed)
        passed = end
    if not told:
        raise _no_banner(path)


def _numeric(path: Path, body: bytes, lines_above: int) -> bytes:
    if stray := body.translate(None, _NUMERIC_BYTES)[:1]:
        line = lines_above + body.count(b"\n", 0, body.index(stray)) + 1
        raise D4LError(f"{path}, line {line}: not plain numbers, as Matrix Market needs; correct the line")
    return body


def _no_banner(path: Path) -> D4LError:
    return D4LError(f"{path}: a Matrix Market file must start with its %%MatrixMarket line; save it again")
