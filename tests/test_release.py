"""The promise to programs that were written against a release, tested against that release's own commit."""

import json
import subprocess
import sys
from importlib import import_module

import numpy as np
import pytest

from tests.support import ENVIRONMENT, PATIENCE, ROOT

RELEASE = "9a36d3b"

# Each runs under both trees, and uses only what the release's docs teach.
FITS = """
import sys, warnings
import numpy as np
import d4l_net
warnings.simplefilter("ignore")
random = np.random.default_rng(0)
X = (random.random((20_000, 4)) < 0.4) * random.standard_normal((20_000, 4)) @ random.standard_normal((4, 8))
X += 0.05 * random.standard_normal(X.shape)
few, given, paper = X[:120], {"alpha": 0.2, "l2": 0.1, "random_state": 3}, {"n_steps": 25, "topology": "torus"}
Learning = d4l_net.DecentralizedDictionaryLearning
fits = {
    method: Learning(4, method=method, options={"tau_d": 90.0, "center": True}, **paper, **given).fit(few)
    for method in ("linearized", "plain", "atc", "prox-pda")
}
for topology, agents in (("exponential", 4), ("exponential", 5), ("ring", 6), ("complete", 3), ("random", 4)):
    fits[f"fast {topology} {agents}"] = Learning(4, topology=topology, n_agents=agents, **given).fit(few)
fits["float32"] = Learning(4, options={"center": True, "normalize": True}, **given).fit(few.astype("float32"))
fits["stages"] = Learning(4, n_steps=14, **given).fit(X)
fits["daemons"] = Learning(4, n_steps=9, n_agents=3, backend="daemons", **given).fit(few)
fits["huber"] = Learning(4, huber=0.5, n_steps=12, **given).fit(few)
fits["nnsc"] = d4l_net.DecentralizedNMF(4, n_steps=30, **given).fit(abs(few))
fits["spca"] = d4l_net.DecentralizedSparsePCA(4, atom_alpha=2.0, atom_l2=1.0, n_steps=30, **given).fit(few)
fits["low rank"] = d4l_net.DecentralizedLowRankSparse(3, rank=1, zeta=0.3, n_steps=20, **given).fit(few)
fits["supervised"] = d4l_net.DecentralizedDictionaryClassifier(
    4, classifier_norm=1.0, label_weight=0.02, n_steps=12, options={"classifier_offset": 1.0}, **given
).fit(few, few[:, 0] > 0)
np.savez(sys.argv[1], **{name: [*fit.components_.flat, fit.summary_["objective"]] for name, fit in fits.items()})
"""
SURFACE = """
import inspect, json, sys
import click
from importlib import import_module
from d4l_net.cli import main
found = []
def walk(command, path):
    found.extend(f"{path} {word}" for p in command.params for word in (*p.opts, *p.secondary_opts) if word[0] == "-")
    found.extend(f"{path} ${p.envvar}" for p in command.params if p.envvar)
    for name in command.list_commands(click.Context(command)) if isinstance(command, click.Group) else ():
        walk(command.get_command(click.Context(command), name), f"{path} {name}")
for program in (main.d4l, main.agent, main.coordinator):
    walk(program, program.name)
def arguments(path, thing):
    for place, p in enumerate(inspect.signature(thing).parameters.values()):
        found.append(f"{path}({p.name})" + f" at {place}" * (p.kind == p.POSITIONAL_OR_KEYWORD))
for module, names in json.loads(sys.argv[1]).items():
    for name in names:
        if thing := getattr(import_module(module), name, None):
            if thing.__name__ != "D4LError":
                arguments(name, thing)
            for member in dir(thing) if inspect.isclass(thing) else ():
                if member[0] != "_":
                    found.append(f"{name}.{member}")
                    if inspect.isfunction(getattr(thing, member)):
                        arguments(f"{name}.{member}", getattr(thing, member))
print(json.dumps(found))
"""


def public_names():
    """The table under 'The public interface' in the docs, by module."""
    section = (
        (ROOT / "docs/compatibility.md")
        .read_text()
        .partition("## The public interface")[2]
        .partition("\n## ")[0]
    )
    rows = [line.split("`")[1::2] for line in section.splitlines() if line.startswith("| `d4l_net")]
    return {module: names for module, *names in rows}


@pytest.fixture(scope="module")
def release(tmp_path_factory):
    folder = tmp_path_factory.mktemp("release")
    try:
        tree = subprocess.run(
            ["git", "archive", RELEASE, "d4l_net"], cwd=ROOT, capture_output=True, check=True
        )
    except (OSError, subprocess.CalledProcessError):
        pytest.skip(f"this copy has no git history with the commit {RELEASE}")
    subprocess.run(["tar", "-x"], cwd=folder, input=tree.stdout, check=True)
    return folder


def run(tree, script, argument):
    environment = ENVIRONMENT | {"PYTHONPATH": str(tree)}
    check = f"import d4l_net; assert d4l_net.__file__.startswith({str(tree)!r})\n"
    command = [sys.executable, "-P", "-c", check + script, str(argument)]
    done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=2 * PATIENCE)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_with_given_weights_and_a_seed_every_method_gives_the_releases_bits(release, tmp_path):
    run(release, FITS, tmp_path / "then.npz")
    run(ROOT, FITS, tmp_path / "now.npz")
    then, now = np.load(tmp_path / "then.npz"), np.load(tmp_path / "now.npz")
    assert len(then) == 17
    assert [name for name in then if not np.array_equal(then[name], now[name])] == []


def test_every_flag_variable_and_argument_of_the_release_remains(release):
    then, now = (set(json.loads(run(tree, SURFACE, json.dumps(public_names())))) for tree in (release, ROOT))
    assert {"d4l run --atoms", "Model.encode(samples) at 1", "rebuild(sigma) at 2"} <= then
    assert sorted(then - now) == []


def test_the_listed_names_can_be_imported_and_cover_what_the_packages_export():
    listed = public_names()
    for module, names in listed.items():
        assert [name for name in names if not hasattr(import_module(module), name)] == []
    for module in ("d4l_net", "d4l_net.problems", "d4l_net.apps.denoise", "d4l_net.apps.bicluster"):
        assert set(import_module(module).__all__) <= set(listed[module])
