"""From the sites' CSV files to results that join back to their rows."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.datasets import load_wine

from benchmarks.tables import r2
from d4l_net import load_model
from d4l_net.store.model_file import save_model
from tests.support import ROOT, cli

WINE = load_wine(as_frame=True).data.rename(index=lambda row: f"w{row:03}").rename_axis("id")
SITES = {"north": WINE[0::3], "east": WINE[1::3], "south": WINE[2::3]}
FILES = [f"{name}.csv" for name in SITES]


def write_sites(folder):
    for name, frame in SITES.items():
        (frame.iloc[:, ::-1] if name == "north" else frame).to_csv(folder / f"{name}.csv")


def read(path):
    return pd.read_csv(path, index_col=0)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """Real agents. The first has its columns in another order."""
    folder = tmp_path_factory.mktemp("sites")
    write_sites(folder)
    done = cli("d4l", "run", *FILES, "--standardize", "--atoms", 4, "--steps", 20, "--out", "run", cwd=folder)
    (folder / "run" / "printed").write_text(done.stdout + done.stderr)
    return folder / "run"


def test_each_site_has_its_name_its_r2_and_its_codes_by_id(run):
    summary, model = json.loads((run / "summary.json").read_text()), load_model(run)
    by_site = ", ".join(
        f"{name}: {agent['r2']:.3f}" for name, agent in zip(SITES, summary["agents"], strict=True)
    )
    assert f"R² {summary['r2']:.3f} ({by_site})" in (run / "printed").read_text()
    assert summary["warnings"] == [] and model.columns == tuple(WINE.columns)
    for agent, frame in enumerate(SITES.values()):
        codes = read(run / "agents" / str(agent) / "codes.csv")
        assert codes.index.equals(frame.index)
        assert_allclose(codes, np.load(run / "agents" / str(agent) / "codes.npy"), rtol=1e-6)
        assert_allclose(codes, model.encode(frame), atol=2e-3)
    atoms = read(run / "atoms.csv")
    assert_allclose(atoms[WINE.columns], model.components, rtol=1e-6)
    assert_allclose(atoms["share"], summary["atom_shares"], rtol=1e-5)


def test_encode_reconstruct_and_score_take_the_models_columns_from_any_table(run, command):
    model, new = load_model(run), WINE.copy()
    new.loc["w007", "ash"] = 9
    new.iloc[:, ::-1].assign(year=2020, taster="Ann").to_csv("new.csv")
    for name in ("encode", "reconstruct", "score"):
        printed = command(name, run, "new.csv", "--out", f"{name}.csv")
    codes, fit, errors = map(read, ("encode.csv", "reconstruct.csv", "score.csv"))
    assert all(result.index.equals(WINE.index) for result in (codes, fit, errors))
    means, scales = WINE.mean().to_numpy(), WINE.std(ddof=0).to_numpy()
    scaled, rebuilt = (new.to_numpy() - means) / scales, codes.to_numpy() @ model.components
    assert_allclose(fit[WINE.columns], rebuilt * scales + means, rtol=1e-4, atol=1e-5)
    assert_allclose(errors["squared_error"], np.square(scaled - rebuilt).sum(axis=1), rtol=1e-4)
    assert f"R² {r2(scaled, rebuilt):.4f}" in printed and "largest in 'w007'" in printed
    command("encode", run, "new.csv", "--out", "codes.npy")
    assert_allclose(np.load("codes.npy"), codes, rtol=1e-6)
    assert "add --overwrite" in command("score", run, "new.csv", "--out", "score.csv", fails=True)
    assert "also what this command reads" in command(
        "reconstruct", run, "new.csv", "--out", "new.csv", "--overwrite", fails=True
    )
    new.rename(columns={"hue": "Hue"}).to_csv("new.csv")
    assert "lacks the model's column 'hue'; rename 'Hue'" in command("score", run, "new.csv", fails=True)


def test_dropped_rows_are_listed_and_ids_stay_text(run, command):
    new = WINE[:4].set_axis(["=1+1", "b", "c, d", "e"]).rename_axis("id")
    new.loc["b", "ash"] = -999
    new.to_csv("new.csv")
    assert "--drop-incomplete" in command("score", run, "new.csv", "--missing", -999, fails=True)
    printed = command("encode", run, "new.csv", "--missing", -999, "--drop-incomplete", "--out", "codes.csv")
    assert "dropped 'b'" in printed and Path("codes.dropped.csv").read_text() == "id,row\nb,2\n"
    assert list(read("codes.csv").index) == ["'=1+1", "c, d", "e"]


def test_the_odd_file_is_refused_even_if_it_comes_first(command):
    write_sites(Path())
    SITES["north"].rename(columns={"ash": "cinders"}).to_csv("north.csv")
    refusal = command("run", *FILES, "--out", "run", fails=True).splitlines()[-1]
    assert (
        refusal.startswith("Error: north")
        and "lacks column 'ash' and has the extra column 'cinders'" in refusal
    )


def test_a_model_that_learned_with_gaps_keeps_every_row_and_fills_them(command):
    blank = np.random.default_rng(0).random(WINE.shape) < 0.1
    WINE.mask(blank, -999).to_csv("gaps.csv")
    job = ("--standardize", "--fit-incomplete", "--missing", -999, "--steps", 30, "--simulate")
    command("run", "gaps.csv", *job, "--out", "run")
    assert json.loads(Path("run/summary.json").read_text())["samples"] == len(WINE)
    WINE.mask(blank).to_csv("blank.csv")
    command("reconstruct", "run", "blank.csv", "--out", "filled.csv")
    missed, by_means = (
        ((guess - WINE) / WINE.std()).to_numpy()[blank] for guess in (read("filled.csv"), WINE.mean())
    )
    assert np.linalg.norm(missed) < 0.8 * np.linalg.norm(by_means)


def test_a_models_own_columns_win_over_the_readers_guesses(command):
    """Here the column `id` is data, though the reader would take it for the samples' names."""
    frame = pd.DataFrame(np.random.default_rng(0).normal(3, 2, (20, 3)), columns=["id", "b", "c"])
    frame.to_csv("learn.csv", index=False)
    command("run", "learn.csv", "--id-column", "none", "--steps", 5, "--simulate", "--out", "run")
    new = frame[:6].assign(id=range(1, 7))
    new.to_csv("new.csv", index=False)
    command("encode", "run", "new.csv", "--out", "codes.npy")
    assert_allclose(np.load("codes.npy"), load_model("run").encode(new), atol=5e-3)


def test_a_released_model_without_names_reads_a_table_as_that_release_did(command):
    """Then, a column of TRUE and FALSE was text, and was set aside."""
    model = replace(load_model(ROOT / "tests" / "fixtures" / "run-v1"), columns=())
    save_model(Path("model.npz"), model)
    samples = np.random.default_rng(0).standard_normal((6, model.parameters.features))
    pd.DataFrame(samples).add_prefix("c").assign(checked=["TRUE", "FALSE"] * 3).to_csv("new.csv", index=False)
    command("encode", "model.npz", "new.csv", "--out", "codes.npy")
    assert_allclose(np.load("codes.npy"), model.encode(samples), atol=5e-3)
