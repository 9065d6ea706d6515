"""Statuses and hostile names for the tests of the views."""

HOSTILE = '[red]<script>alert("x")</script>\x1b]0;title\x07\n\\$\\frac{$\u202e\udcff'
ESCAPED = '[red]<script>alert("x")</script>\\x1b]0;title\\x07\\n\\$\\frac{$\\u202e\\udcff'


def agent_status(agent, **changes):
    return {
        "id": agent,
        "name": str(agent),
        "state": "running",
        "trouble": None,
        "evicted_in": None,
        "relayed_links": [],
        "round": 80,
        "address": f"tcp://127.0.0.1:{5000 + agent}",
        "samples": 150,
        "step_seconds": 0.012,
        "bytes_sent": 2_500_000,
        "weight": 1.0,
        "rejected": 0,
        "dead_links": [],
        "silent_seconds": 0.1,
    } | changes


def job_status(count=4, **changes):
    trend = [
        {
            "round": 2 * step,
            "objective": 100 + 1 / step,
            "consensus_error": 0.5**step,
            "stationarity": 1 / step,
        }
        for step in range(1, 41)
    ]
    return {
        "state": "running",
        "waiting_for": None,
        "job_id": "0123456789abcdef",
        "min_agents": 2,
        "r2": None,
        "seconds": 75.0,
        "seconds_left": None,
        "relay": None,
        "events": [],
        "warnings": [],
        **trend[-1],
        "step": 40,
        "epoch": 1,
        "steps": 100,
        "expected_agents": count,
        "method": "fast",
        "problem": "elastic-net",
        "topology": "ring",
        "total_weight": float(count),
        "probe_error": 0.1,
        "estimated": True,
        "bytes_sent": 2_500_000 * count,
        "rejected": 0,
        "agents": [agent_status(agent) for agent in range(count)],
        "trend": trend,
    } | changes
