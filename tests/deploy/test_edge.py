"""docs/edge.md, read from the page: two sites behind NAT, and a hub whose firewall follows its table of ports."""

import json
import re
import shlex
from functools import partial

import numpy as np

from tests.support import BIN, ROOT

GUIDE = (ROOT / "docs/edge.md").read_text()
PORTS = re.findall(r"^\| (\d+)/tcp", GUIDE, flags=re.MULTILINE)
STEP = re.compile(r"```sh\n# ([^\n]*)\n(.*?)\n```(?:\s+It says `(.*?)`)?", flags=re.DOTALL)


def test_the_guide_leads_to_two_models_while_the_sites_stay(network, tmp_path):
    hosts = {"hub": network.host(), "north": network.host_behind_nat(), "south": network.host_behind_nat()}
    firewall = [f"tcp dport {port} accept" for port in PORTS] + [
        "iifname eth0 tcp flags & (syn | ack) == syn drop"
    ]
    hosts["hub"].filter(*firewall)
    for name in hosts:
        (tmp_path / name).mkdir()
    text = GUIDE[GUIDE.index("## 2.") : GUIDE.index("## When it waits")]
    steps = STEP.findall(text)
    assert (len(PORTS), len(steps)) == (2, text.count("```sh"))

    terminals, output = [], ""
    for where, command, promised in steps:
        command = command.replace("/opt/d4l/bin", str(BIN))  # step 1 is this environment
        if "paste" in where:
            command = f"printf %s {shlex.quote(output)} | {command}"
        if "--out second" in command:  # or this job could end before `watch` has started
            hosts["hub"].filter("iifname eth0 tcp flags syn reject with tcp reset")
        for name in re.findall("|".join(hosts), where):
            spawn = partial(hosts[name].spawn, "env", "-C", tmp_path / name)
            seeded = command.replace("np.random.", f"np.random.default_rng({list(hosts).index(name)}).")
            if "terminal of its own" in where:
                terminals.append(spawn(*shlex.split(seeded)))
                terminals[-1].says(promised)
            else:
                typed = spawn("sh", "-ec", seeded)
                if " watch " in command:
                    typed.says("to join")
                    hosts["hub"].filter(*firewall)
                output = typed.ends()
                assert promised in output
    *staying, coordinator = terminals
    coordinator.ends()

    assert [daemon.process.poll() for daemon in staying] == [None] * 3
    assert "warning" not in "".join(daemon.log for daemon in terminals)
    assert (tmp_path / "hub/first/report.html").exists()
    assert (tmp_path / "north/agent.token").stat().st_mode & 0o777 == 0o600
    for out, least in (("first", 0.9), ("second", 0.5)):
        summary = json.loads((tmp_path / "hub" / out / "summary.json").read_text())
        assert sorted(agent["name"] for agent in summary["agents"]) == ["north", "south"]
        assert summary["r2"] > least
        atoms = np.load(tmp_path / "hub" / out / "model.npz")["components"]
        for site in ("north", "south"):
            kept = tmp_path / site / "state/jobs" / summary["job_id"]
            assert np.allclose(np.load(kept / "model.npz")["components"], atoms, atol=1e-4)
            assert np.load(kept / "codes.npy").shape == (300, len(atoms))
