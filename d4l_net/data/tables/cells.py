"""What one cell of a table means: a number in some notation, a gap, or text."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from enum import Enum
from math import nan

from d4l_net.data.table import quoted
from d4l_net.data.text import Row
from d4l_net.errors import D4LError

_GAPS = frozenset(
    ["", "-", "--", "—", ".", "?", "na", "n/a", "n.a.", "<na>", "nan", "-nan", "null", "none", "missing"]
) | {"#n/a", "#div/0!", "#value!", "#ref!", "#num!", "#name?", "#null!"}
_INFINITY = re.compile(r"[-+]?(?:inf|infinity|∞)")
_PLAIN_SIGNS = str.maketrans("−–’", "--'", "\u200b\u200e\u200f")
_DECORATED = re.compile(r"[-+]?[$€£¥<>~(]? ?[-+]?\d[\d.,' ]*(?:e[-+]?\d+)? ?[%$€£¥)-]?")
_DATE = re.compile(r"\d\d?\.\d\d?\.\d{2,4}")


def _grammar(mark: str, grouping: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{grouping} ']\d{{3}})+)"
    return re.compile(rf"[-+]?(?:{whole}(?:[{mark}]\d*)?|[{mark}]\d+)(?:[ed][-+]?\d+)?")


_NUMBER = {".": _grammar(".", ","), ",": _grammar(",", ".")}
_FORTRAN_EXPONENT = re.compile(r"[^.,]*d.*")  # "1d2" is a name; only "1.0d2" is a number


class Kind(Enum):
    NUMBER = "number"  # or something meant as one, such as "5%", which is refused rather than set aside
    GAP = "gap"
    TEXT = "text"


def kind_of(cell: str) -> Kind:
    plain = _plain(cell)
    if plain in _GAPS:
        return Kind.GAP
    if _fits(plain, ".") or _fits(plain, ",") or _INFINITY.fullmatch(plain):
        return Kind.NUMBER
    return Kind.NUMBER if _DECORATED.fullmatch(plain) and not _DATE.fullmatch(plain) else Kind.TEXT


@dataclass(frozen=True)
class Notation:
    """How a file writes numbers."""

    mark: str = "."
    certain: bool = False  # if not, a comma is never taken to group thousands

    def parse(self, cell: str) -> float | None:
        """The cell's number, NaN for a gap, None for anything else."""
        plain = _plain(cell)
        if plain in _GAPS:
            return nan
        if _INFINITY.fullmatch(plain):
            return float(plain.replace("∞", "inf"))
        if not _fits(plain, self.mark) or ("," in plain and not self.certain and _fits(plain, ",")):
            return None
        digits = re.sub("[, ']" if self.mark == "." else "[. ']", "", plain)
        return float(digits.replace(",", ".").replace("d", "e"))

    def parse_all(self, cells: Sequence[str]) -> list[float | None]:
        """As parse, but quick on a row of ordinary numbers."""
        joined = "\0".join(cells)
        if "_" not in joined and (self.mark == "." or "." not in joined):  # float() would take "1_0"
            try:
                return list(map(float, cells if self.mark == "." else joined.replace(",", ".").split("\0")))
            except ValueError:
                pass
        return [self.parse(cell) for cell in cells]


def detect_notation(
    name: str, rows: Iterable[Row], columns: Sequence[int], commas_separate: bool
) -> Notation:
    """The decimal mark, from the first cell that can be read in one way only."""
    doubtful = None
    pointed: dict[int, tuple[int, str]] = {}  # by column, the first cell like 1.234
    whole: set[int] = set()  # the columns with a cell like 987
    for line, cells in rows:
        joined = "".join(cells)
        if "," not in joined and "." not in joined and len(whole) == len(columns):
            continue
        for column in columns:
            cell = cells[column] if column < len(cells) else ""
            if "," in cell or "." in cell:
                point, comma = (_fits(_plain(cell), mark) for mark in ".,")
                if point != comma:
                    return Notation("." if point else ",", certain=True)
                if point and "," in cell:
                    doubtful = doubtful or (line, cell)
                elif point:
                    pointed.setdefault(column, (line, cell))
            elif cell.lstrip("+-").isdigit():
                whole.add(column)
    # Three decimals throughout a column are common. Beside 987, though, 1.234 may well be the larger.
    if not doubtful and not commas_separate:
        doubtful = min((pointed[column] for column in whole & pointed.keys()), default=None)
    if doubtful:
        raise D4LError(
            f"{name}, line {doubtful[0]}: {quoted(doubtful[1])} may have decimals or a thousands separator; "
            "name the decimal mark with --decimal ',' or --decimal '.'"
        )
    return Notation()


def _plain(cell: str) -> str:
    if not cell.isascii():
        # Compatibility forms would turn 10² into 102, so only blanks and full-width letters are folded.
        cell = "".join(
            unicodedata.normalize("NFKC", letter) if letter.isspace() or "！" <= letter <= "～" else letter
            for letter in cell
        ).translate(_PLAIN_SIGNS)
    return cell.lower().removeprefix("'")  # a spreadsheet's mark for a number kept as text


def _fits(plain: str, mark: str) -> bool:
    return bool(_NUMBER[mark].fullmatch(plain)) and not ("d" in plain and _FORTRAN_EXPONENT.fullmatch(plain))
