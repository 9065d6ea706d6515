"""The benchmark command, on small stand-ins for the paper's data."""

from dataclasses import replace

import numpy as np
import pytest
from click.testing import CliRunner
from PIL import Image

from benchmarks.paper import __main__ as command
from benchmarks.paper import biclustering, denoising, runs
from benchmarks.paper.bench import Bench
from benchmarks.paper.data import Folder
from benchmarks.paper.sizes import AGENTS, QUICK
from tests.support import planted, simulate


@pytest.fixture
def folder(tmp_path):
    made = tmp_path / "data"
    made.mkdir()
    np.save(made / "cbcl_faces.npy", np.abs(planted(samples=200)[0]))
    return made


def table(text):
    return [
        [cell.strip() for cell in line.split("|")[1:-1]] for line in text.splitlines() if line[:1] == "|"
    ][2:]


def test_the_command_prints_draws_and_computes_nothing_twice(folder, tmp_path, monkeypatch):
    monkeypatch.setattr(command, "QUICK", replace(QUICK, faces_nnsc={"n4": (10, 10)}, fast_steps=3))
    words = [str(folder), "--out", str(tmp_path / "out"), "--quick", "--only", "nnsc"]
    first = CliRunner().invoke(command.main, words, catch_exceptions=False)
    assert [(row[1], row[-1]) for row in table(first.stdout)[:2]] == [("plain", "169.8"), ("atc", "171.9")]
    assert table((tmp_path / "out" / "nnsc.md").read_text("utf-8")) == table(first.stdout)
    assert np.asarray(Image.open(tmp_path / "out" / "nnsc-faces.png")).std() > 0

    monkeypatch.setattr(runs, "simulate", lambda *_: pytest.fail("a finished run was repeated"))
    monkeypatch.setattr("benchmarks.paper.factorisation.draw_panels", lambda *_: None)
    assert CliRunner().invoke(command.main, words, catch_exceptions=False).stdout == first.stdout
    np.save(folder / "cbcl_faces.npy", np.abs(planted(samples=200, seed=1)[0]))
    with pytest.raises(pytest.fail.Exception):
        CliRunner().invoke(command.main, words, catch_exceptions=False)


@pytest.mark.parametrize(("content", "cause"), [(None, "not found"), (b"junk", "not what was expected")])
def test_a_missing_or_damaged_file_is_named(folder, tmp_path, content, cause):
    if content:
        (folder / "lung.npz").write_bytes(content)
    done = CliRunner().invoke(command.main, [str(folder), "--out", str(tmp_path / "out"), "--only", "lung"])
    assert done.exit_code == 1 and f"lung.npz: {cause}" in done.stderr


def test_a_point_of_a_curve_equals_the_summary_of_a_job_that_ends_there():
    samples, options = planted(samples=120)[0], {"atoms": 8, "dtype": "float64", "init": "samples"}
    outcome = runs.simulate(runs.Data("planted", samples), runs.paper_job("plain", 14, **options), "ring")
    summary = simulate(
        np.array_split(samples, 4), topology="ring", method="plain", steps=5, **options
    ).journal.summary
    for name in ("objective", "consensus_error", "stationarity"):
        assert outcome.after(10)[name] == pytest.approx(summary[name], rel=1e-9)


def test_the_agents_own_codes_denoise_an_image():
    scene = denoising.Scene(np.tile(0.5 + 0.3 * np.sign(np.sin(np.arange(40) / 2)), (30, 1)))
    curve = runs.simulate(
        scene.patches, runs.paper_job("linearized", 100, **denoising.PROBLEM), "complete"
    ).curve
    assert curve[-1]["psnr"] > denoising.psnr(scene.clean, scene.noisy, 1.0) + 3


def test_planted_patient_groups_are_found(folder, tmp_path, monkeypatch):
    random, classes = np.random.default_rng(0), np.repeat(np.arange(3), 4)
    expression = random.standard_normal((3, 80))[classes] + 0.05 * random.standard_normal((12, 80))
    np.savez(folder / "lung.npz", X=expression, labels=classes.astype(str))
    monkeypatch.setitem(AGENTS, "n1", 4)
    monkeypatch.setattr(biclustering, "draw_panels", lambda *_: None)
    [section] = biclustering.lung(Bench(Folder(folder), tmp_path, replace(QUICK, lung={"n1": (4, 4)})))
    assert {row[1]: row[5] for row in section.rows}["fast"] == "1.0000"
