import os
import re
import shutil
import socket
import subprocess
from contextlib import closing
from http.client import HTTPConnection
from pathlib import Path

import pytest
from prometheus_client.parser import text_string_to_metric_families

from d4l_net.errors import D4LError
from d4l_net.monitor.prometheus import MetricsServer
from tests.monitor.samples import ESCAPED, HOSTILE, agent_status, job_status
from tests.support import ROOT, cli, planted, until


@pytest.fixture
def server():
    with closing(MetricsServer("127.0.0.1", 0)) as made:
        yield made


def scrape(port):
    with closing(HTTPConnection("127.0.0.1", port, timeout=60)) as connection:
        connection.request("GET", "/metrics")
        return connection.getresponse().read().decode()


def samples(port):
    families = text_string_to_metric_families(scrape(port))
    return {(one.name, *one.labels.values()): one.value for family in families for one in family.samples}


def test_the_page_follows_the_status(server):
    assert samples(server.port) == {}
    agents = [agent_status(0, dead_links=[1, 2]), agent_status(7, state="dead", weight=None, address=None)]
    server.update(job_status(agents=agents, state="waiting", stationarity=None))
    found = samples(server.port)
    assert all(name.startswith("d4l_") for name, *_ in found)
    assert (found["d4l_state", "waiting"], found["d4l_state", "running"]) == (1, 0)
    assert (found["d4l_objective",], found["d4l_estimated",]) == (100.025, 1)
    assert (found["d4l_agents", "dead"], found["d4l_agent_dead_links", "0"]) == (1, 2)
    assert found["d4l_agent_sent_bytes_total", "7"] == 2_500_000
    assert not {("d4l_stationarity",), ("d4l_agent_weight", "7")} & set(found), "unknown is not zero"
    server.update(job_status(estimated=False))
    assert samples(server.port)["d4l_estimated",] == 0


def test_names_stay_text_in_labels(server):
    server.update(
        job_status(topology=HOSTILE, agents=[agent_status(0, address='"} 1\nd4l_forged 1', name=HOSTILE)])
    )
    found = samples(server.port)
    assert ("d4l_job_info", "fast", "elastic-net", ESCAPED) in found
    assert ("d4l_agent_info", '"} 1\\nd4l_forged 1', "0", ESCAPED, "running") in found
    assert ("d4l_forged",) not in found


@pytest.mark.skipif(
    not shutil.which("promtool") and "CI" not in os.environ, reason="promtool is not installed"
)
def test_promtool_accepts_the_page(server):
    server.update(job_status(topology=HOSTILE))
    page = scrape(server.port)
    assert "d4l_objective" in page
    done = subprocess.run(["promtool", "check", "metrics"], input=page, capture_output=True, text=True)
    assert (done.returncode, done.stdout + done.stderr) == (0, "")


def test_the_manual_lists_exactly_the_metrics(server):
    server.update(job_status(agents=[agent_status(0, evicted_in=1.0)], seconds_left=5.0, r2=0.5))
    listed = set(re.findall(r"`(d4l_\w+)", (ROOT / "docs" / "monitoring.md").read_text()))
    assert {name for name, *_ in samples(server.port)} == listed


def test_counters_do_not_fall_when_a_restart_goes_back_to_a_checkpoint(tmp_path):
    def scraped(*values):
        with closing(MetricsServer("127.0.0.1", 0, tmp_path / "counters.json")) as server:
            for value in values:
                server.update(job_status(agents=[agent_status(0, rejected=value)], bytes_sent=value))
                found = samples(server.port)
                assert found["d4l_agent_rejected_messages_total", "0"] == found["d4l_sent_bytes_total",]
                yield found["d4l_sent_bytes_total",]

    assert [*scraped(100, 500), *scraped(300, 350)] == [100, 500, 500, 550]


def test_counters_of_version_1_are_read(tmp_path):
    memory = Path(shutil.copy(ROOT / "tests/fixtures/sites-v1/counters.json", tmp_path))
    with closing(MetricsServer("127.0.0.1", 0, memory)) as server:
        server.update(job_status(bytes_sent=0))
        assert samples(server.port)["d4l_sent_bytes_total",] == 13164


def test_a_port_in_use_is_refused_before_anything_is_written(server, tmp_path):
    with pytest.raises(D4LError, match=f"--metrics cannot listen on 127.0.0.1:{server.port}.*in use"):
        MetricsServer("127.0.0.1", server.port)
    flags = (
        "--bind",
        "tcp://127.0.0.1:*",
        "--out",
        tmp_path / "out",
        "--metrics",
        f"127.0.0.1:{server.port}",
    )
    assert "in use" in cli("d4l-coordinator", "start", *flags, status=None).stderr
    assert not (tmp_path / "out").exists()


def test_a_coordinator_serves_metrics_and_writes_its_report(cluster):
    with socket.socket() as holder:  # bound but not listening: it keeps the port from other tests
        holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        holder.bind(("127.0.0.1", 0))
        port = holder.getsockname()[1]
        flags = ("--agents", 1, "--steps", 10**6, "--round-interval", 0.05, "--report")
        coordinator = cluster.coordinator(*flags, "--metrics", f"127.0.0.1:{port}")
    cluster.agent(0, planted(60)[0])
    until(lambda: samples(port).get(("d4l_step",), 0) > 1)
    assert samples(port)["d4l_agent_samples", "0"] == 60
    cluster.control("stop")
    coordinator.ends()
    assert "by the stop command" in (cluster.out / "report.html").read_text()
