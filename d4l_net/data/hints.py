"""Numbers that are probably no measurements. They are read as they stand, and the user is told."""

import re
from collections.abc import Iterator

import numpy as np

from d4l_net.arrays import Array
from d4l_net.data.convert import entry_of, is_sparse
from d4l_net.data.table import Draft, Hint, listed

# Runs of nines, and the limits of the types that instruments write.
_CODE = re.compile(
    r"-99(\.9+)?|-?9{3,}(\.9+)?|-7{3,}|-8{3,}|-3276[78]|32767|-21474836\d\d|-?[\d.]+e\+[2-9]\d+"
)
_MOST_CODES = 3
_LEAST_STEADY_ROWS, _LEAST_COUNTED_ROWS = 3, 4
_DWARFS = 30  # times the size of every other column, which is 99.9% of the energy


def hints_on(draft: Draft, least: Array, most: Array) -> list[Hint]:
    """`least` and `most` are each feature's extremes, gaps apart."""
    return [*_undeclared_codes(draft, least, most), *_clocks_and_counters(draft, least, most)]


def _undeclared_codes(draft: Draft, least: Array, most: Array) -> Iterator[Hint]:
    """A code such as -999 is the extreme of its column, and lies apart from the column's other values."""
    extremes = np.concatenate([least, most])
    large = sorted(set(extremes[np.abs(extremes) >= 99]))  # np.unique would import numpy.ma, which is slow
    codes = [value for value in large if _CODE.fullmatch(_spelt(value))]
    for code in codes[:_MOST_CODES]:
        suspects = np.flatnonzero((least == code) | (most == code)).tolist()
        if is_sparse(draft.samples):  # its stored values are judged as one column
            values = draft.samples.data
            found = np.flatnonzero(values == code) if _lies_apart(code, np.append(values, 0)) else ()
            cells = [entry_of(draft.samples, int(position)) for position in found]
        else:
            cells = [
                (sample, feature)
                for feature in suspects
                if _lies_apart(code, draft.samples[:, feature])
                for sample in np.flatnonzero(draft.samples[:, feature] == code).tolist()
            ]
        if cells:
            rows = dict.fromkeys(draft.locate(*cell)[0] for cell in sorted(cells)[:1000])
            word = _spelt(code)
            yield Hint(
                f"{word} on {listed(rows)}{' at least' * (len(cells) > 1000)} is read as a number "
                f"(--missing {word} if it marks a missing value)"
            )


def _spelt(value: float) -> str:
    return str(value).removesuffix(".0") if abs(value) >= 1e16 or value % 1 else str(int(value))


def _lies_apart(code: float, column: Array) -> bool:
    others = column[(column != code) & ~np.isnan(column)]
    if not others.size:
        return bool(code < 0)
    least, most = float(others.min()), float(others.max())
    return bool(code < 0 <= least or max(least - code, code - most) > most - least)


def _clocks_and_counters(draft: Draft, least: Array, most: Array) -> Iterator[Hint]:
    if draft.handle is None or is_sparse(draft.samples):
        return
    count = len(draft.samples)
    # A time stamp or a date stays near one huge value, unlike a measurement in small units.
    steady = (least > most / 1.5) & (count >= _LEAST_STEADY_ROWS)
    sizes = np.fmax(-least, most)
    huge = steady & (least > np.fmax.reduce(sizes) / _DWARFS)
    huge &= least / _DWARFS > np.fmax.reduce(sizes[~huge], initial=np.nan)
    counters = (most == least + (count - 1)) & (least % 1 == 0) & (count >= _LEAST_COUNTED_ROWS)
    for feature in np.flatnonzero(huge | counters).tolist():
        column, flag = draft.locate(0, feature)[1], f"--ignore-column {draft.handle(feature)}"
        if huge[feature]:
            yield Hint(
                f"{column} holds nearly all of the data's energy ({flag} if it is a time, a date or an id)"
            )
        elif (np.diff(draft.samples[:, feature]) == 1).all():
            yield Hint(f"{column} counts the rows ({flag} if it is no measurement)")
