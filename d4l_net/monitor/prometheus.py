"""The coordinator's status as Prometheus metrics."""

import threading
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from prometheus_client import CollectorRegistry, start_http_server
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, InfoMetricFamily, Metric
from prometheus_client.registry import Collector

from d4l_net.errors import D4LError, printable
from d4l_net.protocol.coordinator.status import AGENT_STATES, JOB_STATES
from d4l_net.store.counters import COUNTERS, Counters

_ESTIMATE = " An estimate while d4l_estimated is 1."
# The status field, the metric's name after its prefix, and its help. Names ending in _total are counters.
_OF_JOB = (
    ("round", "round", "Rounds completed."),
    ("step", "step", "Local steps completed."),
    ("steps", "planned_steps", "The job's --steps, if given."),
    ("epoch", "epoch", "The epoch, which rises with each change of membership."),
    ("expected_agents", "expected_agents", "The job's --agents."),
    ("min_agents", "min_agents", "The job waits while it has fewer members."),
    ("seconds", "elapsed_seconds", "The time since the first epoch."),
    ("seconds_left", "remaining_seconds", "An estimate of the time until the last step."),
    ("estimated", "estimated", "1 while objective, consensus error and stationarity are estimates."),
    ("objective", "objective", "The objective over all agents." + _ESTIMATE),
    ("consensus_error", "consensus_error", "How far the furthest copy is from the mean." + _ESTIMATE),
    ("stationarity", "stationarity", "The distance from stationarity." + _ESTIMATE),
    ("r2", "r2", "The share of the variance that the finished model explains."),
    ("total_weight", "total_weight", "The sum of the agents' push-sum weights."),
    ("probe_error", "probe_error", "How far the last step is from having spread to the worst agent."),
    ("bytes_sent", "sent_bytes_total", "Bytes sent between agents."),
    ("rejected", "rejected_messages_total", "Messages refused by the coordinator or an agent."),
)
_OF_AGENT = (
    ("round", "round", "Rounds that the agent has completed."),
    ("samples", "samples", "Samples in the agent's shard."),
    ("step_seconds", "step_seconds", "The time that the agent's last local step took."),
    ("silent_seconds", "silent_seconds", "The time since the coordinator heard from the agent."),
    ("evicted_in", "eviction_seconds", "The time until an absent member is evicted."),
    ("weight", "weight", "The agent's push-sum weight."),
    ("bytes_sent", "sent_bytes_total", "Bytes that the agent sent to its neighbours."),
    ("rejected", "rejected_messages_total", "Messages that the agent refused."),
)


_COUNTED = ("bytes_sent", "rejected")


class _RisingCounters:
    """A checkpoint may be older than the last scrape. What it lacks is added to the counters from then on."""

    def __init__(self, memory: Path | None) -> None:
        self._memory, self._lock = memory, threading.Lock()
        self._shown: dict[str, int] = {}
        self._lacking: dict[str, int] | None = None

    def start_from(self, status: dict[str, Any]) -> None:
        if self._lacking is None:
            if self._memory:
                with suppress(D4LError, OSError):
                    self._shown = COUNTERS.read_json(self._memory, Counters, "").shown
            now = {
                f"{field} {row.get('id', '')}": row[field]
                for row in (status, *status["agents"])
                for field in _COUNTED
            }
            self._lacking = {key: max(0, value - now.get(key, 0)) for key, value in self._shown.items()}

    def applied_to(self, status: dict[str, Any]) -> dict[str, Any]:
        """What is about to be shown is on the disk first."""
        with self._lock:
            before = dict(self._shown)
            job, *agents = (self._raised(row) for row in (status, *status["agents"]))
            if self._memory and self._shown != before:
                with suppress(OSError):
                    COUNTERS.write_json(self._memory, Counters(self._shown))
        return job | {"agents": agents}

    def _raised(self, row: dict[str, Any]) -> dict[str, Any]:
        keys = {field: f"{field} {row.get('id', '')}" for field in _COUNTED}
        for field, key in keys.items():
            self._shown[key] = max(self._shown.get(key, 0), row[field] + (self._lacking or {}).get(key, 0))
        return row | {field: self._shown[key] for field, key in keys.items()}


class MetricsServer(Collector):
    """Serves the newest status from a thread of its own, so that a scrape never waits for a round."""

    def __init__(self, host: str, port: int, memory: Path | None = None) -> None:
        """`memory` is a file in which the counters outlast this process."""
        self._counters = _RisingCounters(memory)
        self._status: dict[str, Any] | None = None
        registry = CollectorRegistry()
        registry.register(self)
        try:
            self._server, self._thread = start_http_server(port, "0.0.0.0" if host == "*" else host, registry)
        except (OSError, UnicodeError) as error:
            cause = getattr(error, "strerror", None) or error
            raise D4LError(
                f"--metrics cannot listen on {host}:{port}: {cause}; choose a free port and an address of this machine"
            ) from None
        self.port: int = self._server.server_port

    def update(self, status: dict[str, Any]) -> None:
        """The caller must not change `status` afterwards."""
        self._counters.start_from(status)
        self._status = status

    def close(self) -> None:
        self._server.shutdown()
        self._server.server_close()
        self._thread.join()

    def collect(self) -> Iterator[Metric]:
        if status := self._status:
            status = self._counters.applied_to(status)
            yield from _job_metrics(status)
            yield from _agent_metrics(status["agents"])


def _family(name: str, summary: str, *labels: str) -> CounterMetricFamily | GaugeMetricFamily:
    kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
    return kind(f"d4l_{name}", summary, labels=labels)


def _job_metrics(status: dict[str, Any]) -> Iterator[Metric]:
    names = {name: printable(status[name]) for name in ("method", "problem", "topology")}
    yield InfoMetricFamily("d4l_job", "The job's method, problem and topology.", names)
    states = _family("state", "1 for the job's present state.", "state")
    for state in JOB_STATES:
        states.add_metric([state], state == status["state"])
    yield states
    yield GaugeMetricFamily("d4l_warnings", "Warnings about the data or the model.", len(status["warnings"]))
    for field, name, summary in _OF_JOB:
        if status[field] is not None:
            family = _family(name, summary)
            family.add_metric([], status[field])
            yield family


def _agent_metrics(agents: list[dict[str, Any]]) -> Iterator[Metric]:
    counts = Counter(agent["state"] for agent in agents)
    states = _family("agents", "Agents in each state.", "state")
    for state in AGENT_STATES:
        states.add_metric([state], counts[state])
    info = InfoMetricFamily("d4l_agent", "The agent's name, address and state.", labels=["agent"])
    links = _family("agent_dead_links", "Senders that the agent cannot hear.", "agent")
    relayed = _family("agent_relayed_links", "Senders that the agent hears through the relay.", "agent")
    for agent in agents:
        label = [str(agent["id"])]
        info.add_metric(
            label,
            {
                "name": printable(agent["name"]),
                "address": printable(agent["address"] or ""),
                "state": agent["state"],
            },
        )
        links.add_metric(label, len(agent["dead_links"]))
        relayed.add_metric(label, len(agent["relayed_links"]))
    yield from (states, info, links, relayed)
    for field, name, summary in _OF_AGENT:
        family = _family(f"agent_{name}", summary, "agent")
        for agent in agents:
            if agent[field] is not None:
                family.add_metric([str(agent["id"])], agent[field])
        yield family
