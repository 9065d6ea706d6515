import sys

import numpy as np
import openpyxl
import pandas as pd
import pytest

from d4l_net.data.reader import ReadOptions, read_samples
from d4l_net.errors import D4LError

VALUES = [[1.5, 2000.25, -3], [0.5, -4, 7], [2.25, 8, 1.5]]
BARE = "1.5,2000.25,-3\n0.5,-4,7\n2.25,8,1.5\n"
BODY = "s1,1.5,2000.25,-3\ns2,0.5,-4,7\ns3,2.25,8,1.5\n"
NAMED = "id,a,b,c\n" + BODY


@pytest.mark.parametrize(
    ("content", "said"),
    [
        (NAMED, "ids in column 1 ('id')"),
        (NAMED.replace(",", ";").replace(".", ","), "decimal commas"),
        (NAMED.replace(",", ";").replace(".", ",").replace("2000", "2.000"), "decimal commas"),
        (NAMED.replace("2000.25", '"2,000.25"').replace("-", "−"), "comma-separated"),
        (NAMED.replace(",", "   "), "space-separated"),
        ("sep=;\n" + NAMED.replace(",", ";"), "semicolon-separated"),
        ("Results, 2024\nRows:,3\n\n" + NAMED, "text on line 1, 2 set aside"),
        (",left,left,right\n" + NAMED, "header on line 2"),
        ("id,a,b,c\n,[m],kg,-\n" + BODY, "text on line 2 set aside"),
        ("# note\n" + NAMED.replace("s2", "\n,,,\n# more\ns2"), "2 comment lines"),
        (NAMED.replace("s3", "id,a,b,c\ns3"), "1 repeat of the header"),
        (NAMED + "Total,4.25,2004.25,5.5\n", "line 5 set aside"),
        (NAMED.replace("\n", ",\n"), "header on line 1"),
        (NAMED.replace("\n", ",x\n"), "text column 5 ('x') set aside"),
        (NAMED.replace("id,", ""), "ids in column 1"),
        (NAMED.replace("id", "").replace("s", ""), "--id-column none"),
        (NAMED.replace("id", "Unnamed: 0").replace("s", ""), "--id-column none"),
        (NAMED.replace("id", "PatientID").replace("s", "70"), "--id-column none"),
        ("# a,b,c\n" + BARE, "header in the comment"),
    ],
)
def test_a_table_as_people_save_it(read, content, said):
    table = read(content)
    assert table.samples.tolist() == VALUES
    assert table.columns == ("a", "b", "c")
    assert said in table.description


@pytest.mark.parametrize("index", [True, False])
def test_pandas_default_names_are_no_data(read, index):
    table = read(pd.DataFrame(VALUES).to_csv(index=index))
    assert table.samples.tolist() == VALUES
    assert "--no-header" in table.description


def test_plain_matrices_lose_no_row_or_column(read):
    generator = np.random.default_rng(0)
    shapes = [(1, 4), (4, 1), (2, 2), (6, 3), (30, 12)]
    matrices = [generator.normal(size=shape) for shape in shapes * 10]
    matrices += [generator.integers(0, 9, shape) for shape in shapes * 10]
    for matrix in [*matrices, np.arange(40).reshape(4, 10), np.eye(5)]:
        table = read("\n".join(",".join(map(str, row)) for row in matrix.tolist()))
        np.testing.assert_array_equal(table.samples, matrix)


def test_ids_that_resemble_a_heading_do_not_make_a_header(read):
    assert read(BODY.replace("s", "id_")).samples.tolist() == VALUES


def test_options_settle_a_header_or_ids_made_of_numbers(read):
    unclear = "9,3,5\n" + BARE
    assert "--header if line 1" in read(unclear).description
    assert read(unclear, header=True).columns == ("9", "3", "5")
    assert len(read("t,10,20,30\n" + BODY).samples) == 3
    assert len(read("t,10,20,30\n" + BODY, header=False).samples) == 4
    numbered = NAMED.replace("id", "mouse").replace("\ns", "\n")
    assert "--id-column 1" in read(numbered).description
    assert read(numbered, id_column="mouse").row_names == ("1", "2", "3")
    assert read(numbered.replace("mouse", "id"), id_column="none").columns == ("id", "a", "b", "c")


def test_numeric_names_match_across_notations(read):
    points = "id,400.50,401.0,402\n" + BODY
    assert read(points).columns == read(points.replace(",", ";").replace(".", ",")).columns
    assert read(points).columns == ("400.5", "401", "402")


