"""The units under a real systemd in a container, installed by the lines of docs/systemd.md."""

import json
import os
import re

import numpy as np
import pytest

from tests.deploy.engine import DEPLOY, await_log, docker, make_base, require_engine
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


@pytest.fixture(scope="session")
def system():
    require_engine()
    return make_base("d4l-base:systemd", "--package=systemd", "--package=passwd")


def test_the_units_outlast_a_fault_and_a_reboot(system, containers, image, tmp_path):
    program = f"--volume={containers.volume()}:/opt/d4l"  # the first container fills it from its image
    start = "d4l-coordinator start --bind tcp://0.0.0.0:5550 --out /tmp/run --agents 1 --atoms 8 --steps 5"
    hub = containers.start(program, "--network-alias=hub", image, "then-idle", *start.split())
    await_log(hub, "listening on")
    for name in ("agent.token", "relay.token"):
        (tmp_path / name).write_text(docker("exec", hub, "cat", f"/tmp/run/{name}"))
    np.savetxt(tmp_path / "samples.csv", planted()[0], delimiter=",")
    (tmp_path / "d4l-net/deploy").mkdir(parents=True)
    device = containers.start(
        f"{program}:ro",
        f"--volume={tmp_path}:/root:ro",
        f"--volume={DEPLOY}:/root/d4l-net/deploy:ro",
        *["--cap-add=SYS_ADMIN", "--tmpfs=/run", "--env=container=docker", "--stop-signal=SIGRTMIN+3"],
        *[system, "sh", "-c", BOOT],
    )

    def shell(script):
        return docker("exec", "--workdir=/root", device, "sh", "-ec", script)

    def journal():
        return shell("journalctl --unit 'd4l-*' || true")

    def await_boot():
        until(lambda: re.search("running|degraded", shell("systemctl is-system-running || true")), "the boot")

    await_boot()
    lines = "".join(re.findall(r"(?s)```sh\n(.*?)```", (ROOT / "docs/systemd.md").read_text()))
    shell(
        """
        sudoedit() { sed -i 's|^D4L_COORDINATOR=.*|D4L_COORDINATOR=tcp://hub:5550|' "$1"; }
        sudo() { [ "$1" = journalctl ] || "$@"; }
        mkdir /etc/systemd/system/d4l-agent.service.d
        printf '[Service]\\nRestartSec=0\\nBindReadOnlyPaths=/srv/late:/srv/d4l\\n' \\
            > /etc/systemd/system/d4l-agent.service.d/late-disk.conf
        mkdir /srv/late
        """
        + lines
    )
    until(lambda: int(shell("systemctl show d4l-agent --property NRestarts --value")) > 11, "12 failures")
    until(lambda: "serving the job at" in journal(), "the relay")
    shell("ln /srv/d4l/samples.csv /srv/late")
    await_log(hub, "done; this container stays")
    assert json.loads(docker("exec", hub, "cat", "/tmp/run/summary.json"))["samples"] == 600
    assert shell("find /var/lib/d4l/jobs -name codes.npy -printf %u") == "d4l"
    until(lambda: "staying for the next job" in journal(), "the agent to stay")
    assert not re.search("Traceback|Failed to set up|ignoring", journal()), journal()

    docker("restart", device)
    await_boot()
    assert "Stopped d4l-agent" in journal() and "signal" not in journal(), journal()
    until(lambda: "waiting for the coordinator" in journal().rpartition("Started d4l-agent")[2], "its start")
    assert shell("systemctl is-active d4l-agent d4l-relay").split() == ["active"] * 2
