"""The lines of a text that is too large to hold."""

from bisect import bisect_right
from collections.abc import Iterable, Iterator, Sequence
from copy import copy
from typing import Any

import numpy as np

from d4l_net.data.disk import Disk


class DiskLines(Sequence[str]):
    """A slice to the end is a view, and any other a list."""

    def __init__(self, disk: Disk, pieces: Iterable[str]) -> None:
        """Each piece is some whole lines, with "\\n" between them."""
        self._file, self._offsets, self._firsts = disk.file(), [0], [0]
        for piece in pieces:
            raw = np.frombuffer(piece.encode(errors="surrogatepass"), np.uint8)
            self._file.write(self._offsets[-1], raw)
            self._offsets.append(self._offsets[-1] + len(raw))
            self._firsts.append(self._firsts[-1] + piece.count("\n") + 1)
        self._skipped = 0
        self._in_hand: tuple[int, list[str]] = (-1, [])

    def __len__(self) -> int:
        return self._firsts[-1] - self._skipped

    def __iter__(self) -> Iterator[str]:
        for lines in self._between(0, len(self)):
            yield from lines

    def __getitem__(self, index: Any) -> Any:
        if not isinstance(index, slice):
            start = range(len(self))[index]
            return next(self._between(start, start + 1))[0]
        start, stop, _ = index.indices(len(self))
        if index.stop is not None:
            return [line for lines in self._between(start, stop) for line in lines]
        view = copy(self)
        view._skipped += start
        return view

    def _between(self, start: int, stop: int) -> Iterator[list[str]]:
        start, stop = start + self._skipped, stop + self._skipped
        while start < stop:
            piece = bisect_right(self._firsts, start) - 1
            if self._in_hand[0] != piece:
                offset, end = self._offsets[piece : piece + 2]
                raw = self._file.read(offset, end - offset, np.uint8).tobytes()
                self._in_hand = piece, raw.decode(errors="surrogatepass").split("\n")
            first = self._firsts[piece]
            yield self._in_hand[1][start - first : stop - first]
            start = self._firsts[piece + 1]
