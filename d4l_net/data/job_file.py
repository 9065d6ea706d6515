"""A job from a TOML file, flags, or both, with the files that it names."""

from collections.abc import Mapping
from dataclasses import fields, replace
from pathlib import Path
from typing import Any
from zipfile import BadZipFile, ZipFile

from d4l_net.data.reader import read_samples
from d4l_net.data.schedules.files import load_topology
from d4l_net.errors import D4LError, suggest
from d4l_net.job import Job, typed_option
from d4l_net.methods.catalog import check_job, method_of
from d4l_net.methods.fast.sparsity import check_steering
from d4l_net.model import Model
from d4l_net.store.job_file import current_options
from d4l_net.store.model_file import load_model
from d4l_net.topology.spec import BUILTIN, Topology

_KEYS = [option.name for option in fields(Job) if option.metadata] + ["degradation"]
_NOT_FILES = {"topology": BUILTIN, "init": ("random", "samples"), "degradation": ()}


def load_job(
    path: Path | None, flags: Mapping[str, Any], defaults: Mapping[str, Any] | None = None
) -> tuple[Job, Topology]:
    """Flags win over the file, which wins over the model that `init` names, which wins over `defaults`."""
    given = (read_job_file(path) if path else {}) | {
        name: value for name, value in flags.items() if value is not None
    }
    if isinstance(given.get("degradation"), str):
        given["degradation"] = read_samples(Path(given["degradation"]), dtype="float64").samples
    settings = dict(defaults or {})
    if given.get("init", "random") not in _NOT_FILES["init"]:
        source = Path(given["init"])
        settings |= _start_from(source, given.get("problem"))
        given["init"] = source.name
        if "atom_nonzeros" in given:
            settings.pop("atom_l1", None)
    topology = load_topology(given.get("topology", settings.get("topology", Job.topology)))
    if topology.agents:
        settings["agents"] = topology.agents
    job = replace(Job(**(settings | given)), topology=topology.name)
    if not job.standardize or (job.column_means is None) != job.kind.nonnegative:  # the model's are of no use
        job = replace(job, column_means=None, column_scales=None)
    check_job(job)
    check_steering(job, method_of(job).pacer)
    return job, topology


def read_job_file(path: Path) -> dict[str, Any]:
    """Keys are the flags' names, with - or _. Paths are relative to the file."""
    from d4l_net.data.text import read_toml

    settings: dict[str, Any] = {}
    for written, value in current_options(path, read_toml(path)).items():
        key = written.strip().lower().replace("-", "_")
        if isinstance(value, dict):
            raise D4LError(f"{path}: a job file has no [{written}] section; put its keys at the top")
        if key not in _KEYS:
            raise D4LError(f"{path}: unknown key '{written}'; {suggest(key, _KEYS)}")
        if key in settings:
            raise D4LError(f"{path}: '{written}' is given twice; keep one")
        try:
            settings[key] = typed_option("init" if key == "degradation" else key, value)  # here it is a path
        except TypeError as error:
            raise D4LError(f"{path}: {written} = {value!r} is unfit; {error}") from None
        if key in _NOT_FILES and value not in _NOT_FILES[key]:
            settings[key] = str(path.parent / value)
            if not (path.parent / value).exists():
                known = f"; {suggest(value, _NOT_FILES[key])}" if _NOT_FILES[key] else "; check the path"
                raise D4LError(f"{path}: {written} = '{value}' is no file{known}")
    return settings


def _start_from(source: Path, problem: str | None) -> dict[str, Any]:
    if not source.exists():
        raise D4LError(f"--init {source}: no such file; use random, samples, a .npy of atoms or a model")
    if source.is_dir() or _is_model(source):
        model = load_model(source)
        carried = _settings_of(model) if problem in (None, model.parameters.problem) else {}
        carried |= {
            "start_columns": model.columns,
            "column_means": model.means,
            "column_scales": model.scales,
        }
        return carried | {
            "start": (model.dictionary if "problem" in carried else model.components).astype("float64")
        }
    return {"start": read_samples(source, dtype="float64").samples}


def _is_model(source: Path) -> bool:
    try:
        with ZipFile(source) as archive:
            return {"header.npy", "components.npy"} <= set(archive.namelist())
    except (BadZipFile, ValueError, NotImplementedError):  # the reader names what is wrong with it
        return False


def _settings_of(model: Model) -> dict[str, Any]:
    """So that a job carries on with the problem that the model was solving."""
    return Job.options_of(model.parameters) | model.preparation_options
