"""Matrix Market, through SciPy."""

import io
import re
from pathlib import Path

from scipy.io import mmread

from d4l_net.blocks import is_sparse
from d4l_net.data.convert import Stored, to_samples
from d4l_net.data.table import Draft, Hint, Request, refusing_damage
from d4l_net.data.text import read_text
from d4l_net.errors import D4LError

_PREAMBLE = re.compile(rb"(?:[ \t]*(?:%[^\n]*)?\n)*")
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
    banner, _, rest = read_text(path, encoding).lstrip().encode().partition(b"\n")
    words = banner.lower().split()
    if len(words) < 5 or words[0].lstrip(b"%") != b"matrixmarket":
        raise D4LError(f"{path}: a Matrix Market file must start with its %%MatrixMarket line; save it again")
    # SciPy reads a number only as far as it can, so R's integer 1e+05 would be 1, and 0,5 would be 0.
    words[0], words[3] = b"%%MatrixMarket", words[3].replace(b"integer", b"real").removeprefix(b"unsigned-")
    preamble = _PREAMBLE.match(rest)
    body = rest[preamble.end() if preamble else 0 :]
    if stray := body.translate(None, _NUMERIC_BYTES)[:1]:
        line = rest.count(b"\n", 0, len(rest) - len(body) + body.index(stray)) + 2
        raise D4LError(f"{path}, line {line}: not plain numbers, as Matrix Market needs; correct the line")
    content = b"\n".join([b" ".join(words[:5]), body, b""])
    del rest, body
    with refusing_damage(path, "Matrix Market"):
        matrix = mmread(io.BytesIO(content))
    return (
        Stored.of_sparse(matrix.shape, matrix.dtype, lambda: matrix)
        if is_sparse(matrix)
        else Stored.of(matrix)
    )
