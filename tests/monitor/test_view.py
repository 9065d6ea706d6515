import re

import pytest

from d4l_net.monitor.units import duration, size
from d4l_net.monitor.view import ASCII_BLOCKS, headline, log_line, sparkline, status_lines, watch_lines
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
    shown = re.findall(r"(\d+)  (?:running|dead) ", view)
    hidden = re.search(r"and (\d+) more", view)
    assert {"48", "49"} <= set(shown) and "from 1,2,3 +2" in view
    assert len(set(shown)) + (int(hidden[1]) if hidden else 0) == 50
    assert len(re.findall(r"(\d+)  (?:running|dead) ", plain(status_lines(status)))) == 50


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
