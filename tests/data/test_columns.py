"""A model's own list of columns wins over the reader's guesses."""

import numpy as np
import pytest

from d4l_net.data.shards import write_shard
from d4l_net.errors import D4LError
from tests.data.conftest import read_file

LEVELS = "side,left,left,right,right\naxis,x,y,x,y\n0,1,2,3,4\n1,3,4,5,6\n2,5,6,7,8\n"


@pytest.mark.parametrize(
    ("content", "columns", "first_row"),
    [
        ("id,a,b,c\ns1,1,2,NA\ns2,4,5,inf\n", ("b", "a"), [2, 1]),
        ("sample,a\n7,1.5\n8,2.5\n9,0.5\n", ("sample", "a"), [7, 1.5]),
        (",a\n0,1.5\n1,2.5\n", ("", "a"), [0, 1.5]),
        ("9,3,5\n1.5,2,3\n4,5,6\n", ("3", "9", "5"), [2, 1.5, 3]),
        ("id;400,50;401,0\ns1;1,5;2\n", ("401", "400.5"), [2, 1.5]),
        ("x,y,x,y\n1,2,3,4\n", ("x", "y", "x", "y"), [1, 2, 3, 4]),
        ("a,a,b\ns1,1,2\ns2,3,4\n", ("a", "b"), [1, 2]),
        ("age,smoker,mass\n61,True,80.5\n47,False,64\n", ("age", "mass"), [61, 80.5]),
        ("first,second\na,b\n1,2\n3,4\n", ("second", "first"), [2, 1]),
        (LEVELS, ("axis", "x", "y", "x", "y"), [0, 1, 2, 3, 4]),
        (LEVELS, ("right x", "left x"), [3, 1]),
        ("e\u0301,b\n1,2\n", ("b", "\xe9"), [2, 1]),
    ],
)
def test_exactly_the_models_columns_are_read(read, content, columns, first_row):
    table = read(content, columns=columns)
    assert (table.columns, table.samples[0].tolist()) == (columns, first_row)
    assert table.samples.flags.c_contiguous


def test_other_columns_are_named_and_ids_are_still_found(read):
    table = read("c,id,a,b\n0,s1,1,2\n0,s2,4,5\n", columns=["b", "a"])
    assert (table.row_names, table.id_column) == (("s1", "s2"), "id")
    assert "other column 1 ('c') set aside" in table.description


def test_a_file_without_names_goes_by_position(read):
    content = "1,2,3,4,5,6,7,8\n8,1,5,2,7,3,3,1\n"
    assert len(read(content).samples) == 1
    assert read(content, columns=list("abcdefgh")).samples[0].tolist() == [1, 2, 3, 4, 5, 6, 7, 8]
    assert read("# made today\n1 2\n3 4\n", columns=["a", "b"]).samples.tolist() == [[1, 2], [3, 4]]


def test_a_transposed_table_has_them_in_rows(read):
    content = "probe,gene,s1,s2\np1,g1,1,2\np2,g2,3,NA\np4,g4,7,x\np3,g3,5,6\n"
    table = read(content, transpose=True, columns=["g3", "g1"])
    assert (table.samples.tolist(), table.row_names) == ([[5, 1], [6, 2]], ("s1", "s2"))


def test_a_shard_has_them_in_its_sidecar(read, tmp_path):
    for name in ("a.npy", "a.npz"):
        write_shard(tmp_path / name, read("a,b,c\n1,,3\n4,5,6\n", keep_incomplete=True), slice(None))
        np.testing.assert_array_equal(read_file(tmp_path / name, columns="ca").samples, [[3, 1], [6, 4]])
        with pytest.raises(D4LError, match=r"row 0, column 1.*missing"):
            read_file(tmp_path / name, columns="bc")


@pytest.mark.parametrize(
    ("content", "columns", "message"),
    [
        ("Age,b\n1,2\n", ["age", "b"], "lacks the model's column 'age'; rename 'Age'"),
        ("a,b\n1,x\n2,y\n", ["a", "b"], "'x' is not a number"),
        ("a,b\n1,\n2,\n", ["a", "b"], "line 2, column 2.*missing"),
        ("a,a,b\n1,2,3\n", ["a", "b"], "2 columns named 'a'"),
        ("b,a,a\n1,2,3\n", ["a", "a", "b"], "the model's order"),
        ("1.5,2,3\n", ["a", "b"], "3 features without names, and the model has 2"),
        ("5,10,15,20\n1.5,2,3,4\n", ["5", "10", "15", "20", "25"], "lacks the model's column '25'"),
    ],
)
def test_what_cannot_be_matched_is_refused(read, content, columns, message):
    with pytest.raises(D4LError, match=message):
        read(content, columns=columns)
