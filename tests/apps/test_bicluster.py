import csv
from pathlib import Path

import numpy as np
import pytest
from sklearn.cluster import KMeans

from d4l_net.apps.bicluster.grouping import cluster_rows, group_columns, jaccard
from d4l_net.data.pictures.images import read_image
from d4l_net.errors import D4LError

PAPER = ("--atoms", 3, "--l1", 0.1, "--l2", 0.1, "--atom-l1", 0.1, "--atom-l2", 0.1, "--no-center")


def blocks(offset=0.0):
    """A matrix with three raised blocks, and the groups of its rows and columns."""
    rows, columns = np.arange(30) % 3, np.arange(90) // 30
    noise = np.random.default_rng(0).normal(offset, 0.5, (30, 90))
    return 2 * (rows[:, None] == columns) + noise, rows, columns


def test_jaccard_follows_the_papers_formula():
    truth = np.array(list("aaaabbbcc"))
    assert jaccard(truth, np.array([7, 7, 7, 7, 2, 2, 2, 0, 0])) == 1
    assert jaccard(truth, np.array([0, 0, 0, 1, 1, 1, 1, 2, 2])) == (3 + 3 + 2) / (4 + 4 + 2)
    assert jaccard(truth, np.zeros(9)) == 4 / (9 + 3 + 2)
    with pytest.raises(D4LError, match="shapes"):
        jaccard(truth, np.zeros(8))


def test_k_means_finds_the_partition_that_scikit_learn_does():
    random = np.random.default_rng(0)
    points = random.normal(0, 2, (5, 3))[random.integers(5, size=120)] + random.normal(0, 0.8, (120, 3))
    labels = cluster_rows(points, 5, seed=0)
    reference = KMeans(5, n_init=50, tol=0, random_state=0).fit_predict(points)
    assert jaccard(reference, labels) == jaccard(labels, reference) == 1
    assert list(dict.fromkeys(labels)) == [0, 1, 2, 3, 4]


def test_repeated_points():
    points = np.array([[0.0]] * 200 + [[1.0], [5.0]])
    for clusters in (3, 4):
        assert cluster_rows(points, clusters, seed=0).tolist() == [0] * 200 + [1, 2]
    with pytest.raises(D4LError, match="--clusters"):
        cluster_rows(points[:2], 3, seed=0)


def test_a_column_joins_the_rows_where_it_is_highest():
    labels, _ = group_columns(np.array([[1.0, 1, -1]]), np.array([[2.0], [0], [-1]]), np.array([0, 0, 1]))
    assert labels.tolist() == [0, -1, 1]


@pytest.mark.parametrize(("offset", "flags"), [(0, ()), (100, ("--transpose",))])
def test_planted_blocks_are_found(command, offset, flags):
    matrix, rows, columns = blocks(offset)
    np.save("data.npy", matrix.T if flags else matrix)
    command("bicluster", "data.npy", "--clusters", 3, "--out", "out", "--simulate", *flags)
    np.testing.assert_array_equal(np.load("out/row_labels.npy"), rows)
    np.testing.assert_array_equal(np.load("out/column_labels.npy"), columns)
    assert [len(np.load(f"out/agents/{agent}/codes.npy")) for agent in range(4)] == [23, 23, 22, 22]
    assert read_image(Path("out/heatmap.png")).pixels.std() > 20
    assert "never overwritten" in command(
        "bicluster", "data.npy", "--clusters", 2, "--out", "out", fails=True
    )
    np.testing.assert_array_equal(np.load("out/row_labels.npy"), rows)


def test_names_stay_text(command):
    Path("data.csv").write_text("id,$\\nope$,肺\n=1+1,5,0\n@b,5.1,0\nc,0,4\nd,0,4.2\n", encoding="utf-8")
    command("bicluster", "data.csv", "--clusters", 2, "--out", "out", "--simulate")
    rows, columns = (
        list(csv.reader(Path(f"out/{name}.csv").read_text("utf-8").splitlines()))
        for name in ("rows", "columns")
    )
    assert rows[1:] == [["0", "'=1+1", "0"], ["1", "'@b", "0"], ["2", "c", "1"], ["3", "d", "1"]]
    assert columns == [["index", "name", "group"], ["0", "$\\nope$", "0"], ["1", "肺", "1"]]


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--clusters 31", "30 rows"),
        ("--clusters 0", "--clusters"),
        ("--clusters 3 --agents 91", "90 columns"),
        ("--clusters 3 --l1 1000", "every code is zero"),
    ],
)
def test_refusals(command, flags, words):
    np.save("data.npy", blocks()[0])
    assert words in command("bicluster", "data.npy", "--out", "out", "--simulate", *flags.split(), fails=True)
    assert not Path("out/row_labels.npy").exists()


@pytest.mark.parametrize("flags", [PAPER, ()], ids=["paper", "defaults"])
def test_lung(command, real_data, flags):
    data = real_data / "lung.npz"
    printed = command(
        "bicluster", data, "--clusters", 4, "--labels", "labels", "--out", "out", "--simulate", *flags
    )
    score = jaccard(np.load(data)["labels"], np.load("out/row_labels.npy"))
    assert score >= 0.8983
    assert f"{score:.4f}" in printed
