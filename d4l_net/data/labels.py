"""One label a sample, as text."""

import re
from pathlib import Path

import numpy as np

from d4l_net.arrays import Array
from d4l_net.data.convert import Stored
from d4l_net.data.formats import kind_of_file
from d4l_net.data.table import Draft, Hint, Request, counted, quoted
from d4l_net.data.tables.cells import Kind, is_declared_missing, kind_of
from d4l_net.data.text import detect_delimiter, marked_rows, read_text, split_rows
from d4l_net.errors import D4LError, suggest

_WHOLE_WITH_POINT = re.compile(r"(-?\d+)\.0*(?:e\+00)?")


def attach_labels(draft: Draft, request: Request) -> None:
    """Check the labels that the format found, or else read them from the file that --labels names."""
    path, options, count = request.path, request.options, draft.samples.shape[0]
    if options.labels:
        if draft.labels is None and Path(options.labels).is_file():
            draft.labels = _read_labels(Path(options.labels), draft, request)
        if draft.labels is None:
            names = draft.columns or ()
            remedy = suggest(options.labels, names) if 0 < len(names) <= 50 else "check the name"
            raise D4LError(f"{path}: --labels '{options.labels}' is no column, array or file; {remedy}")
        if len(draft.labels) != count:
            raise D4LError(
                f"{path}: {counted(count, 'sample')}, but --labels '{options.labels}' has "
                f"{counted(len(draft.labels), 'label')}; give one label a sample, or check --transpose"
            )
    if draft.labels is None:
        return
    draft.labels = tidy_labels(draft.labels)
    classes = set(draft.labels.tolist())
    declared = [word for word in classes if is_declared_missing(word, options.missing)]
    draft.labels[np.isin(draft.labels, declared)] = ""
    if not options.drop_incomplete and (gaps := np.flatnonzero(draft.labels == "")).size:
        raise D4LError(f"{path}: sample {gaps[0]} (from 0) has no label; add it, or use --drop-incomplete")
    draft.notes.append(counted(len(classes - {"", *declared}), "distinct label"))


def yield_to_label_file(draft: Draft, request: Request) -> None:
    """A file that --labels names overrides the labels that come with the data."""
    if request.options.labels and Path(request.options.labels).is_file():
        draft.labels = None


def labels_of_array(name: str, stored: Stored) -> Array:
    if stored.unreadable:
        raise D4LError(f"{name}: {stored.unreadable}")
    if not stored.shape or sum(side > 1 for side in stored.shape) > 1:
        raise D4LError(f"{name}: the labels have shape {stored.shape}; give one label a sample")
    return np.array(as_words(stored.whole()), dtype=str)


def as_words(values: Array) -> tuple[str, ...]:
    """Each value as text, and a missing one as no text."""
    return tuple(
        value.decode(errors="replace")
        if isinstance(value, bytes)
        else ("" if value is None or value != value else str(value))
        for value in values.ravel().tolist()
    )


def tidy_labels(labels: Array) -> Array:
    """1 and 1.0 are one class, whichever tool wrote the shard."""
    classes, members = np.unique(labels, return_inverse=True)
    words = [word.strip() for word in classes.tolist()]
    tidy = [whole[1] if (whole := _WHOLE_WITH_POINT.fullmatch(word)) else word for word in words]
    return np.array(tidy, dtype=str)[members]


def _read_labels(path: Path, draft: Draft, request: Request) -> Array:
    """Labels from an .npy file, or from text with a label, or an id and a label, on each line."""
    kind = kind_of_file(path)
    if kind == "NumPy":
        from d4l_net.data.arrays.npy import open_npy

        with open_npy(path) as stored:
            return labels_of_array(str(path), stored)
    if kind != "text":
        raise D4LError(f"{path}: --labels takes an .npy or text file; save the labels as one of those")
    rows, count, ids = _label_rows(path, draft, request), draft.samples.shape[0], draft.row_names
    if any(any(cells[2:]) for cells in rows):
        raise D4LError(f"{path}: more than two columns; write a label, or an id and a label, on each line")
    has_ids = all(len(cells) > 1 for cells in rows) and any(cells[1] for cells in rows)
    labels = [cells[1] if has_ids else ", ".join(filter(None, cells)) for cells in rows]
    by_id = {cells[0]: cells[1] for cells in rows} if has_ids else {}
    if ids and len(set(ids)) == count and not by_id.keys().isdisjoint(ids):
        if unlabelled := [name for name in ids if name not in by_id]:
            raise D4LError(f"{path}: no label for {quoted(unlabelled[0])}; give each id of the data a line")
        draft.notes.append("labels matched by id")
        return np.array([by_id[name] for name in ids], dtype=str)
    if len(labels) == count + 1 and (_may_be_header(labels) or not request.rules.label_checks):
        draft.notes.append(f"{quoted(labels.pop(0))} taken as the labels' header")
    if has_ids and ids:
        draft.notes.append(Hint("labels matched by order, because their ids do not single out the samples"))
    return np.array(labels, dtype=str)


def _label_rows(path: Path, draft: Draft, request: Request) -> list[list[str]]:
    lines = read_text(path, request.options.encoding).split("\n")
    ids = set(draft.row_names or ()) if request.rules.marked_rows else set()
    delimiter = detect_delimiter(
        lines, marked_too=any(name.startswith("#") for name in ids), rules=request.rules
    )
    delimiter = "\t" if delimiter == " " else delimiter  # blanks belong to the label, as in "small cell"
    admitted = {line for line, cells in marked_rows(lines, delimiter) if cells[0] in ids}
    return [cells for _, cells in split_rows(lines, delimiter, admitted=admitted)]


def _may_be_header(labels: list[str]) -> bool:
    """A header does not come up again as a label. Nor is it one number among others, pandas' 0 apart."""
    first, *others = tidy_labels(np.array(labels, dtype=str)).tolist()
    return first not in others and (first == "0" or {kind_of(first), kind_of(others[0])} != {Kind.NUMBER})
