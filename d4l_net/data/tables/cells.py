"""What one cell of a table means: a number in some notation, a gap, or text."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from enum import Enum
from functools import cache
from math import isfinite, nan

from d4l_net.data.table import quoted
from d4l_net.data.text import Row
from d4l_net.errors import D4LError

_GAPS = frozenset(
    ["", "-", "--", "—", ".", "?", "na", "n/a", "n.a.", "<na>", "nan", "-nan", "null", "none", "missing"]
) | {"#n/a", "#div/0!", "#value!", "#ref!", "#num!", "#name?", "#null!"}
_SPREADSHEET_ERROR = re.compile(r"#[¡¿]?[\w/]+[!?]|#{3,}|#n/?[vdb]|#н/д|#getting_data")  # in any language
_BOOLEANS = {
    **dict.fromkeys(["true", "wahr", "vrai", "verdadero", "vero", "verdadeiro", "waar", "истина"], 1.0),
    **dict.fromkeys(["false", "falsch", "faux", "falso", "onwaar", "ложь"], 0.0),
}
_ORDINARY = re.compile(r"-?[0-9]+(?:[.,][0-9]+)?")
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


def as_boolean(cell: str) -> float | None:
    """1 or 0 for TRUE or FALSE, as programs and spreadsheets write them."""
    return _BOOLEANS.get(cell.lower())


def is_spreadsheet_error(cell: str) -> bool:
    return cell.startswith("#") and _SPREADSHEET_ERROR.fullmatch(cell.lower()) is not None


def parse_alone(cell: str) -> float | None:
    """A number with no others to show its notation: a point is decimal, and so is a comma that must be."""
    if "," not in cell:
        return Notation().parse(cell)
    readings = {Notation(mark, certain=True).parse(cell) for mark in ".,"} - {None}
    return readings.pop() if len(readings) == 1 else None


@cache
def missing_numbers(declared: tuple[str, ...]) -> tuple[float, ...]:
    """The numbers among the values of --missing."""
    numbers = (parse_alone(word.strip()) for word in declared)
    return tuple(number for number in numbers if number is not None and number == number)


def is_declared_missing(cell: str, declared: tuple[str, ...]) -> bool:
    return bool(declared) and (cell in declared or parse_alone(cell) in missing_numbers(declared))


@dataclass(frozen=True)
class Notation:
    """How a file writes numbers and gaps."""

    mark: str = "."
    certain: bool = False  # if not, a comma is never taken to group thousands
    missing: frozenset[str] = frozenset()  # more words for a gap
    any_error_is_gap: bool = True  # such as #SPILL! or #WERT!, beside the classic ones

    @classmethod
    def with_gaps(cls, declared: tuple[str, ...], any_error: bool = True) -> "Notation":
        """With the words among the values of --missing. Its numbers are matched later, by value."""
        words = frozenset(word.strip() for word in declared if not missing_numbers((word,)))
        return cls(missing=words, any_error_is_gap=any_error)

    def kind_of(self, cell: str) -> Kind:
        if _ORDINARY.fullmatch(cell):  # it is most cells, and no word for a gap
            return Kind.NUMBER
        return Kind.GAP if self._is_further_gap(cell) else kind_of(cell)

    def as_name(self, cell: str) -> str:
        """A name that is a number is spelt one way, so that 400,50 in one shard matches 400.5 in another."""
        number = None if cell.isascii() and cell.isdigit() else self.parse(cell)
        return str(number).removesuffix(".0") if number is not None and isfinite(number) else cell

    def _is_further_gap(self, cell: str) -> bool:
        return cell in self.missing or (self.any_error_is_gap and is_spreadsheet_error(cell))

    def parse(self, cell: str) -> float | None:
        """The cell's number, NaN for a gap, None for anything else."""
        plain = _plain(cell)
        if plain in _GAPS or self._is_further_gap(cell):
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
        if len(cells) > 1 and "" in cells:  # the commonest gap need not slow the whole row
            numbers = iter(self.parse_all([cell for cell in cells if cell]) if any(cells) else ())
            return [next(numbers) if cell else nan for cell in cells]
        return [self.parse(cell) for cell in cells]


def detect_notation(
    name: str, rows: Iterable[Row], columns: Sequence[int], points_are_decimal: bool
) -> Notation:
    """The decimal mark, from the first cell that can be read in one way only."""
    doubtful = None
    pointed: dict[int, tuple[int, str]] = {}  # by column, the first cell like 1.234
    whole: set[int] = set()  # the columns with a cell like 987
    for line, cells in rows:
        joined = "".join(cells[columns[0] : columns[-1] + 1])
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
    if not doubtful and not points_are_decimal:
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
