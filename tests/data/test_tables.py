import re
import sys

import numpy as np
import openpyxl
import pandas as pd
import pytest

from d4l_net.cli import reading
from d4l_net.cli.main import d4l
from d4l_net.data.reader import ReadOptions, read_samples
from d4l_net.data.tables import delimited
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
        ("# a b c\n" + BARE.replace(",", " "), "header in the comment"),
        (NAMED.replace("s", "#").replace(",", "\t"), "line 2, 3, 4 read as data"),
        ("# on, 1, 2, 3\n" + NAMED.replace("s1", "#s1"), "1 comment line"),
        (NAMED.replace("s2", "# dose, 5\n# not, a, data, row\n#2"), "2 comment lines"),
        (NAMED.replace("s2", "# 1 2 3\n#2").replace(",", " "), "1 comment line"),
        ("#" + NAMED.replace("s", "#"), "header in the comment"),
        ("a,b,c\n" + BARE.replace("0.5", "#9,9,9\n0.5"), "line 3 taken as a comment"),
        ("id,a,b,c\n-,-,-,-\n" + BODY, "text on line 2 set aside"),
        (NAMED.replace("id", "Record No.").replace("s", "7"), "--id-column none"),
        (NAMED.replace("id", "chart").replace("s", "0041"), "--id-column none"),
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
        ("a,b\n80,5,1\n64,25,2\n91,2,3\n", "line 2: 3 cells.*--decimal"),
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


@pytest.mark.parametrize("delimiter", ";\t| ")
def test_a_decimal_comma_among_text_is_no_delimiter(read, delimiter):
    content = "id;site;sex;mass\np1;north;f;80,5\np2;south;m;64,25\n".replace(";", delimiter)
    assert read(content).samples.tolist() == [[80.5], [64.25]]
    if delimiter != " ":
        assert read(content, rules=1).samples.tolist() == [[5], [25]]


@pytest.mark.parametrize("lower", [["x", "y"], [1, 2]])
@pytest.mark.parametrize(
    "index", [pd.RangeIndex(3), pd.Index(list("abc")), pd.Index(list("abc"), name="who")]
)
@pytest.mark.parametrize("levels", [None, ["side", "axis"]])
def test_two_header_rows_as_pandas_writes_them(read, lower, index, levels):
    columns = pd.MultiIndex.from_product([["left", "right"], lower], names=levels)
    frame = pd.DataFrame(np.arange(12).reshape(3, 4) + 0.5, index, columns)
    table = read(frame.to_csv())
    assert table.samples.tolist() == frame.to_numpy().tolist()
    assert table.columns == tuple(f"{side} {axis}" for side, axis in columns)


@pytest.mark.parametrize("content", ["mass\n80,5\n64,25\n", "80,50\n64,25\n7,05\n"])
def test_one_column_with_decimal_commas_gets_a_hint(read, content):
    assert "--decimal ','" in read(content).hints[0]
    assert read(content, decimal=",").samples[:2].tolist() == [[80.5], [64.25]]


def test_a_comma_between_a_name_and_a_count_is_one(read):
    assert read("name,count\ngene 1,5\ngene 2,7\n").samples.tolist() == [[5], [7]]


@pytest.mark.parametrize(
    ("content", "settings", "values"),
    [
        ("a,b\ntrue,FALSE\nFalse,True\n", {}, [[1, 0], [0, 1]]),
        ("TRUE,1.5\nFALSE,2.5\n", {}, [[1, 1.5], [0, 2.5]]),
        ("a;b\nWAHR;1,5\nNA;2\nFALSCH;3\n", {"drop_incomplete": True}, [[1, 1.5], [0, 3]]),
        ("pred,true\n1.5,2\n", {}, [[1.5, 2]]),
        ("a,ill\n1.5,TRUE\n2.5,FALSE\n", {"labels": "ill"}, [[1.5], [2.5]]),
        ("id,p1,p2\nage,61,47\nill,TRUE,FALSE\n", {"transpose": True}, [[61, 1], [47, 0]]),
    ],
)
def test_booleans_are_features(read, content, settings, values):
    assert read(content, **settings).samples.tolist() == values


def test_a_boolean_among_measurements_is_refused(read):
    with pytest.raises(D4LError, match="'TRUE' is not a number"):
        read("a,b\n1,2.5\n2,TRUE\n3,4.5\n")


def test_labels_follow_ids_that_start_with_a_hash(read, tmp_path):
    (tmp_path / "labels.txt").write_text("#3,c\n#1,a\n#2,b\n")
    table = read(NAMED.replace("s", "#"), labels=str(tmp_path / "labels.txt"))
    assert table.labels.tolist() == ["a", "b", "c"]


