"""What the files of named arrays share: choosing one array, and another for the labels."""

import re
from collections.abc import Mapping

from d4l_net.data.convert import Stored, to_samples
from d4l_net.data.labels import labels_of_array
from d4l_net.data.table import Draft, Hint, Request, listed, quoted
from d4l_net.errors import D4LError, suggest

Arrays = Mapping[str, Stored]


def read_arrays(request: Request, arrays: Arrays, usual: str | None = None) -> Draft:
    """`usual` is the array that holds the data by the format's own convention."""
    path, labels = request.path, request.options.labels
    others = {name: stored for name, stored in arrays.items() if name != labels}
    chosen = _choose(request, others, usual)
    draft = to_samples(f"{path}, array {quoted(chosen)}", others.pop(chosen), request)
    if labels and labels in arrays:
        draft.labels = labels_of_array(f"{path}, array {quoted(labels)}", arrays[labels])
    draft.notes.insert(0, f"array {quoted(chosen)}")
    if readable := [quoted(name) for name, stored in others.items() if not stored.unreadable]:
        draft.notes.append(f"array {listed(readable)} set aside (--array chooses)")
    if unread := [
        f"{quoted(name)} ({_size(stored)})" for name, stored in others.items() if stored.unreadable
    ]:
        note = f"{listed(unread, 3)} not read"
        draft.notes.append(note if request.options.array else Hint(note))
    return draft


def _choose(request: Request, arrays: Arrays, usual: str | None) -> str:
    """The array that was asked for, or the usual one, or else the only matrix of numbers."""
    path, wanted = request.path, request.options.array
    if not arrays:
        raise D4LError(f"{path}: holds no array; save a matrix of numbers in it")
    if wanted is not None:
        if wanted.lstrip("/") not in arrays:
            raise D4LError(f"{path}: --array '{wanted}' is not in the file; {suggest(wanted, arrays)}")
        return wanted.lstrip("/")
    if usual and usual in arrays:
        return usual
    numeric = [name for name, array in arrays.items() if array.dtype.kind in "biufc" and len(array.shape) > 1]
    # MATLAB stores scalars and vectors as matrices too. Beside one of them, an unread table may be the data.
    matrices = [name for name in numeric if sum(side > 1 for side in arrays[name].shape) > 1]
    unread = [name for name in arrays if arrays[name].unreadable and request.rules.array_conventions]
    candidates = matrices or numeric + unread or list(arrays)
    if len(candidates) > 1 or usual:
        shapes = (f"{quoted(name)} ({_size(arrays[name])})" for name in candidates)
        holds = f"has no '{usual}', but holds" if usual else "holds several arrays,"
        raise D4LError(f"{path}: {holds} {listed(shapes, 8)}; choose one with --array NAME")
    return candidates[0]


def _size(stored: Stored) -> str:
    return re.split("[,;]", stored.unreadable)[0] or " x ".join(map(str, stored.shape))
