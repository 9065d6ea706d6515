"""Missing values: declared, hinted at, kept and dropped."""

import numpy as np
import pytest
from scipy import sparse

from d4l_net.errors import D4LError, ErrorKind
from tests.data.conftest import read_file

GAPPY = "id,a,b\ns1,1,2\ns2,,4\ns3,5,NA\ns4,7,8\n"


def test_gaps_are_refused_kept_or_dropped(read):
    with pytest.raises(D4LError, match=r"line 3.*--drop-incomplete.*--fit-incomplete") as refusal:
        read(GAPPY)
    assert refusal.value.kind is ErrorKind.DATA
    kept = read(GAPPY, keep_incomplete=True)
    np.testing.assert_array_equal(kept.samples, [[1, 2], [np.nan, 4], [5, np.nan], [7, 8]])
    assert "2 missing cells" in kept.description and kept.dropped == ()
    left = read(GAPPY, keep_incomplete=True, drop_incomplete=True)
    assert (left.dropped, left.dropped_names, left.positions.tolist()) == ((1, 2), ("s2", "s3"), [0, 3])
    assert left.id_column == "id"
    with pytest.raises(D4LError, match=r"line 5.*infinite"):
        read(GAPPY.replace("8", "inf"), keep_incomplete=True)


def test_declared_numbers_match_by_value_and_words_as_text(read):
    content = "id,a,b,kind\ns1,ND,ND,x\ns2,-999.0,4,x\ns3,<0.5,-9.99e2,y\ns4,7,8,ND\ns5,9,999,y\n"
    table = read(content, missing=("-999", "ND", "<0.5"), labels="kind", drop_incomplete=True)
    assert (table.samples.tolist(), table.dropped) == ([[9, 999]], (0, 1, 2, 3))
    with pytest.raises(D4LError, match=r"line 3, column 1 \('a'\): missing value \('-999,0'\)"):
        read("a;b\n1,5;2\n-999,0;3\n", missing=("-999",))


@pytest.mark.parametrize(("code", "stored"), [(-999.9, "f4"), (-999, "i2"), (2**31 - 1, "i4"), (0, "f8")])
@pytest.mark.parametrize("name", ["a.npy", "a.npz"])
def test_a_code_is_matched_in_the_stored_type(tmp_path, name, code, stored):
    matrix = np.array([[1, code], [code - 1, 4]], stored)
    np.save(tmp_path / "a.npy", matrix)
    sparse.save_npz(tmp_path / "a.npz", sparse.csr_array(matrix))
    table = read_file(tmp_path / name, missing=(str(code), "1e40"), dtype="float32", keep_incomplete=True)
    assert np.isnan(table.samples).tolist() == [[False, True], [False, False]]


@pytest.mark.parametrize("code", ["-999", "-99.9", "9999", "-32768", "1e+20"])
def test_a_likely_code_gets_a_hint(read, code):
    content = f"a,b\n5.4,139\n{code},141\n4.9,137\n7.2,{code}\n"
    table = read(content)
    assert table.hints == (
        f"{code} on line 3, line 5 is read as a number (--missing {code} if it marks a missing value)",
    )
    assert table.hints[0] in table.description
    assert read(content, missing=(code,), keep_incomplete=True).hints == ()


def test_nines_among_their_like_get_none(read):
    assert read("price,change\n999,-99\n120,-80\n850,40\n").hints == ()
