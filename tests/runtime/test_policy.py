"""A site's policy: its file, each of its keys, and what the hub hears of a refusal."""

import pytest

from d4l_net import D4LError
from d4l_net.data.policy_file import load_policy
from d4l_net.protocol.policy import Policy
from tests.protocol.faults import faulty, parts
from tests.runtime.hubs import (
    ENDLESS,
    after_more_steps,
    finish,
    fitted,
    hub,
    invite,
    job,
    record,
    site,
    state,
    trouble_when,
)
from tests.support import until

STRICT = 'min-samples = 50\nmin-agents = 2\nproblems = ["elastic-net"]\n'
FORBIDDEN = {
    "allow-init-samples": ("--init", "samples"),
    "problems": ("--problem", "nnsc"),
    "min-agents": ("--agents", 1),
    "min-samples": ("--transpose",),  # which leaves 16
}


def test_each_forbidden_setting_is_refused_and_the_next_job_is_served(cluster):
    """The hub mends its command and keeps its --out, so all these jobs have one id."""
    invite(cluster, "north", "east")
    (policy := cluster.directory / "policy.toml").write_text("allow-init-samples = true\n")
    job(cluster, "job", "--agents", 2).kill()
    site(cluster, "north", "--stay", "--policy", policy).says("waiting for the coordinator")
    policy.write_text(STRICT)  # while it waits
    for count, (key, flags) in enumerate(FORBIDDEN.items(), 1):
        running = job(cluster, "job", "--agents", 2, *flags)
        assert f"against '{key}'" in trouble_when(cluster, "policy refuses")["waiting_for"]
        until(lambda count=count: len(record(state(cluster, "north"), "refused")) == count)
        running.kill()
    assert record(state(cluster, "north"), "sent") == []
    assert not list(state(cluster, "north").glob("jobs/*/job-id"))
    assert len(record(cluster.directory / "keys", "declined")) == len(FORBIDDEN)

    policy.write_text("min-sample = 50\n")
    running = job(cluster, "job", "--agents", 2, *ENDLESS)
    trouble_when(cluster, "policy file cannot be read")
    east = site(cluster, "east")
    cluster.status_when(lambda status: "`evict` starts the job without it" in status["waiting_for"])
    until(lambda: cluster.daemons[1].log.rpartition("staying:")[2].count("waiting for the coordinator"))
    policy.write_text(STRICT)
    after_more_steps(cluster)
    assert fitted(finish(cluster, running)) == {"north", "east"}
    east.ends()


def test_a_member_that_refuses_to_go_on_is_not_waited_for(cluster):
    invite(cluster, "north", "east", "../west")
    (policy := cluster.directory / "policy.toml").write_text("min-agents = 3\n")
    running = job(cluster, "job", "--agents", 3, "--min-agents", 1, *ENDLESS)
    north = site(cluster, "north", "--policy", policy)
    site(cluster, "east"), site(cluster, "../west")
    after_more_steps(cluster)
    hub(cluster, "revoke", "east")
    assert "the job has 2 agents, against 'min-agents'" in north.ends(1)
    after_more_steps(cluster)
    assert fitted(finish(cluster, running)) == {"../west"}


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("min-sample = 3", "did you mean 'min-samples'"),
        ('allow-init-samples = "no"', "expected bool"),
        ("min-agents = -1", "unfit"),
        ('problems = ["nnsk"]', "did you mean 'nnsc'"),
        ("[policy]\nmin-agents = 3", "unknown key 'policy'"),
        ("version = 2", "upgrade"),
    ],
)
def test_a_policy_that_is_not_understood_is_an_error(tmp_path, text, cause):
    (tmp_path / "policy.toml").write_text(text)
    with pytest.raises(D4LError, match=cause):
        load_policy(tmp_path / "policy.toml")


@pytest.mark.parametrize(
    ("policy", "options", "key"),
    [
        (Policy(), {"init": "samples"}, "allow-init-samples"),
        (Policy(min_samples=41), {}, "min-samples"),
        (Policy(min_agents=4), {}, "min-agents"),
        (Policy(problems=("nnsc", "spca")), {}, "problems"),
    ],
)
def test_each_key_holds_before_anything_but_hello_has_left(policy, options, key):
    run, sent = faulty(parts(3), **options), set()
    run.sites[0].policy = policy
    run.rules.append(lambda sender, _, message: sent.add(type(message).__name__) if sender == 0 else None)
    with pytest.raises(D4LError, match=f"against '{key}'"):
        run.finish()
    assert sent == {"Hello"}
