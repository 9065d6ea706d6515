"""Numbers that are probably no measurements. They are read as they stand, and the user is told."""

import re
from collections.abc import Iterator

import numpy as np

from d4l_net.arrays import Array
from d4l_net.blocks import Matrix, blocks_of, is_sparse, runs, take
from d4l_net.data.convert import entry_of
from d4l_net.data.table import Draft, Hint, listed

# Runs of nines, and the limits of the types that instruments write.
_CODE = re.compile(
    r"-99(\.9+)?|-?9{3,}(\.9+)?|-7{3,}|-8{3,}|-3276[78]|32767|-21474836\d\d|-?[\d.]+e\+[2-9]\d+"
)
_MOST_CODES, _MOST_CELLS = 3, 1000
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
        cells = _cells_with(code, draft.samples, np.flatnonzero((least == code) | (most == code)))
        if cells:
            rows = dict.fromkeys(draft.locate(*cell)[0] for cell in cells[:_MOST_CELLS])
            word = _spelt(code)
            yield Hint(
                f"{word} on {listed(rows)}{' at least' * (len(cells) > _MOST_CELLS)} is read as a number "
                f"(--missing {word} if it marks a missing value)"
            )


def _spelt(value: float) -> str:
    return str(value).removesuffix(".0") if abs(value) >= 1e16 or value % 1 else str(int(value))


def _cells_with(code: float, samples: Matrix, suspects: Array) -> list[tuple[int, int]]:
    """The first cells that hold the code, in those of these columns where it lies apart."""

    def looked_at(block: Matrix) -> Array:  # the stored values of a sparse one are judged as one column
        return np.append(block.data, 0)[:, None] if is_sparse(block) else np.asarray(block[:, suspects])

    least = most = np.full(len(suspects), np.nan)
    for values in map(looked_at, blocks_of(samples)):
        others = np.where(values == code, np.nan, values)
        least, most = np.fmin(least, np.fmin.reduce(others)), np.fmax(most, np.fmax.reduce(others))
    apart = ((code < 0) & ~(least < 0)) | (np.maximum(least - code, code - most) > most - least)
    cells: list[tuple[int, int]] = []
    for rows in runs(samples) if apart.any() else ():
        block = take(samples, rows)
        for place, suspect in np.argwhere((looked_at(block) == code) & apart)[: _MOST_CELLS + 1].tolist():
            row, column = entry_of(block, place) if is_sparse(block) else (place, int(suspects[suspect]))
            cells.append((rows.start + row, column))
        if len(cells) > _MOST_CELLS:
            break
    return cells


def _counts_up(samples: Matrix, feature: int, first: float) -> bool:
    return all(
        (samples[rows][:, feature] == first + np.arange(rows.start, rows.stop)).all()
        for rows in runs(samples)
    )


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
        elif _counts_up(draft.samples, feature, float(least[feature])):
            yield Hint(f"{column} counts the rows ({flag} if it is no measurement)")
