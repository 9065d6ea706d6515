"""Small made-up files that release 0.1.0 got wrong: what they give now, and what its rules still give."""

from contextlib import closing

import numpy as np
import pytest

from d4l_net.data.pictures.images import read_image
from d4l_net.data.reader import ReadOptions
from d4l_net.errors import D4LError, ErrorKind
from d4l_net.runtime.site import DiskSite
from d4l_net.runtime.state_directory import StateDirectory
from tests.data.conftest import CASES, read_file
from tests.support import simulate

COUNTS = [[7, 0, 0, 2, 0], [0, 3, 0, 0, 0], [0, 0, 9, 0, 0], [1, 0, 0, 0, 6]]
CELLS, GENES = "cell0 cell1 cell2 cell3", "gene0 gene1 gene2 gene3 gene4"
TEMPERATURES = (280 + np.arange(12).reshape(4, 3) / 2).tolist()
DROP = {"drop_incomplete": True}


def read_case(name, **settings):
    if name.endswith(".parquet"):
        pytest.importorskip("pyarrow")
    return read_file(CASES / name, **settings)


@pytest.mark.parametrize(
    ("name", "settings", "shape", "rows", "ids", "columns"),
    [
        ("hash-ids.xlsx", {}, (4, 2), {1: [4.5, 5.5]}, "A1 #2 A3 A4", "a b"),
        ("hash-ids.csv", {}, (5, 3), {1: [4.5, 5.5, 6.5]}, "A1 #2 A3 #4 A5", "a b c"),
        ("hash-ids-all.csv", {}, (3, 2), {0: [1.5, 2.5]}, "#1 #2 #3", "a b"),
        ("counts.mtx", {}, (4, 5), COUNTS, "", ""),
        ("dense.mtx", {}, (3, 2), {0: [1.5, 4.5]}, "", ""),
        ("sparse-with-umap.h5ad", {}, (4, 5), COUNTS, CELLS, GENES),
        ("sparse-with-umap.h5ad", {"array": "X"}, (4, 5), COUNTS, CELLS, GENES),
        ("sparse.h5ad", {}, (4, 5), COUNTS, CELLS, GENES),
        ("dense.h5ad", {}, (4, 5), COUNTS, CELLS, GENES),
        ("tenx.h5", {}, (4, 5), COUNTS, CELLS, GENES),
        ("packed.nc", {}, (4, 3), TEMPERATURES, "", ""),
        ("classic.nc", {}, (4, 3), TEMPERATURES, "", ""),
        ("fill-value.nc", DROP, (3, 3), [TEMPERATURES[row] for row in (0, 2, 3)], "", ""),
        ("sparse.svmlight", {}, (4, 4), {2: [3.5, 0.75, 0, 1.25]}, "", ""),
        (
            "record-number.csv",
            {},
            (4, 2),
            {0: [5.4, 139]},
            "00483920 00771204 00129983 00650012",
            "glucose sodium",
        ),
        ("counter-in-comment-header.txt", {}, (6, 3), {1: [1, 0.75, 0.5]}, "", "it a b"),
        ("counter-in-comment-header.txt", {"ignore_columns": ("it",)}, (6, 2), {1: [0.75, 0.5]}, "", "a b"),
        ("id-prefix.csv", {}, (4, 2), {0: [61, 24.5]}, "1 2 3 4", "age bmi"),
        (
            "two-header-rows.csv",
            {},
            (3, 4),
            {0: [0.5, 1.5, 2.5, 3.5]},
            "0 1 2",
            "left x left y right x right y",
        ),
        ("logger.txt", {"ignore_columns": ("1",)}, (4, 3), {0: [1, 17.9, 52.3]}, "", ""),
        (
            "sentinel.csv",
            {"missing": ("-999",), **DROP},
            (3, 2),
            {1: [4.9, 137]},
            "p1 p3 p5",
            "glucose sodium",
        ),
        ("booleans.csv", {}, (4, 4), {0: [61, 1, 0, 80.5]}, "p1 p2 p3 p4", "age smoker diabetic mass"),
        ("booleans.xlsx", {}, (4, 3), {0: [1, 80.5, 61]}, "p1 p2 p3 p4", "smoker mass age"),
        ("booleans-no-id.csv", {}, (4, 3), {0: [61, 1, 80.5]}, "", "age smoker mass"),
        ("r-write-table-subset.txt", {}, (4, 2), {0: [0.5, 2.5]}, "3 7 12 20", "a b"),
        ("plants.arff", {}, (3, 2), {0: [1.5, 20]}, "", "height mass"),
        ("series.soft", {}, (3, 2), {0: [10.5, 20.5]}, "p1_at p2_at p3_at", "S1 S2"),
        ("series.soft", {"transpose": True}, (2, 3), {0: [10.5, 30.5, 50.5]}, "S1 S2", "p1_at p2_at p3_at"),
        ("dash-units-row.csv", {}, (3, 2), {0: [61, 5.4]}, "p1 p2 p3", "age glucose"),
        ("table.parquet", {}, (3, 3), {0: [61, 2, 80.5]}, "p1 p2 p3", "age visits mass"),
        ("spill.xlsx", DROP, (3, 2), [[1.5, 2.5], [4.5, 1.5], [7.5, 0.5]], "", "a b"),
    ],
)
def test_values_and_names(name, settings, shape, rows, ids, columns):
    table = read_case(name, **settings)
    assert table.samples.shape == shape
    for index, row in rows.items() if isinstance(rows, dict) else enumerate(rows):
        assert table.samples[index].tolist() == row
    assert (" ".join(table.row_names or ()), " ".join(table.columns or ())) == (ids, columns)


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("epoch-after-id.csv", "--ignore-column timestamp"),
        ("date-number.csv", "--ignore-column visit_date"),
        ("excel-serial-date.csv", "nearly all of the data's energy (--ignore-column visit"),
        ("r-counter-x.csv", "('X') counts the rows (--ignore-column X"),
        ("logger.txt", "column 1 holds nearly all of the data's energy (--ignore-column 1"),
        ("sentinel.csv", "-999 on line 3, line 5"),
        ("hidden.xlsx", "hidden row 3 and hidden column 3"),
    ],
)
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_hints(name, words, dtype):
    table = read_case(name, dtype=dtype)
    (hint,) = table.hints
    assert words in hint and hint in table.description


