"""When the Compose file's last service gives up, and what it calls a success."""

import json

import pytest

from d4l_net.apps.compose.outcome import Patience, closing_lines
from d4l_net.errors import D4LError
from tests.support import ROOT


def status(state="waiting", epoch=0, agent="dead", waiting_for="agent 1 to join"):
    return {"state": state, "epoch": epoch, "waiting_for": waiting_for, "agents": [{"state": agent}]}


@pytest.mark.parametrize(
    ("answer", "limit", "words"),
    [(None, 60, "has not answered"), (status(), 60, "agent 1 to join"), (status(epoch=1), 360, "360 s")],
)
def test_it_gives_up_on_an_obstacle_that_lasts(answer, limit, words):
    patience = Patience(60, 300, now=0)
    for now, seen in ((0, answer), (50, status("running")), (55, answer), (54 + limit, answer)):
        patience.observe(seen, now)
    with pytest.raises(D4LError, match=words):
        patience.observe(answer, 56 + limit)


@pytest.mark.parametrize("answer", [status("paused"), status("running"), status(agent="loading")])
def test_time_in_which_nothing_is_amiss_does_not_count(answer):
    patience = Patience(60, 300, now=0)
    for now, seen in ((0, answer), (1000, answer), (1001, None)):
        patience.observe(seen, now)
    with pytest.raises(D4LError):
        patience.observe(None, 1062)


def test_success_needs_every_agent_to_the_end(tmp_path):
    def lines(members):
        summary = json.loads((ROOT / "tests/fixtures/run-v1/summary.json").read_text())
        summary["warnings"] = ["atoms repeat"]
        for agent in summary["agents"]:
            agent["state"] = "member" if agent["id"] in members else "evicted"
        (tmp_path / "summary.json").write_text(json.dumps(summary))
        return list(closing_lines(tmp_path, "./mine"))

    for agent in "01":
        with pytest.raises(D4LError, match=f"ended without agents? {agent}"):
            lines([0, 1])
        (tmp_path / "agents" / agent).mkdir(parents=True)
        (tmp_path / "agents" / agent / "codes.npy").touch()
    warning, last = lines([0, 1])
    assert warning == "warning: atoms repeat" and "./mine/model.npz" in last
    with pytest.raises(D4LError, match=r"\./mine/report\.html, but the job ended without agent 1"):
        lines([0])
