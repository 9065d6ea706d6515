"""A site's ledger and its policy, on disk and with real processes."""

import json
import shutil

import numpy as np
import pytest

from benchmarks.privacy import CAMERA, unit
from d4l_net.data.policy_file import load_policy
from d4l_net.data.reader import ReadOptions
from d4l_net.errors import D4LError
from d4l_net.job import Job
from d4l_net.privacy.accounting import cost_of
from d4l_net.privacy.vault import Vault
from d4l_net.protocol.messages import Share, Welcome
from d4l_net.protocol.policy import Policy
from d4l_net.runtime.site import DiskSite
from d4l_net.runtime.state_directory import StateDirectory
from d4l_net.runtime.vault import DiskVault
from d4l_net.store.ledger import LEDGER
from tests.privacy.listening import PRIVATE, sent, tapped
from tests.protocol.faults import parts
from tests.support import ROOT, cli, planted

SHARDS = np.array_split(unit(planted(3000)[0]), 3)


def never():
    raise AssertionError("these sums were computed before")


def test_a_crash_before_the_charge_keeps_the_sums_and_charges_them_once(tmp_path, monkeypatch):
    with monkeypatch.context() as broken, pytest.raises(ZeroDivisionError):
        broken.setattr(type(LEDGER), "write_json", lambda *_, **__: 1 / 0)
        DiskVault(tmp_path, tmp_path, "a").release(0, 0.25, lambda: np.arange(3.0))
    for _ in range(2):
        assert DiskVault(tmp_path, tmp_path, "a").release(0, 0.25, never).tolist() == [0, 1, 2]
    assert DiskVault(tmp_path, tmp_path, "b").spent_elsewhere == 0.25


def test_lost_sums_or_a_damaged_ledger_stop_the_site(tmp_path):
    DiskVault(tmp_path, tmp_path, "a").release(0, 0.25, lambda: np.arange(3.0))
    shutil.rmtree(tmp_path / "releases")
    with pytest.raises(D4LError, match="would spend privacy twice"):
        DiskVault(tmp_path, tmp_path, "a").release(0, 0.25, never)
    for damage in ("", '{"version": 1, "jobs": {"a": {"0": -1}}}', '{"version": 1, "jobs": {"a": {"x": 1}}}'):
        (tmp_path / "ledger.json").write_text(damage)
        with pytest.raises(D4LError, match="restore it from a backup"):
            DiskVault(tmp_path, tmp_path, "a")


def test_version_1_of_the_ledger_and_the_sums_opens():
    folder = ROOT / "tests" / "fixtures" / "ledger-v1"
    vault = DiskVault(folder, folder, "0123456789abcdef")
    assert (vault.charges, vault.spent_elsewhere) == ({0: 0.125}, 0.5)
    assert vault.release(0, 0.125, never).tolist() == [1.5, -2.0]


@pytest.mark.parametrize(
    ("policy", "options", "key"),
    [
        (Policy(require_masks=True), PRIVATE, "require-masks"),
        (Policy(max_epsilon=9.0), {"masks": True}, "max-epsilon"),
        (Policy(max_epsilon=3.9), PRIVATE, "max-epsilon"),
        # The job's large δ makes its ε look small, but the site converts at its own.
        (Policy(max_epsilon=4.0), PRIVATE | {"epsilon": 3.0, "delta": 0.01}, "max-epsilon"),
        (Policy(max_epsilon=4.0, delta=1e-9), PRIVATE, "max-epsilon"),
    ],
)
def test_a_refusal_comes_before_any_site_has_spent(policy, options, key):
    job = tapped(parts(3), **options)
    job.sites[2].policy = policy
    with pytest.raises(D4LError, match=f"against '{key}'"):
        job.finish()
    assert not sent(job, Share) and not any(site.vault.charges for site in job.sites.values())


def test_a_job_may_use_up_exactly_what_is_left():
    policy, vault = Policy(max_epsilon=4.0), Vault(bytes)
    policy.check_budget(Job(**PRIVATE), 100, vault)
    vault.charges = dict.fromkeys(range(15), cost_of(4.0, 1e-5) / 20)  # the same job, resumed
    policy.check_budget(Job(**PRIVATE), 100, vault)
    vault.spent_elsewhere = 1e-4
    with pytest.raises(D4LError, match="max-epsilon"):
        policy.check_budget(Job(**PRIVATE), 100, vault)