@pytest.mark.parametrize(("cell", "decimal"), [("1,200", "."), ("1.200", ",")])
def test_a_doubtful_mark_is_never_guessed(read, cell, decimal):
    content = f"a;b\n5;{cell}\n7;75\n"
    with pytest.raises(D4LError, match=r"line 2.*--decimal"):
        read(content)
    assert read(content, decimal=decimal).samples[0, 1] == 1200


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (NAMED.replace("-4", ""), r"line 3, column 3 \('b'\): missing value.*--drop-incomplete"),
        (NAMED.replace("-4", "NaN"), "line 3, column 3.*missing value"),
        (NAMED.replace("-4", "1e999"), "line 3, column 3.*infinite"),
        (NAMED.replace("-4", "1_0"), "line 3, column 3.*not a number"),
        (NAMED.replace("-4", "10²"), "line 3, column 3.*not a number"),
        (NAMED.replace("1.5,2000.25,-3", "ND,ND,ND"), "line 2, column 2.*not a number"),
        (NAMED.replace("1.5,2000.25,-3", ",,"), "line 2, column 2.*missing value"),
        (NAMED.replace(",7", ""), "line 3, column 4.*missing value"),
        (NAMED.replace(",7", ",7,8"), "line 3: 5 cells"),
        (BARE.replace("1.5,2000", ",2000"), "line 1, column 1: missing value"),
        (BARE.replace("0.5", "#N/A"), "line 2, column 1: missing value"),
        (BARE * 200 + "1,2,3,4\n", "line 601: 4 cells"),
        ("a,b\n1,5%\n2,6%\n", "line 2, column 2.*not a number"),
        ("a,b,c\n" + "1,2,\n" * 500 + "1,2,3\n", "line 2, column 3.*missing value"),
        ("a;b\n0.5;0,5\n", "--decimal"),
        ("a,b\n", "no numbers"),
        ("\n\n", "empty"),
        ("", "empty"),
    ],
    ids=lambda value: value[-25:],
)
def test_bad_tables_are_refused_with_their_place(read, content, message):
    with pytest.raises(D4LError, match=message):
        read(content)


def test_dropping_keeps_names_and_labels_in_step(read):
    table = read("id,a,kind,b\ns1,1,x,2\ns2,-,y,4\ns3,5,,6\ns4,7,z,8\n", drop_incomplete=True, labels="kind")
    assert table.samples.tolist() == [[1, 2], [7, 8]]
    assert (table.row_names, table.labels.tolist()) == (("s1", "s4"), ["x", "z"])
    assert "2 incomplete samples dropped" in table.description


def test_transposing_swaps_names_and_takes_labels_from_a_row(read):
    table = read("id,a,b,c\nkind,x,y,x\n" + BODY, transpose=True, labels="kind", dtype="float32")
    assert table.samples.T.tolist() == VALUES
    assert table.samples.flags.c_contiguous and table.samples.dtype == np.float32
    assert (table.columns, table.row_names) == (("s1", "s2", "s3"), ("a", "b", "c"))
    assert table.labels.tolist() == ["x", "y", "x"]


@pytest.mark.parametrize(
    "content", ["small cell\n1.0\nb\n", "kind\nsmall cell\n1\nb\n", "id,kind\ns3,b\ns1,small cell\ns2,1\n"]
)
def test_labels_from_a_file(read, tmp_path, content):
    (tmp_path / "labels.txt").write_text(content)
    assert read(NAMED, labels=str(tmp_path / "labels.txt")).labels.tolist() == ["small cell", "1", "b"]


def test_wrong_names_and_counts_are_refused(read, tmp_path):
    (tmp_path / "labels.txt").write_text("x\ny\n")
    with pytest.raises(D4LError, match=r"3 samples.*2 labels"):
        read(NAMED, labels=str(tmp_path / "labels.txt"))
    with pytest.raises(D4LError, match="--labels 'kind' is no column"):
        read(NAMED, labels="kind")
    with pytest.raises(D4LError, match="did you mean 'id'"):
        read(NAMED, id_column="idd")


def test_lines_and_columns_can_be_left_out(read):
    table = read("1,2,3,4\n" + NAMED, skip_lines=1, ignore_columns=("b", "4"))
    assert (table.columns, table.samples.ravel().tolist()) == (("a",), [1.5, 0.5, 2.25])


def test_the_description_cannot_drive_a_terminal(read):
    assert read(NAMED.replace("id", '"\x1b[2J\nid"')).description.isprintable()


def test_workbook(tmp_path, monkeypatch):
    path = tmp_path / "book.xlsx"
    book = openpyxl.Workbook()
    book.active.append(["Read me first"])
    sheet = book.create_sheet("Data")
    for row in [
        ["Title"],
        [],
        [None, "a", "b", "c"],
        [None, "1,5", 2000.25, -3],
        *([None, *r] for r in VALUES[1:]),
    ]:
        sheet.append(row)
    book.save(path)
    table = read_samples(path)
    assert (table.samples.tolist(), table.columns) == (VALUES, ("a", "b", "c"))
    book.create_sheet("More").append([1, 2])
    book.save(path)
    with pytest.raises(D4LError, match="--sheet"):
        read_samples(path)
    assert read_samples(path, ReadOptions(array="More")).samples.tolist() == [[1, 2]]
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(D4LError, match=r"pip install '\.\[excel\]'"):
        read_samples(path)


def test_real_files(real_data):
    files = real_data / "files"
    assert read_samples(files / "CBCL_Face_v5.mat", transpose=True).samples.shape == (2429, 361)
    assert read_samples(files / "Spellman.csv").samples.shape == (99, 23)
    assert read_samples(files / "cyano.txt").samples.shape == (90, 5)
    with pytest.raises(D4LError, match="line 44, column 7"):
        read_samples(files / "gough_pheno.csv")
    expected = pd.read_csv(files / "gough_pheno.csv", comment="#", index_col="ID", na_values="-")
    assert expected.shape == (1212, 48)
    table = read_samples(files / "gough_pheno.csv", ReadOptions(drop_incomplete=True))
    np.testing.assert_allclose(table.samples, expected.dropna(), rtol=1e-12)
