"""The unit under a real systemd in a container, installed by the lines of docs/edge.md."""

import json
import os
import re

import numpy as np
import pytest

from tests.deploy.engine import DEPLOY, await_log, docker, make_base
from tests.support import ROOT, planted, until

pytestmark = pytest.mark.skipif(
    not os.environ.get("D4L_TEST_SYSTEMD"),
    reason="it makes a second image, and gives a container CAP_SYS_ADMIN: set D4L_TEST_SYSTEMD=1",
)

# The engine mounts the container's own control group read-only, and systemd must make groups inside it.
BOOT = """
group=/sys/fs/cgroup; [ -d $group/systemd ] && group=$group/systemd
mount -o remount,bind,rw $group && exec /lib/systemd/systemd
"""


def test_the_unit_outlasts_a_fault_and_a_reboot(containers, image, tmp_path):
    program = f"--volume={containers.volume()}:/opt/d4l"  # the first container fills it from its image
    start = "d4l-coordinator start --bind tcp://0.0.0.0:5550 --out /tmp/run --agents 1 --atoms 8 --steps 5"
    hub = containers.start(program, "--network-alias=hub", image, "then-idle", *start.split())
    await_log(hub, "listening on")
    (tmp_path / "agent.token").write_text(docker("exec", hub, "cat", "/tmp/run/agent.token"))
    np.savetxt(tmp_path / "samples.csv", planted()[0], delimiter=",")
    (tmp_path / "d4l-net/deploy").mkdir(parents=True)
    device = containers.start(
        f"{program}:ro",
        f"--volume={tmp_path}:/root:ro",
        f"--volume={DEPLOY}:/root/d4l-net/deploy:ro",
        *["--cap-add=SYS_ADMIN", "--tmpfs=/run", "--env=container=docker", "--stop-signal=SIGRTMIN+3"],
        make_base("d4l-base:systemd", "--package=systemd", "--package=passwd"),
        *["sh", "-c", BOOT],
    )

    def shell(script):
        return docker("exec", "--workdir=/root", device, "sh", "-ec", script)

    def journal():
        return shell("journalctl --unit d4l-agent || true")

    until(lambda: re.search("running|degraded", shell("systemctl is-system-running || true")), "the boot")
    guide = (ROOT / "docs/edge.md").read_text()
    shell("\n".join(re.findall(r"(?m)^sudo ((?:useradd|install) .*)", guide)))
    shell("""
        sed -i 's|^D4L_COORDINATOR=.*|D4L_COORDINATOR=tcp://hub:5550|' /etc/d4l/agent.env
        sed -i 's|^RestartSec=.*|RestartSec=0|' /etc/systemd/system/d4l-agent.service
        mv /srv/d4l /srv/late
        systemctl enable --now d4l-agent
    """)
    until(lambda: int(shell("systemctl show d4l-agent --property NRestarts --value")) > 11, "12 failures")
    shell("mv /srv/late /srv/d4l")
    await_log(hub, "done; this container stays")
    assert json.loads(docker("exec", hub, "cat", "/tmp/run/summary.json"))["samples"] == 600
    assert shell("find /var/lib/d4l -name codes.npy -printf %u") == "d4l"
    assert not re.search("Traceback|Failed to set up|ignoring", journal()), journal()

    docker("restart", device)
    until(lambda: "already done" in journal(), "its start at boot")