@pytest.mark.parametrize("line", ["max-epsilon = -1", "max-epsilon = nan", "delta = 0", "require-masks = 1"])
def test_an_unfit_privacy_key_is_an_error(tmp_path, line):
    (tmp_path / "policy.toml").write_text(line)
    with pytest.raises(D4LError, match="is unfit"):
        load_policy(tmp_path / "policy.toml")


def test_a_site_counts_across_a_crash_and_jobs_and_refuses_the_one_too_many(cluster):
    """Two jobs at ε = 2 come to 2.95, and three to 3.72."""
    (policy := cluster.directory / "policy.toml").write_text("max-epsilon = 3\nrequire-masks = true")
    flags = ("--agents", 3, "--atoms", 2, "--masks", "--epsilon", 2, "--sample-norm", 1)
    first = cluster.coordinator(*flags, "--steps", 40, "--round-interval", 0.05)
    token = (cluster.out / "coordinator.key").read_bytes()
    sites = cluster.agents(SHARDS, "--stay", "--policy", policy)
    cluster.status_when(lambda status: status["step"] >= 3)
    cluster.control("pause")
    stored = {path: path.read_bytes() for path in cluster.state(1).rglob("step-*.npz")}
    sites[1].kill()
    sites[1] = cluster.agent(1, None, "--stay", "--policy", policy)
    cluster.status_when(lambda status: status["epoch"] > 1)
    assert len(stored) >= 4 and all(path.read_bytes() == sums for path, sums in stored.items())
    cluster.control("resume")
    first.ends()
    assert cluster.summary["privacy"] == {"epsilon": 2.0, "delta": 1e-5}

    def next_job(name):
        cluster.out = cluster.directory / name
        cluster.out.mkdir()
        (cluster.out / "coordinator.key").write_bytes(token)
        return cluster.coordinator(*flags, "--steps", 2)

    next_job("second").ends()
    assert "from 2.9" in next_job("third").says("its total ε would go .* against 'max-epsilon'")[0]
    jobs = json.loads((cluster.state(1) / "ledger.json").read_text())["jobs"]
    assert [sum(charges.values()) for charges in jobs.values()] == pytest.approx([cost_of(2.0, 1e-5)] * 2)
    assert not list(cluster.state(1).rglob("step-*.npz"))


def test_a_private_run_from_the_command_line_has_a_report_and_says_what_it_spent(tmp_path):
    np.save(data := tmp_path / "data.npy", np.vstack(SHARDS) * 5)
    flags = ("--agents", 3, "--atoms", 2, "--masks", "--epsilon", 8, "--sample-norm", 1)
    done = cli("d4l", "run", data, *flags, "--out", tmp_path / "run")
    assert "privacy spent: ε 8, δ 1e-05" in done.stdout
    assert "agent 2 has prepared samples of norm 5 or so" in done.stderr
    cli("d4l", "report", tmp_path / "run")
    assert "None" not in (tmp_path / "run" / "report.html").read_text().partition("base64")[0]
    assert len(list((tmp_path / "run").rglob("ledger.json"))) == 3


def test_a_command_that_reads_its_weights_from_the_data_refuses_epsilon(tmp_path):
    (job := tmp_path / "job.toml").write_text("epsilon = 4\nsample-norm = 1")
    done = cli("d4l", "denoise", CAMERA, "--job", job, "--out", tmp_path / "clean.png", status=None)
    assert "cannot keep what 'epsilon' promises" in done.stderr


def test_two_agents_cannot_spend_from_one_ledger_at_once(tmp_path):
    np.save(data := tmp_path / "data.npy", SHARDS[0])
    states = [StateDirectory(tmp_path / "state", tmp_path / hub / "lease.json", stay=True) for hub in "ab"]
    first, second = (DiskSite(data, False, ReadOptions(), state, None) for state in states)
    first.load(Welcome(0, "a" * 16, Job(**PRIVATE), 1.0))
    with pytest.raises(D4LError, match="in use by another process"):
        second.load(Welcome(0, "b" * 16, Job(**PRIVATE), 1.0))
    for state in states:
        state.close()
