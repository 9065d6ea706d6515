"""Each file passes its own tool, and a copy with one mistake does not."""

import re
import subprocess
import tomllib

import pytest

from tests.deploy.engine import DEPLOY
from tests.deploy.hosts import tool
from tests.support import BIN, ENVIRONMENT, PATIENCE, ROOT

COMPOSE = ROOT / "docker-compose.yml"
CASES = [
    ("check-jsonschema --builtin-schema vendor.compose-spec {}", COMPOSE, "read_only:", "readonly:"),
    ("docker-compose --file {} config --quiet", COMPOSE, "prepare: {condition", "prep: {condition"),
    ("check-jsonschema --builtin-schema vendor.compose-spec {}", DEPLOY / "hub-or-site.yml", "init:", "int:"),
    ("hadolint {}", DEPLOY / "Dockerfile", "USER 10001:10001", "USER root"),
    ("systemd-analyze verify --recursive-errors=no {}", DEPLOY / "d4l-agent.service", "Restart=", "Restat="),
    ("kubernetes-validate --strict {}", DEPLOY / "kubernetes/agents.yaml", "replicas:", "replica:"),
    ("kubernetes-validate --strict {}", DEPLOY / "kubernetes/coordinator.yaml", "envFrom:", "envfrom:"),
]


@pytest.mark.parametrize(
    ("command", "path", "right", "wrong"),
    CASES,
    ids=[f"{case[0].split()[0]}-{case[1].name}" for case in CASES],
)
def test_its_tool_accepts_it(tmp_path, command, path, right, wrong):
    name, *words = command.split()
    text, copy = path.read_text(), tmp_path / path.name
    if path.suffix == ".service":  # the program must exist
        text = text.replace("/opt/d4l/bin", str(BIN))

    def validate(content):
        copy.write_text(content)
        arguments = [tool(name), *(word.format(copy) for word in words)]
        return subprocess.run(arguments, capture_output=True, text=True, env=ENVIRONMENT, timeout=PATIENCE)

    accepted = validate(text)
    assert accepted.returncode == 0, accepted.stdout + accepted.stderr
    assert validate(text.replace(right, wrong)).returncode != 0


def test_every_image_has_the_tag_of_this_release():
    version = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"]
    paths = [COMPOSE, DEPLOY / "Dockerfile", *DEPLOY.rglob("*.y*ml"), *ROOT.glob("docs/*.md")]
    assert {tag for path in paths for tag in re.findall(r"d4l-net:([\w.]*\w)", path.read_text())} == {version}
