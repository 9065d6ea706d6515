"""Labels and a degradation on the command line, over real sockets, and `d4l predict`."""

import numpy as np
import pytest
from click.testing import CliRunner

from d4l_net import load_model
from d4l_net.cli.main import d4l
from d4l_net.errors import D4LError
from tests.problems.test_learning import BLUR, error, mixture, with_outliers
from tests.support import cli, simulate


def invoke(*words):
    return CliRunner().invoke(d4l, list(map(str, words)))


def write_table(path, seed, labelled=True):
    """Two clouds, sorted by class, so that each of two agents holds one class only."""
    kinds = np.repeat(["oak", "elm"], 30)
    noise = np.random.default_rng(seed).standard_normal((60, 3))
    samples = noise + np.where(kinds == "oak", 2, -2)[:, None] * [1, -1, 0.5]
    rows = [
        ["a", "b", "c", "kind"],
        *([*map(str, row), kind] for row, kind in zip(samples, kinds, strict=True)),
    ]
    path.write_text("".join(",".join(row if labelled else row[:3]) + "\n" for row in rows))
    return kinds


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    folder = tmp_path_factory.mktemp("supervised")
    write_table(folder / "train.csv", 0)
    job = ("--problem", "supervised", "--labels", "kind", "--agents", 2, "--steps", 20)
    cli("d4l", "run", folder / "train.csv", "--out", folder / "run", *job)
    return folder / "run"


def test_predict_names_the_classes_of_new_samples(trained, tmp_path):
    kinds = write_table(tmp_path / "new.csv", 1, labelled=False)
    write_table(tmp_path / "known.csv", 1)
    out = tmp_path / "labels.npy"
    assert invoke("predict", trained, tmp_path / "new.csv", "--out", out).exit_code == 0
    share = np.mean(np.load(out) == kinds)
    assert share > 0.95
    again = ("predict", trained, tmp_path / "known.csv", "--labels", "kind", "--out", out)
    assert "add --overwrite" in invoke(*again).output
    assert f"60 labels, {share:.1%} as in --labels" in invoke(*again, "--overwrite").output


def test_predict_refuses_labels_that_the_model_never_saw(trained, tmp_path):
    write_table(tmp_path / "new.csv", 1)
    (tmp_path / "new.csv").write_text((tmp_path / "new.csv").read_text().replace("oak", "Oak"))
    result = invoke("predict", trained, tmp_path / "new.csv", "--labels", "kind", "--out", tmp_path / "y.npy")
    assert result.exit_code == 1 and "'Oak'" in result.output and "'elm'" in result.output
    assert not (tmp_path / "y.npy").exists()


def test_low_rank_sparse_with_h_and_huber_over_sockets(tmp_path):
    samples, _, _ = mixture(BLUR)
    data, out = tmp_path / "data.npy", tmp_path / "run"
    np.save(data, with_outliers(samples))
    np.savetxt(tmp_path / "h.csv", BLUR, delimiter=",")
    job = ("--problem", "low-rank-sparse", "--rank", 1, "--atoms", 6, "--huber", 0.1, "--steps", 40)
    cli("d4l", "run", data, "--out", out, "--agents", 2, "--degradation", tmp_path / "h.csv", *job)
    model = load_model(out)
    np.testing.assert_array_equal(model.parameters.degradation, BLUR)
    codes = np.vstack([np.load(out / "agents" / agent / "codes.npy") for agent in "01"])
    assert error(model.decode(codes), samples) < 0.15
    refused = invoke("predict", out, data, "--out", tmp_path / "labels.npy")
    assert refused.exit_code == 1 and "no classifier" in refused.output


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"problem": "supervised"}, "--labels"),
        ({"problem": "supervised", "labels": [np.array(list("abcabc"))]}, "two classes"),
        ({"problem": "supervised", "labels": [np.array(list("aaaaaa"))]}, "two classes"),
        ({"problem": "low-rank-sparse", "degradation": np.ones((6, 3))}, "give 3 x 3"),
        ({"degradation": np.eye(3)}, "add --problem low-rank-sparse"),
    ],
)
def test_unfit_labels_and_degradations_are_refused(options, message):
    with pytest.raises(D4LError, match=message):
        simulate([np.random.default_rng(0).standard_normal((6, 3))], **options)