def test_sound_tables_get_no_hint(read):
    datasets = pytest.importorskip("sklearn.datasets")
    for name in ("iris", "wine", "breast_cancer", "diabetes", "digits", "linnerud"):
        frame = getattr(datasets, f"load_{name}")(as_frame=True).data
        table = read(frame.to_csv(index=False))
        assert table.hints == () and table.samples.tolist() == frame.to_numpy().tolist()


ODD_LINES = [
    "# note",
    "",
    "#r,1,2,x,3",
    "Total,1,2,,3",
    "id,10,20,kind,30",
    'q,1,2,"a,\nb",3',
    "r,-0,+1,x,.5",
    "r,,2,x,3",
]


@pytest.mark.parametrize("delimiter", ",;\t")
@pytest.mark.parametrize("columns", [(), ("30", "10", "20")])
def test_plain_runs_give_what_single_rows_give(read, monkeypatch, delimiter, columns):
    random = np.random.default_rng(0)
    lines = [f'"r {n}",{a!r},{b:.3e},x,-0' for n, (a, b) in enumerate(random.normal(size=(90, 2)).tolist())]
    for index, line in enumerate(ODD_LINES):
        lines.insert(11 * index + 9, line)
    content = "\n".join(["id,10,20,kind,30", *lines, "Total,1,2,,3\n\n"]).replace(",", delimiter)
    content = content.replace(".", ",") if delimiter == ";" else content
    runs, parse_run = [], delimited.parse_run
    monkeypatch.setattr(delimited, "RUN_CELLS", 20)
    monkeypatch.setattr(delimited, "parse_run", lambda *given: runs.append(parse_run(*given)) or runs[-1])
    quick = read(content, labels="kind", drop_incomplete=True, columns=columns)
    monkeypatch.setattr(delimited, "parse_run", lambda *given: None)
    slow = read(content, labels="kind", drop_incomplete=True, columns=columns)
    assert sum(run is not None for run in runs) > 10 and len(quick.samples) == 93
    assert quick.samples.tobytes() == slow.samples.tobytes()
    assert (quick.row_names, quick.description) == (slow.row_names, slow.description)


def test_a_late_number_may_still_settle_the_notation(read):
    assert read("a,b\n" + "1,2\n" * 500 + '3,"4,5"\n').samples[-1].tolist() == [3, 4.5]


def test_formulas_without_results_are_refused_unless_ignored(tmp_path):
    book = openpyxl.Workbook()
    for row in [["a", "twice"], [1.5, "=A2*2"], [2.5, "=A3*2"], ["Total", "=SUM(B2:B3)"]]:
        book.active.append(row)
    book.save(tmp_path / "book.xlsx")
    with pytest.raises(D4LError, match=r"line 2, column 2 \('twice'\).*spreadsheet program"):
        read_samples(tmp_path / "book.xlsx")
    table = read_samples(tmp_path / "book.xlsx", ReadOptions(ignore_columns=("twice",)))
    assert table.samples.tolist() == [[1.5], [2.5]]


@pytest.mark.parametrize("on_terminal", [True, False])
def test_a_large_file_shows_a_bar_on_a_terminal(tmp_path, monkeypatch, capsys, on_terminal):
    (tmp_path / "a.csv").write_text(BARE * 40)
    monkeypatch.setattr(reading, "BAR_FROM_BYTES", 100)
    monkeypatch.setattr(delimited, "RUN_CELLS", 20)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: on_terminal)
    d4l.main(
        ["split", str(tmp_path / "a.csv"), "--agents", "1", "--out", str(tmp_path / "out")],
        standalone_mode=False,
    )
    shown = capsys.readouterr().err
    shares = list(map(int, re.findall(r"(\d+)%", shown)))
    assert (
        (len(shares) > 5 and shares == sorted(shares) and shown.endswith(" \r")) if on_terminal else not shown
    )


def test_plain_runs_round_as_python_does(read):
    random = np.random.default_rng(0)
    digits = ["".join(map(str, random.integers(1, 10, length))) for length in random.integers(1, 40, 1000)]
    powers = random.integers(-340, 260, len(digits))
    rows = [(f"{word}e{power}", f"-{word}", f"0.{word}") for word, power in zip(digits, powers, strict=True)]
    table = read("\n".join(map(",".join, [("a", "b", "c"), *rows])))
    assert table.samples.tolist() == [list(map(float, row)) for row in rows]
