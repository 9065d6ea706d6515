"""docs/edge.md, read from the page, on two hosts whose firewalls follow its table of ports."""

import re
import shlex

import numpy as np

from tests.support import BIN, ROOT

GUIDE = (ROOT / "docs/edge.md").read_text()
PORTS = re.findall(r"^\| (\d+)/tcp", GUIDE, flags=re.MULTILINE)[:2]


def machines(network):
    hub, device = network.host(), network.host()
    for host, ports in ((hub, PORTS), (device, PORTS[1:])):
        opened = (f"tcp dport {port} accept" for port in ports)
        host.filter(*opened, "iifname eth0 tcp flags & (syn | ack) == syn drop")
    return {"hub": hub, "device": device}


def test_the_guide_leads_to_a_model(network, tmp_path):
    hosts = machines(network)
    homes = {name: tmp_path / name for name in hosts}
    for home in homes.values():
        home.mkdir()
    steps = GUIDE[GUIDE.index("## 2.") : GUIDE.index("## Unattended")]
    blocks = re.findall(
        r"```sh\n# (hub|device)([^\n]*)\n(.*?)\n```(?:\s+It says `(.*?)`)?", steps, flags=re.DOTALL
    )
    assert len(blocks) == steps.count("```sh")
    terminals, output = [], ""
    for name, remark, command, promised in blocks:
        command = command.replace("/opt/d4l/bin", str(BIN))  # step 1 is this environment
        if "paste" in remark:
            command = f"printf %s {shlex.quote(output)} | {command}"
        if "terminal of its own" in remark:
            terminals.append(hosts[name].spawn("env", "-C", homes[name], *shlex.split(command)))
            terminals[-1].says(promised)
        else:
            output = hosts[name].spawn("env", "-C", homes[name], "sh", "-c", command).ends()
            if " status " in command:
                assert "to join" in output.splitlines()[0]
    for terminal in terminals:
        terminal.ends()

    atoms = np.load(homes["hub"] / "run/model.npz")["components"]
    samples = np.loadtxt(homes["device"] / "samples.csv", delimiter=",")
    error = samples - np.load(homes["device"] / "codes.npy") @ atoms
    assert np.linalg.norm(error) < 0.5 * np.linalg.norm(samples)
    assert (homes["hub"] / "run/report.html").exists()
    assert (homes["device"] / "agent.token").stat().st_mode & 0o777 == 0o600
