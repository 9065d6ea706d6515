import gzip

import pytest

from d4l_net.data.text import read_rows, read_text, read_toml
from d4l_net.errors import D4LError


def saved(tmp_path, content):
    path = tmp_path / "file"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_encodings_and_newlines(tmp_path, encoding, newline):
    raw = f"é,1{newline}b,2{newline}".encode(encoding)
    assert read_text(saved(tmp_path, raw)) == "é,1\nb,2\n"
    assert read_text(saved(tmp_path, gzip.compress(raw))) == "é,1\nb,2\n"


def test_a_named_code_page(tmp_path):
    assert read_text(saved(tmp_path, "вес".encode("cp1251")), "cp1251") == "вес"


@pytest.mark.parametrize(
    ("raw", "encoding", "cause"),
    [
        (b"\xe9", "utf-8", "not valid utf-8"),
        (b"a", "klingon", "unknown encoding"),
        (bytes(range(256)), None, "binary"),
        (gzip.compress(b"1,2\n" * 50, mtime=0)[:-9], None, "cut short"),
    ],
)
def test_unreadable_text_is_refused(tmp_path, raw, encoding, cause):
    with pytest.raises(D4LError, match=cause):
        read_text(saved(tmp_path, raw), encoding)


@pytest.mark.parametrize(
    ("line", "cells"),
    [
        ("0, 1, 2", ["0", "1", "2"]),
        ("0,5;1,5", ["0,5", "1,5"]),
        ("gene 1\t\t2", ["gene 1", "", "2"]),
        ("  0   1,5 2", ["0", "1,5", "2"]),
        ('"a, b",1', ["a, b", "1"]),
        ("ann|bob", ["ann", "bob"]),
    ],
)
def test_delimiters_are_detected(tmp_path, line, cells):
    assert read_rows(saved(tmp_path, f'# a "comment\n\n{line}\n{line}\n')) == [(3, cells), (4, cells)]


def test_a_quoted_cell_spans_lines_but_a_stray_quote_does_not(tmp_path):
    rows = read_rows(saved(tmp_path, '"a\nb",1\n"c,2\nd,3\n'))
    assert rows == [(1, ["a\nb", "1"]), (3, ['"c', "2"]), (4, ["d", "3"])]


def test_toml_from_a_word_processor(tmp_path):
    assert read_toml(saved(tmp_path, "method\xa0= “fast”\r\n".encode("utf-16"))) == {"method": "fast"}


def test_bad_toml_names_its_line(tmp_path):
    with pytest.raises(D4LError, match="line 2"):
        read_toml(saved(tmp_path, "atoms = 3\nl1 = 0,5\n"))
