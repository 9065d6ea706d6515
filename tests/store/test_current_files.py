"""The versions that release 0.2.0 writes. When a format moves on, these must still open."""

import shutil

import numpy as np
import pytest

from d4l_net import load_model
from d4l_net.store.compose_record import read_record
from tests.support import ROOT

FIXTURES = ROOT / "tests/fixtures"


def test_version_2_of_a_model_keeps_its_scales_and_codes_a_sample_with_a_gap():
    model = load_model(FIXTURES / "model-v2.npz")
    assert model.columns == ("a", "b", "c", "d")
    assert model.scales == pytest.approx([0.471, 7.945, 116.258, 0.521], abs=1e-3)
    assert model.encode(np.array([[5, np.nan, 60, 4]]))[0] == pytest.approx([0, -0.828, -1.222], abs=2e-3)


def test_version_2_of_the_checkpoints_resumes_with_its_names_and_scales(cluster):
    shutil.copytree(FIXTURES / "half-fast-v2", cluster.directory, dirs_exist_ok=True)
    cluster.coordinator("--job", cluster.directory / "job.toml")
    for agent in range(2):
        cluster.agent(agent, None, "--data", cluster.directory / f"site-{agent}.csv").says(
            r"resuming from step \d"
        )
    cluster.control("resume")
    for daemon in cluster.daemons:
        daemon.ends()
    assert [agent["name"] for agent in cluster.summary["agents"]] == ["north", "south"]
    assert (cluster.summary["steps"], cluster.summary["epochs"]) == (60, 2)
    assert load_model(cluster.out).scales == pytest.approx(load_model(FIXTURES / "model-v2.npz").scales)


def test_version_2_of_composes_record(tmp_path):
    shutil.copy(FIXTURES / "compose-v2.json", tmp_path / "compose.json")
    record = read_record(tmp_path, "")
    assert (record.run_as, record.settings) == ("10001:10001", {"AGENTS": 12, "METHOD": "linearized"})
