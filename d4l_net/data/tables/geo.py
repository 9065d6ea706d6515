"""The Gene Expression Omnibus's SOFT and series matrix files: a table between two lines that mark it."""

import re

from d4l_net.data.table import Draft, Request, counted
from d4l_net.data.tables import delimited
from d4l_net.data.text import read_lines
from d4l_net.errors import D4LError

_MARK = re.compile(r'"?!\w+_table_(begin|end)\b', re.IGNORECASE)


def read(request: Request) -> Draft:
    lines = read_lines(request.path, request.options.encoding)[0]
    marks = [(index, mark[1].lower()) for index, line in enumerate(lines) if (mark := _MARK.match(line))]
    if [word for _, word in marks] != ["begin", "end"]:
        tables = counted(sum(word == "end" for _, word in marks), "whole table")
        raise D4LError(f"{request.path}: a GEO file with {tables}; download its data set or series matrix")
    (begin, _), (end, _) = marks
    # Empty lines keep the numbers of the others.
    draft = delimited.read_lines([""] * (begin + 1) + lines[begin + 1 : end], request)
    draft.notes[0] = f"GEO table on lines {begin + 2:,} to {end:,}"
    if not request.transpose:
        draft.notes.append("one sample a probe (--transpose for one an array)")
    return draft