@pytest.mark.parametrize(
    ("name", "settings", "message"),
    [
        ("fill-value.nc", {}, r"row 1, column 2 \(from 0\): missing value"),
        ("old.xls", {}, "old or password-protected Excel workbook"),
        ("uncalculated.xlsx", {}, "'ratio'.*open the workbook in a spreadsheet program and save it"),
        ("spill.xlsx", {}, "line 3, column 1.*missing value"),
        ("four-rows.csv", {"labels": str(CASES / "five-labels.txt")}, "4 samples.*5 labels"),
        ("five-bands.tif", {}, "5 bands"),
        ("signed-8.tif", {}, "signed pixels"),
        ("imagej-stack.tif", {}, "several frames"),
    ],
)
def test_refusals(name, settings, message):
    with pytest.raises(D4LError, match=message) as refusal:
        read_case(name, **settings)
    assert refusal.value.kind is ErrorKind.DATA


def test_labels_and_pixels():
    assert read_case("sparse.svmlight").labels.tolist() == ["1", "-1", "1", "-1"]
    assert read_image(CASES / "turned.tif").pixels[..., 0].tolist() == [[3, 0], [4, 1], [5, 2]]
    assert read_image(CASES / "white-is-zero-16.tif").pixels[0, [0, -1], 0].tolist() == [65535, 5535]


PIXEL = {"patch_size": 1}


