"""The manifests' containers under a Docker engine, in the order of docs/kubernetes.md."""

import json

import numpy as np
import pytest
import yaml

from tests.deploy.engine import DEPLOY, await_log, docker, inspect, log_of
from tests.support import planted

OBJECTS = {
    (item["kind"], item["metadata"]["name"]): item
    for path in (DEPLOY / "kubernetes").glob("*.yaml")
    for item in yaml.safe_load_all(path.read_text())
}
IDLE = "done; this container stays"


def start_pod(containers, image, name, index, folder):
    """Its containers. Each volume is a folder under `folder`, open to the pod's user as fsGroup would make it."""
    stateful = OBJECTS["StatefulSet", name]["spec"]
    pod, service = stateful["template"]["spec"], OBJECTS["Service", stateful["serviceName"]]["spec"]
    assert service["selector"].items() <= stateful["template"]["metadata"]["labels"].items()
    started = []
    for container in pod["containers"]:
        options = [f"--env={key}={value}" for key, value in variables_of(container, index).items()]
        for mount in container["volumeMounts"]:
            (volume := folder / mount["name"]).mkdir(parents=True, exist_ok=True)
            volume.chmod(0o777)
            options.append(
                f"--volume={volume}:{mount['mountPath']}:{'ro' if mount.get('readOnly') else 'rw'}"
            )
        options += ["--user={runAsUser}:{runAsGroup}".format(**pod["securityContext"])]
        options += ["--read-only", "--cap-drop=ALL", image, *container["command"]]
        if started:
            started.append(containers.start(*options, beside=started[0]))
        else:
            started.append(containers.start(f"--network-alias={stateful['serviceName']}", *options))
    return started


def variables_of(container, index):
    variables, fields = {}, {"metadata.labels['apps.kubernetes.io/pod-index']": index}
    for source in container["envFrom"]:
        variables |= OBJECTS["ConfigMap", source["configMapRef"]["name"]]["data"]
    for entry in container["env"]:
        field = entry.get("valueFrom")
        variables[entry["name"]] = fields[field["fieldRef"]["fieldPath"]] if field else entry["value"]
    return variables


def test_the_pods_run_a_job_and_then_stay(containers, image, tmp_path):
    replicas = OBJECTS["StatefulSet", "d4l-agent"]["spec"]["replicas"]
    hub, relay = start_pod(containers, image, "d4l-coordinator", 0, tmp_path / "hub")
    await_log(hub, f"for {replicas} agents")
    await_log(relay, "serving the job")
    token = docker("exec", hub, "cat", "/job/out/agent.token")
    pods = []
    for index in range(replicas):
        folder = tmp_path / f"agent-{index}"
        pods += start_pod(containers, image, "d4l-agent", index, folder)
        await_log(pods[-1], "waiting for /site/ready")
        (folder / "token/agent.token").write_text(token)
        np.save(folder / "site/shard.npy", planted(50 + index, features=4, atoms=4)[0])
        (folder / "site/ready").touch()
        if index == 0:  # replaced while the job waits for the others, as in a rolling update
            await_log(hub, "agent 0 joined")
            docker("stop", pods[0])
            assert inspect(pods[0])["State"]["ExitCode"] == 143
            assert "the same command resumes" in log_of(pods[0])
            docker("start", pods[0])
    for pod in (hub, *pods):
        await_log(pod, IDLE)
        docker("exec", pod, "test", "-e", "/tmp/done")

    agents = json.loads((tmp_path / "hub/job/out/summary.json").read_text())["agents"]
    assert [(agent["id"], agent["samples"]) for agent in agents] == [(n, 50 + n) for n in range(replicas)]
    assert (tmp_path / "hub/job/out/report.html").exists()
    docker("exec", pods[0], "test", "-s", "/site/state/codes.npy")


def test_a_daemon_that_fails_ends_its_container(containers, image):
    failing = containers.start(image, "then-idle", "d4l-agent", "start")
    assert docker("wait", failing) == "2" and IDLE not in log_of(failing)


@pytest.mark.parametrize("name", ["d4l-agent", "d4l-coordinator"])
def test_a_pod_is_ready_while_it_works(name):
    """Or else a rolling update would wait for the job's end, and the job for the update."""
    pod = OBJECTS["StatefulSet", name]["spec"]["template"]["spec"]
    assert "initContainers" not in pod
    assert not any(container.keys() & {"readinessProbe", "startupProbe"} for container in pod["containers"])
