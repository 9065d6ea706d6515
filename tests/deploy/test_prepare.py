"""What the Compose file's first service refuses. The tests of the whole file show what it makes ready."""

import json
import os
import shutil
from dataclasses import fields

import numpy as np
import pytest
import yaml
from scipy import sparse

from d4l_net.apps.compose.places import Mounts, Variables
from d4l_net.apps.compose.preparation import prepare
from d4l_net.cli import agent, coordinator
from d4l_net.cli.job_options import JobRequest
from d4l_net.cli.prepare import load_job
from d4l_net.cli.prepare import prepare as prepare_command
from d4l_net.cli.result import result
from d4l_net.data.policy_file import load_policy
from d4l_net.data.reader import ReadOptions
from d4l_net.errors import D4LError
from tests.support import ROOT, planted

ME = f"{os.geteuid()}:{os.getegid()}"
# Replicas share one definition and one network, and serve one job. deploy/hub-or-site.yml takes these too.
NOT_FOR_REPLICAS = {"D4L_DATA", "D4L_ID", "D4L_NAME", "D4L_ADVERTISE", "D4L_PROXY", "D4L_KEYS", "D4L_STAY"}


@pytest.fixture
def mounts(tmp_path):
    made = Mounts(*(tmp_path / place.name for place in fields(Mounts)))
    for place in (*vars(made).values(), made.out / "agents"):
        place.mkdir()
    for site in range(2):
        np.save(made.shards / f"{site}.npy", planted(20, seed=site)[0])
    return made


def up(mounts, shards="./mine", run_as=ME, job=None, policy=None, **flags):
    request = JobRequest(job, {"agents": 2} | flags)
    return prepare(
        lambda: load_job(request), ReadOptions(), Variables("./out", shards, run_as, policy), mounts
    )


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"agents": 4}, "holds 2 shards, and AGENTS is 4; set AGENTS=2"),
        ({"method": "linearised"}, "did you mean 'linearized'"),
        ({"method": "prox-pda", "agents": 4}, "undirected"),
        ({"problem": "supervised"}, "0.npy: supervised needs a label"),
        ({"run_as": "me"}, "RUN_AS 'me' is not two numbers"),
        ({"job": ROOT / "absent.toml"}, "JOB .*absent.toml: no such file"),
    ],
)
def test_bad_settings_are_refused_and_do_not_spoil_the_folder(mounts, settings, words):
    with pytest.raises(D4LError, match=words):
        up(mounts, **settings)
    assert up(mounts).startswith("starting fast with 2 agents")


def test_shards_that_no_job_could_use_are_refused(mounts):
    np.save(mounts.shards / "1.npy", np.ones((20, 5)))
    with pytest.raises(D4LError, match=r"1\.npy: its samples have 5 features, but those of 0\.npy have 16"):
        up(mounts)
    for path in mounts.shards.iterdir():
        path.unlink()
    with pytest.raises(D4LError, match="holds no data files"):
        up(mounts)


def test_sparse_shards_are_checked_too(mounts):
    for path in sorted(mounts.shards.iterdir()):
        sparse.save_npz(path.with_suffix(".npz"), sparse.csr_array(np.load(path).clip(0.3) - 0.3))
        path.unlink()
    assert up(mounts).startswith("starting")


def test_a_folder_of_other_files_is_left_as_it_is(mounts):
    (mounts.out / "thesis.tex").touch()
    mode = mounts.out.stat().st_mode
    with pytest.raises(D4LError, match="holds other files"):
        up(mounts)
    assert mounts.out.stat().st_mode == mode


def test_an_unfinished_job_resumes_only_with_its_own_inputs(mounts):
    up(mounts, atoms=4)
    (mounts.out / "checkpoint.npz").touch()
    assert up(mounts, atoms=4, min_agents=2).startswith("resuming")
    with pytest.raises(D4LError, match="its --atoms was 4"):
        up(mounts)
    with pytest.raises(D4LError, match="its AGENTS was 2"):
        up(mounts, shards=None, agents=3, atoms=4)
    np.save(mounts.shards / "1.npy", planted(20, seed=5)[0])
    with pytest.raises(D4LError, match="its SHARDS differed"):
        up(mounts, atoms=4)


def test_the_stored_inputs_carry_a_version(mounts):
    (mounts.out / "checkpoint.npz").touch()
    stored = shutil.copy(ROOT / "tests/fixtures/compose-v1.json", mounts.out / "compose.json")
    record = json.loads(stored.read_text())
    record["inputs"]["RUN_AS"] = ME
    for version, words in ((1, "its AGENTS was 12"), (3, "newer release"), (2, "damaged")):
        stored.write_text(json.dumps(record | {"version": version}))
        with pytest.raises(D4LError, match=words):
            up(mounts)


def test_the_demo_data_is_cut_anew_for_other_agents(mounts):
    totals = set()
    for agents in (5, 3):
        up(mounts, shards=None, agents=agents)
        shards = [np.load(path) for path in mounts.demo.glob("*.npy")]
        assert len(shards) == agents
        totals.add(sum(map(len, shards)))
    assert len(totals) == 1


@pytest.mark.parametrize("center", [False, True])
def test_a_version_1_record_still_tells_its_job_from_another(mounts, center):
    old = ROOT / "tests/fixtures/half-compose-v1"
    shutil.rmtree(mounts.shards)
    shutil.copytree(old / "mine", mounts.shards)
    (mounts.out / "checkpoint.npz").touch()
    record = json.loads((old / "out/compose.json").read_text())
    record["inputs"] |= {"RUN_AS": ME} | ({"--center": True, "SHARDS": [1, 2]} if center else {})

    def resume(**flags):
        (mounts.out / "compose.json").write_text(json.dumps(record))
        return up(mounts, job=old / "job.toml", center=center, **flags)

    assert resume().startswith("resuming")
    with pytest.raises(D4LError, match="its --steps was 300"):
        resume(steps=61)
    if not center:
        shutil.copy(mounts.shards / "site-0.csv", mounts.shards / "site-1.csv")
        with pytest.raises(D4LError, match="its SHARDS differed"):
            resume()


def test_only_a_job_that_has_its_report_dismisses_the_daemons(mounts):
    up(mounts)
    for name in ("model.npz", "summary.json", "report.html"):
        (mounts.out / name).touch()
    assert "already done" in up(mounts) and mounts.done_mark.exists()
    (mounts.out / "report.html").unlink()  # as if the coordinator was killed just before it
    assert up(mounts).startswith("resuming") and not mounts.done_mark.exists()


def test_the_agents_get_a_policy_that_allows_the_job(mounts):
    policy = mounts.project / "policy.toml"
    for text, words in (("min-agents = 3", "it asks for 3"), ("min-samples = 21", "too small")):
        policy.write_text(text)
        with pytest.raises(D4LError, match=words):
            up(mounts, policy=policy)
    policy.write_text("min-samples = 20")
    for path in (policy, None):
        up(mounts, policy=path)
        assert load_policy(mounts.token / "policy.toml") == load_policy(path)


@pytest.mark.parametrize(
    ("service", "command"),
    [
        ("prepare", prepare_command),
        ("coordinator", coordinator.start),
        ("agent", agent.start),
        ("result", result),
    ],
)
def test_every_option_is_passed_on(service, command):
    passed = yaml.safe_load((ROOT / "docker-compose.yml").read_text())["services"][service]
    flags = [option for option in command.params if not set(option.opts) & set(passed["command"])]
    assert {option.envvar for option in flags if option.envvar} - set(
        passed["environment"]
    ) <= NOT_FOR_REPLICAS
