"""The manifests' containers, run as processes in the order of docs/kubernetes.md."""

import json
import os
import shutil

import numpy as np
import yaml

from tests.deploy.containers import DEPLOY, Container, folder
from tests.support import planted

OBJECTS = {
    (item["kind"], item["metadata"]["name"]): item
    for path in (DEPLOY / "kubernetes").glob("*.yaml")
    for item in yaml.safe_load_all(path.read_text())
}


class Pod:
    def __init__(self, network, name, index, names):
        stateful = OBJECTS["StatefulSet", name]["spec"]
        self.spec, self.host, self._names = stateful["template"]["spec"], network.host(), names
        self._fields = {"metadata.labels['apps.kubernetes.io/pod-index']": index}
        service = OBJECTS["Service", stateful["serviceName"]]["spec"]
        assert service["selector"].items() <= stateful["template"]["metadata"]["labels"].items()
        assert service["publishNotReadyAddresses"]
        names[stateful["serviceName"]] = self.host.address
        self.group = self.spec["securityContext"]["fsGroup"]
        claims = [claim["metadata"] for claim in stateful["volumeClaimTemplates"]]
        self.volumes = {
            volume["name"]: folder(
                network.directory / f"{name}-{index}-{volume['name']}", 0o2775, (0, self.group)
            )
            for volume in self.spec["volumes"] + claims
        }

    def start(self, name):
        container = next(
            c for c in self.spec["initContainers"] + self.spec["containers"] if c["name"] == name
        )
        variables = {}
        for source in container.get("envFrom", ()):
            variables |= OBJECTS["ConfigMap", source["configMapRef"]["name"]]["data"]
        for entry in container.get("env", ()):
            field = entry.get("valueFrom")
            variables[entry["name"]] = (
                self._fields[field["fieldRef"]["fieldPath"]] if field else entry["value"]
            )
        mounts = [
            (self.volumes[mount["name"]], mount["mountPath"], not mount.get("readOnly"))
            for mount in container["volumeMounts"]
        ]
        user = "{runAsUser}:{runAsGroup}".format(**self.spec["securityContext"])
        return Container(self.host, user, variables, mounts, self._names).start(*container["command"])


def test_the_pods_run_a_job(network):
    names, replicas = {}, OBJECTS["StatefulSet", "d4l-agent"]["spec"]["replicas"]
    hub = Pod(network, "d4l-coordinator", 0, names)
    out = hub.volumes["job"] / "out"
    daemons = [hub.start("coordinator")]
    daemons[0].says(f"listening on .* for {replicas} agents")
    pods = [Pod(network, "d4l-agent", index, names) for index in range(replicas)]
    inboxes = [pod.start("inbox") for pod in pods]
    for index, pod in enumerate(pods):
        token = shutil.copy(out / "agent.token", pod.volumes["token"])
        os.chown(token, 0, pod.group)
        os.chmod(token, pod.spec["volumes"][0]["secret"]["defaultMode"])
        np.save(pod.volumes["site"] / "shard.npy", planted(50 + index, features=4, atoms=4)[0])
        assert inboxes[index].process.poll() is None
        (pod.volumes["site"] / "ready").touch()
    for inbox, pod in zip(inboxes[::-1], pods[::-1], strict=True):
        inbox.ends()
        daemons.append(pod.start("agent"))
    for daemon in daemons:
        daemon.ends()

    agents = json.loads((out / "summary.json").read_text())["agents"]
    assert [(agent["id"], agent["samples"]) for agent in agents] == [(n, 50 + n) for n in range(replicas)]
    assert (out / "report.html").exists()
    assert len(np.load(pods[0].volumes["site"] / "state/codes.npy")) == 50
