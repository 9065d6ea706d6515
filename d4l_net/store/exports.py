"""Results as CSV, for people and their spreadsheets."""

import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain
from pathlib import Path

import numpy as np

from d4l_net.arrays import Array
from d4l_net.errors import printable
from d4l_net.model import Model
from d4l_net.store.files import replacing

_CONTROLS = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")  # but for tabs and line feeds
_FORMULA = re.compile(r"(?!-\d+(\.\d+)?\Z)\s*[=+@-]")  # a plain negative number is none
_SEPARATORS = re.compile(r'[,;\t\n"]|^#')  # a spreadsheet may cut at any of them; '#' would start a comment


def as_text(name: str) -> str:
    """One cell. An apostrophe keeps a spreadsheet from running a name as a formula."""
    name = _CONTROLS.sub(lambda control: printable(control[0]), name)
    name = "'" + name if _FORMULA.match(name) else name
    return '"' + name.replace('"', '""') + '"' if _SEPARATORS.search(name) else name


def as_lines(values: Array) -> Iterator[str]:
    """Each row's cells, with the digits that their type holds."""
    if values.dtype.kind == "U":
        return (",".join(map(as_text, row.tolist())) for row in values)
    line = ",".join(["%.8g" if values.dtype == np.float32 else "%r"] * values.shape[1])
    return (line % tuple((row + 0).tolist()) for row in values)  # adding 0 turns −0 into 0


def write_csv(path: Path, header: Sequence[str], lines: Iterable[str], durable: bool = True) -> None:
    """Text in `lines` must have passed through `as_text`."""
    with replacing(path, durable=durable) as stream:
        for line in chain([",".join(map(as_text, header))], lines):
            stream.write(line.encode(errors="backslashreplace") + b"\n")


def feature_names(model: Model) -> Sequence[str]:
    return model.columns or [f"column_{n + 1}" for n in range(model.parameters.features)]


def write_atoms(path: Path, model: Model, shares: Sequence[float | None] | None) -> None:
    """One atom a row, in the model's order. The shares are blank where a privacy mode withholds them."""
    known = ["" if share is None else f"{share:.6g}" for share in shares or [None] * len(model.components)]
    lines = (f"{atom},{known[atom]},{line}" for atom, line in enumerate(as_lines(model.components)))
    write_csv(path, ["atom", "share", *feature_names(model)], lines, durable=False)
