"""Text files as people save them: any common encoding, newline and delimiter, gzipped or not."""

import codecs
import csv
import gzip
import os
import re
import tomllib
import zlib
from collections.abc import Callable, Container, Iterator, Sequence
from contextlib import contextmanager, suppress
from itertools import islice
from pathlib import Path
from typing import IO, Any, TypeVar

from d4l_net.data.disk import Disk
from d4l_net.data.disk_lines import DiskLines
from d4l_net.data.memory import require_memory
from d4l_net.data.room import Room
from d4l_net.data.rules import CURRENT, Rules
from d4l_net.errors import D4LError

T = TypeVar("T")
Row = tuple[int, list[str]]  # a line's number, from 1, and its trimmed cells

WHITESPACE = " "  # as a delimiter: any run of blanks
DELIMITERS = {"tab": "\t", "semicolon": ";", "pipe": "|", "comma": ",", "space": WHITESPACE}

_MARKS = (  # UTF-32 comes first, because its mark begins with UTF-16's
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_DECLARED_DELIMITER = re.compile(r'"?sep=(.)"?[,;\t]*', re.IGNORECASE)  # Excel's first line
_COMMENT = re.compile(r'[\s,;|]*"?\s*#(?!N/A|DIV/0|VALUE!|REF!|NUM!|NAME\?|NULL!)')
_NUMBER_LIKE = re.compile(r"[-+−]?(?:\d+(?:[.,]\d+)*\.?|\.\d+)(?:[eE][-+]?\d+)?")
_DECIMAL_COMMA = re.compile(r"[-+−]?\d+(?:\.\d{3})*,\d+(?:[eE][-+]?\d+)?")
_PIECE_BYTES = 2**16
_TOO_LARGE = "save it as .npy, or in parts"
_SNIFFED_LINES = 60
_SNIFFED_LETTERS = 2000
_LINES_IN_A_CELL = 20


def read_text(path: Path, encoding: str | None = None) -> str:
    """The file's text, with "\\n" for every kind of line end."""
    return _decoded(path, encoding)[0]


def read_lines(path: Path, encoding: str | None = None) -> tuple[list[str], str]:
    """The file's lines, and the encoding that they were read in."""
    if encoding is None and (plain := _plain_lines(path)) is not None:
        return plain, "utf-8"
    text, used = _decoded(path, encoding)
    lines = text.split("\n")
    return lines if lines[-1] else lines[:-1], used


def read_many_lines(path: Path, encoding: str | None, room: Room | None) -> tuple[Sequence[str], str]:
    """`read_lines`, but they stay on disk if they would crowd the memory."""
    if room is None:
        return read_lines(path, encoding)
    with _opened(path) as stream:
        head, size = stream.read(_PIECE_BYTES), stream.seek(0, os.SEEK_END)
    disk = room.store_for_draft(str(path), 3 * size, size)
    if not isinstance(disk, Disk):
        return read_lines(path, encoding)
    return _in_its_encoding(path, head, encoding, lambda name: DiskLines(disk, _pieces(path, name)))


def read_pieces(path: Path, encoding: str | None) -> Iterator[str]:
    """Some whole lines at a time, for a format in which a letter that cannot be decoded is no loss."""
    with _opened(path) as stream:
        head = stream.read(_PIECE_BYTES)
    return _in_its_encoding(path, head, encoding, lambda name: _pieces(path, name, "replace", 8))[0]


def _pieces(path: Path, encoding: str, errors: str = "strict", length: int = 1) -> Iterator[str]:
    decoder, rest = codecs.getincrementaldecoder(encoding)(errors), ""
    with _opened(path) as stream:
        while raw := stream.read(length * _PIECE_BYTES):
            text = rest + decoder.decode(raw)
            # A "\r" ends a line only once it is known that no "\n" follows.
            cut = max(text.rfind("\n"), text.rstrip("\r").rfind("\r")) + 1
            text, rest = text[:cut], text[cut:]
            if text:
                yield _tidy(path, text)[:-1]
    if text := _tidy(path, rest + decoder.decode(b"", final=True)):
        yield text.removesuffix("\n")


def _plain_lines(path: Path) -> list[str] | None:
    """Those of ordinary UTF-8, a piece at a time, so that the file is held once and not three times."""
    lines: list[str] = []
    with suppress(OSError, UnicodeError), path.open("rb") as stream:
        require_memory(path.stat().st_size, f"{path}: reading it as text", _TOO_LARGE)
        while piece := stream.read(_PIECE_BYTES) + stream.readline():
            text = piece.decode().replace("\ufeff", "")
            text = text.replace("\r\n", "\n") if "\r" in text else text
            if any(letter in text for letter in "\r\0\x1a"):
                return None
            lines += text.removesuffix("\n").split("\n")
        return lines
    return None


def _decoded(path: Path, encoding: str | None) -> tuple[str, str]:
    """The file's text, and the encoding that it was read in."""
    with _opened(path) as stream:
        # The bytes, the text and its lines are held together.
        require_memory(3 * path.stat().st_size, f"{path}: reading it as text", _TOO_LARGE)
        raw = stream.read()
    text, name = _in_its_encoding(path, raw, encoding, raw.decode)
    del raw
    return _tidy(path, text), name


def _in_its_encoding(
    path: Path, head: bytes, encoding: str | None, decode: Callable[[str], T]
) -> tuple[T, str]:
    marked = next((name for mark, name in _MARKS if head.startswith(mark)), None)
    certain = marked or encoding or _unmarked_utf16(head)
    for name in [certain] if certain else ["utf-8", "cp1252", "latin-1"]:
        try:
            b" ".decode(name, "ignore")  # only here is a codec refused that is not for text
            return decode(name), name
        except UnicodeError:
            continue
        except LookupError:
            raise D4LError(f"{path}: unknown encoding '{name}'; use a name like utf-8 or cp1250") from None
    raise D4LError(f"{path}: not valid {certain} text; name its encoding, or save it again as UTF-8")


def _tidy(path: Path, text: str) -> str:
    # Joined files have marks in the middle, and old tools end a file with Ctrl-Z or padding.
    text = text.replace("\ufeff", "").rstrip("\x1a\0")
    if "\0" in text:
        raise D4LError(f"{path}: binary data where text was expected; check the path and the format")
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return text


def beginning_as_text(raw: bytes) -> str:
    """A file's first bytes, read well enough to tell its format."""
    marked = next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    return raw.decode(marked or _unmarked_utf16(raw) or "utf-8", "replace").replace("\r", "\n")


def read_toml(path: Path) -> dict[str, Any]:
    """A TOML file's table. Blanks and quotes that a word processor has changed are put back."""
    text = read_text(path)
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        problem = str(error)
    try:
        return tomllib.loads(text.translate(str.maketrans("“”„‘’\xa0\u202f−", '"""\'\'  -', "\u200b")))
    except (ValueError, RecursionError):
        place = re.search(r"\(at line (\d+)", problem)
        line = int(place[1]) if place else text.rstrip().count("\n") + 1
        raise D4LError(
            f"{path}, line {line}: not valid TOML ({problem.split(' (at ')[0]}); "
            "write key = value, with text in quotes and a point in decimals"
        ) from None


def read_rows(path: Path, delimiter: str | None = None, encoding: str | None = None) -> list[Row]:
    """The rows of a delimited file, without empty rows and '#' comments."""
    lines = read_text(path, encoding).split("\n")
    return list(split_rows(lines, delimiter_named(delimiter) if delimiter else detect_delimiter(lines)))


def delimiter_named(word: str) -> str:
    """The delimiter that a user means by a name or a single character."""
    delimiter = (DELIMITERS | {"\\t": "\t", "whitespace": WHITESPACE}).get(word.lower(), word)
    if len(delimiter) != 1 or delimiter in '"\n\r':
        raise D4LError(f"the delimiter is '{word}'; use one character, or one of: {', '.join(DELIMITERS)}")
    return delimiter


def detect_delimiter(lines: Sequence[str], marked_too: bool = False, rules: Rules = CURRENT) -> str:
    """The delimiter that cuts a sample of the lines into the cleanest numbers.

    With `marked_too`, lines such as '#2,4.5' count where no other line below the first has a number.
    """
    if lines and (declared := _DECLARED_DELIMITER.fullmatch(lines[0])):
        return declared[1]
    content = (line for line in lines if line.strip() and not is_comment(line))
    sample = [line[:_SNIFFED_LETTERS] for line in islice(content, _SNIFFED_LINES)]
    if marked_too and not any(map(_NUMBER_LIKE.search, sample[1:])):
        last = (line[:_SNIFFED_LETTERS] for line in lines[-_SNIFFED_LINES:] if is_comment(line))
        sample += [line for line in last if not line.startswith("# ")]
    scores = {delimiter: _score(sample, delimiter) for delimiter in DELIMITERS.values()}
    for delimiter, (_, cut) in scores.items() if rules.decimal_commas_first else ():
        # Beside text, cutting 80,5 in two gives more numbers than the true delimiter does.
        cuts_enough = cut > scores[","][1] if delimiter == WHITESPACE else cut >= scores[","][1]
        if delimiter != "," and cuts_enough and _commas_are_decimal(sample, delimiter):
            scores[","] = (0, 0)
            break
    blanks = scores.pop(WHITESPACE)
    best = max(scores, key=scores.__getitem__)
    # Blanks also cut names apart and hide empty cells, so they must beat a tab or semicolon clearly.
    margin = 1 if best == "," else 2
    if blanks[0] > margin * scores[best][0] or (blanks[1] and not scores[best][1]):
        return WHITESPACE
    return best if scores[best][1] else ","


def split_rows(
    lines: Sequence[str], delimiter: str, start: int = 0, admitted: Container[int] = ()
) -> Iterator[Row]:
    """The rows from lines[start] on that are neither empty nor comments. The lines `admitted` are rows."""
    index = start
    while index < len(lines):
        is_remark = is_comment(lines[index]) and index + 1 not in admitted
        if is_remark or (index == 0 and _DECLARED_DELIMITER.fullmatch(lines[0])):
            index += 1
            continue
        cells, used = split_line(lines, index, delimiter)
        if any(cells):
            yield index + 1, cells
        index += used


def marked_rows(lines: Sequence[str], delimiter: str, start: int = 0) -> Iterator[Row]:
    """The lines that start with '#', cut into cells. Only a table can tell its rows from its comments."""
    for number, line in enumerate(islice(lines, start, None), start + 1):
        if "#" in line and is_comment(line):
            yield number, split_line([line], 0, delimiter)[0]


def is_comment(line: str) -> bool:
    """Whether the line starts with '#', even after a spreadsheet has quoted or shifted it."""
    return "#" in line and _COMMENT.match(line) is not None


def split_line(lines: Sequence[str], index: int, delimiter: str) -> tuple[list[str], int]:
    """The trimmed cells of the row at lines[index], and how many lines a quoted cell made it span."""
    line = lines[index]
    if '"' in line:
        block = list(lines[index : index + (_LINES_IN_A_CELL if line.count('"') % 2 else 1)])
        if delimiter == WHITESPACE:
            block = [part.replace("\t", " ").strip() for part in block]
        reader = csv.reader(
            [part + "\n" for part in block], delimiter=delimiter, skipinitialspace=True, strict=len(block) > 1
        )
        try:
            return [cell.strip() for cell in next(reader)], reader.line_num
        except csv.Error:
            pass  # a stray quote is an ordinary letter, and must not swallow the rows below
    if delimiter == WHITESPACE:
        return line.split(), 1
    return [cell.strip() for cell in line.split(delimiter)], 1


def _score(sample: Sequence[str], delimiter: str) -> tuple[float, int]:
    """Over the lines that the delimiter cuts: the summed share of cells that are numbers, and the count."""
    shares = []
    for line in sample:
        cells = [cell for cell in split_line([line], 0, delimiter)[0] if cell]
        if len(cells) > 1:
            shares.append(sum(bool(_NUMBER_LIKE.fullmatch(cell)) for cell in cells) / len(cells))
    return sum(shares), len(shares)


def _commas_are_decimal(sample: Sequence[str], delimiter: str) -> bool:
    """Whether most lines with a comma have it in a number, once the delimiter has cut them."""
    rows = [split_line([line], 0, delimiter)[0] for line in sample if "," in line]
    return 2 * sum(len(cells) > 1 and any(map(_DECIMAL_COMMA.fullmatch, cells)) for cells in rows) > len(rows)


@contextmanager
def _opened(path: Path) -> Iterator[IO[bytes] | gzip.GzipFile]:
    """Its bytes, unpacked if it is gzipped."""
    try:
        with path.open("rb") as file:
            yield gzip.GzipFile(fileobj=file) if file.peek(2).startswith(b"\x1f\x8b") else file
    except (gzip.BadGzipFile, EOFError, zlib.error):
        raise D4LError(f"{path}: the gzip data is damaged or cut short; copy the file again") from None
    except OSError as error:
        raise D4LError(f"{path}: {error.strerror}; check the path and its permissions") from None


def _unmarked_utf16(raw: bytes) -> str | None:
    """Digits and delimiters in UTF-16 leave every other byte zero."""
    head = raw[:4096]
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 16:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None
