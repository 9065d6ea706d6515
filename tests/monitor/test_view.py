import re

import pytest

from d4l_net.monitor import ticker
from d4l_net.monitor.ticker import Ticker, last_line
from d4l_net.monitor.units import duration, size
from d4l_net.monitor.view import (
    ASCII_BLOCKS,
    closing_lines,
    headline,
    log_line,
    sparkline,
    status_lines,
    watch_lines,
)
from tests.monitor.samples import ESCAPED, HOSTILE, agent_status, job_status


def plain(lines):
    return "\n".join(line.plain for line in lines)


def every_view(status):
    return [plain(status_lines(status)), plain(watch_lines(status, 300, 40)), log_line(status)]


def test_the_first_line_says_for_whom_the_job_waits():
    waiting = job_status(state="waiting", waiting_for="agent 3 to join")
    assert all(view.startswith("waiting for agent 3 to join") for view in every_view(waiting))
    held_up = job_status(waiting_for="messages from agent 1")
    assert headline(held_up).plain.startswith("running, waiting for messages from agent 1")


@pytest.mark.parametrize("estimated", [True, False])
def test_estimates_are_called_estimates(estimated):
    for view in every_view(job_status(estimated=estimated)):
        assert ("estimate" in view, "exact" in view) == (estimated, not estimated)


def test_names_stay_text():
    status = job_status(topology=HOSTILE, waiting_for=HOSTILE, agents=[agent_status(0, address=HOSTILE)])
    views = every_view(status)
    assert [view.count(ESCAPED) for view in views] == [3, 3, 1]
    assert all(view.replace("\n", "").isprintable() for view in views)


def test_a_sites_name_trouble_and_events_stay_text():
    agents = [agent_status(0, name="[b]\x1b[2J", trouble=HOSTILE), agent_status(1, dead_links=[0])]
    event = {"time": "2026-01-05T09:30:12+00:00", "text": HOSTILE, "fault": True}
    status = job_status(agents=agents, warnings=[HOSTILE], events=[event])
    once, live, _ = every_view(status)
    assert (once.count(ESCAPED), live.count(ESCAPED), live.count("[b]\\x1b[2J")) == (2, 3, 3)
    assert (once + live + "".join(closing_lines(1, 1, status))).replace("\n", "").isprintable()


def test_names_times_the_countdown_and_relayed_links_are_shown():
    agents = [
        agent_status(0, name="university-hospital-of-the-north", relayed_links=[2]),
        agent_status(1, name="university-hospital-of-the-south", state="dead", evicted_in=125.0),
        agent_status(2, name="clinic"),
    ]
    for view in every_view(job_status(agents=agents, seconds_left=3700.0, relay="tcp://hub:5560"))[:2]:
        assert "1:15 elapsed, about 1:01:40 left" in view and "relay at hub:5560" in view
        assert re.search(r"north +running .* from clinic", view)
        assert re.search(r"south +dead, evicted in 2:05", view)


def test_a_long_warning_is_shown_whole_however_many_the_agents():
    warning = "agent 7 has a wild cell in column 'weight'; " + "look at it again, " * 6 + "or give --missing"
    lines = watch_lines(job_status(50, warnings=[warning]), 80, 24)
    assert f"warning: {warning}" in " ".join(plain(lines).split())


def test_figures_that_a_privacy_mode_withholds_are_left_out(monkeypatch):
    withheld = dict.fromkeys(("objective", "stationarity", "r2"))
    status = job_status(**withheld)
    status["trend"] = [point | withheld for point in status["trend"]]
    summary = status | {"rounds": 80, "privacy": {"epsilon": 4.0, "delta": 1e-5}}
    closing = "\n".join(closing_lines(40, 80, summary))
    for view in (*every_view(status), closing):
        assert "consensus error" in view and not re.search("objective|stationarity|R²|None", view)
    assert "ε 4, δ 1e-05" in closing and last_line(summary) == "done: 100 steps and 80 rounds"
    monkeypatch.setattr(ticker, "_EVERY", 0)
    Ticker((said := []).append).update(status)
    assert said == ["step 40 of 100"]


@pytest.mark.parametrize("count", [0, 1, 4, 13, 50, 500])
@pytest.mark.parametrize(("width", "height"), [(80, 24), (160, 24), (160, 50), (40, 12), (1, 1)])
def test_the_view_fits_the_terminal(count, width, height):
    lines = watch_lines(job_status(count, topology="環" * 90, waiting_for="x " * 200), width, height)
    assert 0 < len(lines) <= height
    assert max(line.cell_len for line in lines) <= width


@pytest.mark.parametrize(("width", "height"), [(80, 24), (160, 24), (160, 40)])
def test_agents_in_trouble_are_shown_and_the_rest_are_counted(width, height):
    status = job_status(50)
    status["agents"][48:] = [agent_status(48, state="dead"), agent_status(49, dead_links=[1, 2, 3, 4, 48])]
    view = plain(watch_lines(status, width, height))
    shown = re.findall(r"(\d+)  +(?:running|dead) ", view)
    hidden = re.search(r"and (\d+) more", view)
    assert {"48", "49"} <= set(shown) and "from 1,2,3 +2" in view
    assert len(set(shown)) + (int(hidden[1]) if hidden else 0) == 50
    assert len(re.findall(r"(\d+)  +(?:running|dead) ", plain(status_lines(status)))) == 50


def test_a_terminal_without_unicode_gets_ascii():
    assert plain(watch_lines(job_status(50, topology="x" * 99), 80, 24, ASCII_BLOCKS)).isascii()


def test_sparklines():
    assert sparkline(range(8), 20, False) == "▁▂▃▄▅▆▇█"
    assert sparkline([10.0**-power for power in range(8)] + [None, 0.0], 20, True) == "█▇▆▅▄▃▂▁▁"
    assert sparkline(range(701), 8, False) == "▁▂▃▄▅▆▇█"
    assert sparkline([0.0, 0.0], 8, True) == "▁▁"
    assert sparkline([], 8, True) == ""


def test_units():
    assert [size(n) for n in (0, 999, 999_600, 12_340_000)] == ["0 B", "999 B", "1 MB", "12.3 MB"]
    assert [duration(s) for s in (0.0012, 0.25, 0.9999, 600)] == ["1.2 ms", "250 ms", "1.0 s", "10 min"]
