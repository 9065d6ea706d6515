"""Finding a model's columns among a file's."""

import unicodedata
from collections import Counter
from collections.abc import Collection, Sequence
from difflib import get_close_matches

from d4l_net.blocks import with_columns
from d4l_net.data.table import Draft, Request, counted, listed, quoted
from d4l_net.data.tables.cells import Notation
from d4l_net.errors import D4LError

_NOTATIONS = (Notation(".", certain=True), Notation(",", certain=True))


def spelt_as(known: Collection[str], name: str) -> str:
    """The name as `known` spells it: 400,50 is 400.5, and an accent may be a letter of its own."""
    if name in known:
        return name
    spellings = [unicodedata.normalize(form, name) for form in ("NFC", "NFD")]
    spellings += [notation.as_name(name) for notation in _NOTATIONS]
    return next((spelling for spelling in spellings if spelling in known), name)


def find_columns(source: str, names: dict[int, str], wanted: Sequence[str]) -> list[int]:
    """The position of each wanted column. `names` has the file's, by position."""
    needed = Counter(wanted)
    places: dict[str, list[int]] = {}
    for position, name in names.items():
        places.setdefault(spelt_as(needed, name), []).append(position)
    if lacking := [name for name in needed if name not in places]:
        others = {name.casefold(): name for name in places if name not in needed}
        nearest = get_close_matches(lacking[0].casefold(), others, n=1)
        remedy = f"rename {quoted(others[nearest[0]])} if it is meant" if nearest else "give the same columns"
        raise D4LError(f"{source}: lacks the model's column {listed(map(quoted, lacking))}; {remedy}")
    if unclear := next((name for name, count in needed.items() if len(places[name]) != count), None):
        raise D4LError(
            f"{source}: {counted(len(places[unclear]), 'column')} named {quoted(unclear)}, where the model "
            f"has {needed[unclear]}; give the same columns"
        )
    found = [places[name].pop(0) for name in wanted]
    repeated, count = needed.most_common(1)[0]
    if count > 1 and found != sorted(found):
        raise D4LError(
            f"{source}: several columns are named {quoted(repeated)}, and the order is not the model's; "
            "put the columns in the model's order"
        )
    return found


def choose_columns(draft: Draft, request: Request) -> None:
    """Keep the model's columns, in its order. Columns without names go by position."""
    wanted, width = request.columns, draft.samples.shape[1]
    if not wanted or draft.columns == wanted:
        return
    if draft.columns is None:
        if width != len(wanted):
            raise D4LError(
                f"{draft.source}: {counted(width, 'feature')} without names, and the model has "
                f"{len(wanted):,}; give its columns in its order, or check --transpose"
            )
        draft.notes.append("columns taken by position")
        return
    found = find_columns(draft.source, dict(enumerate(draft.columns)), wanted)
    if others := [quoted(draft.columns[feature]) for feature in sorted(set(range(width)) - set(found))]:
        draft.notes.append(f"other column {listed(others)} set aside")
    samples, locate, written = draft.samples, draft.locate, draft.written
    draft.samples = with_columns(samples, found)
    draft.columns, draft.patch_shape = wanted, None
    draft.locate = lambda sample, feature: locate(sample, found[feature])
    if written:
        draft.written = lambda sample, feature: written(sample, found[feature])
