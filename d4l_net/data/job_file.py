"""A job from a TOML file, flags, or both, with the files that it names."""

from collections.abc import Mapping
from dataclasses import fields, replace
from pathlib import Path
from typing import Any
from zipfile import BadZipFile, ZipFile

from d4l_net.arrays import Array
from d4l_net.data.reader import Table, read_samples
from d4l_net.data.schedules.files import load_topology
from d4l_net.errors import D4LError, suggest
from d4l_net.job import Job, typed_option
from d4l_net.methods.catalog import check_job, method_of
from d4l_net.methods.fast.sparsity import check_steering
from d4l_net.model import Model
from d4l_net.problems.catalog import find_problem
from d4l_net.store.job_file import current_options
from d4l_net.store.model_file import load_model
from d4l_net.topology.spec import BUILTIN, Topology

#: Options that name a file, whose contents the job then holds.
FILE_OPTIONS = {
    "column_scales": "With --standardize: public means and, below them, deviations, in place of the sites' own.",
    "degradation": "low-rank-sparse: the M x M matrix H.",
}
_KEYS = [option.name for option in fields(Job) if option.metadata] + list(FILE_OPTIONS)
_MOST_FOR_COMPLETE = 32  # agents
_NOT_FILES = {"topology": BUILTIN, "init": ("random", "samples")} | dict.fromkeys(FILE_OPTIONS, ())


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
    if scales := given.pop("column_scales", None):
        settings |= _read_scales(scales, settings | given)
    topology = load_topology((settings | given).get("topology") or _default_topology(settings | given))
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
            settings[key] = typed_option("init" if key in FILE_OPTIONS else key, value)  # here it is a path
        except TypeError as error:
            raise D4LError(f"{path}: {written} = {value!r} is unfit; {error}") from None
        if key in _NOT_FILES and value not in _NOT_FILES[key]:
            settings[key] = str(path.parent / value)
            if not (path.parent / value).exists():
                known = f"; {suggest(value, _NOT_FILES[key])}" if _NOT_FILES[key] else "; check the path"
                raise D4LError(f"{path}: {written} = '{value}' is no file{known}")
    return settings


def _default_topology(settings: Mapping[str, Any]) -> str:
    """Masks must cancel to eleven digits, so they get a schedule that averages exactly, where one is affordable."""
    agents = settings.get("agents", Job.agents)
    is_exact = agents & (agents - 1) == 0
    return (
        "complete"
        if settings.get("masks") and not is_exact and agents <= _MOST_FOR_COMPLETE
        else Job.topology
    )


def _read_scales(
    source: str | Table, settings: Mapping[str, Any]
) -> dict[str, Array | tuple[str, ...] | None]:
    if not settings.get("standardize"):
        raise D4LError("--column-scales has no meaning by itself; add --standardize")
    if settings.get("start") is not None:
        raise D4LError(
            "--column-scales does not go with an --init file; a model brings its own, so leave one out"
        )
    table = source if isinstance(source, Table) else read_samples(Path(source), dtype="float64")
    if len(table.samples) != 2 or table.samples[1].min() <= 0:
        place = "" if isinstance(source, Table) else f"{source}: "
        raise D4LError(
            f"{place}--column-scales needs two rows under the columns' names: "
            "the means, and then the deviations, which must be above 0"
        )
    shifts = not find_problem(settings.get("problem", Job.problem)).nonnegative
    return {
        "start_columns": table.columns or (),
        "column_means": table.samples[0] if shifts else None,
        "column_scales": table.samples[1],
    }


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
