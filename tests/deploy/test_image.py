"""The Dockerfile's steps, repeated in an empty folder. They install from the package index."""

import json
import re
import shutil
from pathlib import Path

import numpy as np

from tests.deploy.containers import DEPLOY, compose_services
from tests.deploy.hosts import run
from tests.support import ENVIRONMENT, ROOT, planted


def instructions():
    text = re.sub(r"^#.*\n|\\\n", "", (DEPLOY / "Dockerfile").read_text(), flags=re.MULTILINE)
    return [line.split(maxsplit=1) for line in text.splitlines() if line]


def build(folder):
    """Returns the last stage's root and PATH. Absolute paths move under each stage's own root."""
    admitted = re.findall(r"^!(.+)", (ROOT / ".dockerignore").read_text(), flags=re.MULTILINE)
    root, stages, path = folder / "root", {}, None
    # Compiling all of SciPy to bytecode would only cost time.
    variables = ENVIRONMENT | {"PIP_COMPILE": "0"}

    def moved(text):
        return re.sub(r"(?<![^\s=])/", f"{root}/", text)

    for name, argument in instructions():
        if name == "FROM":
            if stages:  # stages take turns at one place, because a virtual environment records its path
                stages[next(reversed(stages))] = root.rename(folder / f"stage-{len(stages)}")
            root.mkdir()
            stages[argument.split()[-1]] = directory = root
        elif name == "ARG":
            key, value = argument.split("=")
            variables[key] = value.strip('"')
        elif name == "WORKDIR":
            directory = Path(moved(argument))
            directory.mkdir()
        elif name == "COPY" and argument.startswith("--from="):
            stage, source, target = argument.removeprefix("--from=").split()
            Path(moved(target)).parent.mkdir(parents=True)
            (stages[stage] / source[1:]).rename(moved(target))
        elif name == "COPY":
            *sources, target = argument.split()
            for source in sources:
                assert source in admitted, f".dockerignore hides {source}"
                if (ROOT / source).is_dir():
                    shutil.copytree(ROOT / source, directory / target, ignore=lambda *_: ["__pycache__"])
                else:
                    shutil.copy(ROOT / source, directory / target)
        elif name == "RUN":
            run("sh", "-c", moved(argument), cwd=directory, env=variables, timeout=600)
        elif name == "ENV":
            path = re.search(r"PATH=(\S+):\$PATH", moved(argument))[1]
        else:
            assert name in ("USER", "CMD"), f"{name} is not repeated here"
    return root, path


def test_the_installed_copy_runs_a_job(tmp_path):
    root, path = build(tmp_path)
    inside = {"cwd": root, "env": {"PATH": path, "HOME": str(tmp_path), "OPENBLAS_NUM_THREADS": "1"}}
    inside["env"] |= {name: value for name, value in ENVIRONMENT.items() if name.startswith("OPENBLAS_")}
    shutil.rmtree(tmp_path / "stage-1")
    run(*json.loads(dict(instructions())["CMD"]), **inside)
    for service in compose_services({}).values():
        assert "Usage:" in run(*service["command"], "--help", **inside)
    demo = "import d4l_net.apps.demo as demo; demo.demo_photograph(); print(demo.__file__)"
    assert run("python", "-c", demo, **inside).startswith(str(root))

    np.save(root / "samples.npy", planted()[0])
    run("d4l", "run", "samples.npy", "--out", "out", "--agents", 2, "--atoms", 8, "--steps", 5, **inside)
    assert np.load(root / "out/model.npz")["components"].shape == (8, 16)
    shutil.rmtree(root)  # several hundred megabytes
