"""deploy/hub-or-site.yml under a real engine. An idle container stands for each machine, and lends its network."""

import json
import os
import shutil
from contextlib import ExitStack, closing

import numpy as np

from tests.deploy.engine import DEPLOY, OWNER, Compose, Containers, docker
from tests.support import planted, until


def set_up(stack, folder, image, host, **settings):
    project = Compose(folder, image)
    shutil.copy(DEPLOY / "hub-or-site.yml", folder / "docker-compose.yml")
    services = {name: {"network_mode": f"container:{host}"} for name in ("coordinator", "relay", "agent")}
    (folder / "docker-compose.override.yml").write_text(json.dumps({"services": services}))
    settings["RUN_AS"] = "{}:{}".format(*OWNER)
    (folder / ".env").write_text("".join(f"{name}={value}\n" for name, value in settings.items()))
    return stack.enter_context(closing(project))


def test_sites_that_reach_only_the_hub_serve_one_job_after_another(containers, image, tmp_path):
    names, parts = ("north", "south"), np.array_split(planted()[0], 2)
    with ExitStack() as stack:
        hub_host = containers.start(image, "sleep", "inf")
        job = {"D4L_AGENTS": 2, "D4L_ATOMS": 8, "D4L_STEPS": 10, "D4L_DEAD_AFTER": 4}
        hub = set_up(stack, tmp_path / "hub", image, hub_host, COMPOSE_PROFILES="hub", **job)
        sites = []
        for name, part in zip(names, parts, strict=True):
            network = stack.enter_context(closing(Containers()))
            docker("network", "connect", "--alias=hub", network.network, hub_host)
            stack.callback(docker, "network", "disconnect", network.network, hub_host)
            place = {
                "D4L_COORDINATOR": "tcp://hub:5550",
                "D4L_TOKEN_FILE": f"{name}.token",
                "D4L_DATA": "own.csv",
            }
            host = network.start(image, "sleep", "inf")
            sites.append(set_up(stack, tmp_path / name, image, host, COMPOSE_PROFILES="site", **place))
            hub("run", "--rm", "-T", "coordinator", "d4l-coordinator", "invite", name, f"--out={name}.token")
            os.rename(hub.folder / f"{name}.token", sites[-1].folder / f"{name}.token")
            np.savetxt(sites[-1].folder / "own.csv", part, delimiter=",")
            sites[-1]("up", "-d")

        hub("up", "-d", "coordinator")
        until(lambda: "start a d4l-relay" in hub("logs", "coordinator"), "the sites to miss each other")
        for out in ("out", "out-2"):
            hub("up", "-d", OUT=out)
            assert hub.exit_statuses("coordinator") == [0]
            summary = json.loads((hub.folder / out / "summary.json").read_text())
            assert {agent["name"] for agent in summary["agents"]} == set(names) and summary["steps"] == 10
        for site in sites:
            assert [path.stat().st_uid for path in site.folder.glob("state/jobs/*/codes.npy")] == [
                OWNER[0]
            ] * 2