# Release 0.1.0 gave these shapes, sums, names and labels.
@pytest.mark.parametrize(
    ("name", "settings", "shape", "total", "columns", "labels"),
    [
        ("hash-ids.xlsx", {}, (3, 2), 20.75, "a b", ""),
        ("hash-ids.csv", {}, (3, 3), 34.5, "a b c", ""),
        ("counts.mtx", {}, (7, 3), 74, "%%MatrixMarket matrix coordinate", ""),
        ("sparse-with-umap.h5ad", {}, (4, 2), 32, "", ""),
        ("dense.h5ad", {}, (4, 5), 28, "", ""),
        ("packed.nc", {}, (4, 3), 3300, "", ""),
        ("fill-value.nc", {}, (4, 3), -6888.5, "", ""),
        ("sparse.svmlight", {}, (4, 1), 0, "", ""),
        ("record-number.csv", {}, (4, 3), 2035702.6, "MRN glucose sodium", ""),
        ("counter-in-comment-header.txt", {}, (6, 3), 10.75, "", ""),
        ("id-prefix.csv", {}, (4, 3), 317.25, "idPatient age bmi", ""),
        ("two-header-rows.csv", {}, (3, 5), 75, "axis x y x y", ""),
        ("booleans.csv", {}, (4, 2), 496, "age mass", ""),
        ("booleans.xlsx", {}, (4, 2), 496.25, "mass age", ""),
        ("booleans-no-id.csv", {}, (4, 2), 496, "age mass", ""),
        ("uncalculated.xlsx", {}, (5, 3), 38.75, "a b ratio", ""),
        ("spill.xlsx", {}, (3, 2), 18, "a b", ""),
        ("dash-units-row.csv", DROP, (3, 2), 179.45, "age glucose", ""),
        ("four-rows.csv", {"labels": str(CASES / "five-labels.txt")}, (4, 2), 40, "a b", "b a b b"),
        ("white-is-zero-16.tif", PIXEL, (256, 1), 7680000, "", ""),
        ("five-bands.tif", PIXEL, (64, 3), 5453820, "", ""),
        ("signed-8.tif", PIXEL, (4, 1), 511, "", ""),
        ("imagej-stack.tif", PIXEL, (64, 1), 1967387, "", ""),
    ],
)
def test_the_first_rules_read_as_they_did(name, settings, shape, total, columns, labels):
    table = read_case(name, rules=1, **settings)
    assert (table.samples.shape, " ".join(table.columns or ())) == (shape, columns)
    assert table.samples.sum(dtype=float) == pytest.approx(total, rel=1e-9)
    assert " ".join(() if table.labels is None else table.labels) == labels


def test_the_first_rules_say_when_they_misread():
    assert "Matrix Market" in read_case("counts.mtx", rules=1).hints[0]
    with pytest.raises(D4LError, match="upgrade"):
        read_case("counts.mtx", rules=3)


@pytest.mark.parametrize(
    "name", ["booleans.csv", "booleans.xlsx", "record-number.csv", "id-prefix.csv", "two-header-rows.csv"]
)
def test_an_old_model_finds_its_columns(name):
    old = read_case(name, rules=1)
    assert read_case(name).columns != old.columns
    np.testing.assert_array_equal(read_case(name, columns=old.columns).samples, old.samples)


def test_a_time_stamp_beyond_float32_is_named_in_the_refusal():
    with pytest.raises(D4LError, match="if column 1 is a time stamp, leave it out with --ignore-column 1"):
        simulate(np.array_split(read_case("logger.txt").samples, 2))


def test_an_agents_trial_read_allows_for_a_job_that_transposes(tmp_path):
    (path := tmp_path / "genes.csv").write_text("gene,s1,s2,s3\nkind,x,y,x\ng1,1.5,2,3\ng2,4,5.5,6\n")
    with closing(StateDirectory(tmp_path / "state", None, stay=False)) as state:
        DiskSite(path, False, ReadOptions(labels="kind"), state, None).try_data()
        with pytest.raises(D4LError, match="is not a number"):
            DiskSite(path, False, ReadOptions(labels="sort"), state, None).try_data()
