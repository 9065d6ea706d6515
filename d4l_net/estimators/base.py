"""What all estimators share: their parameters as a job, fitting on shards, and model files."""

import os
import re
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, fields
from numbers import Integral
from pathlib import Path
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_array, check_is_fitted, check_random_state, validate_data

from d4l_net.arrays import Array
from d4l_net.data.job_file import load_job
from d4l_net.data.shards import shard_slices
from d4l_net.data.table import Table
from d4l_net.errors import D4LError, suggest
from d4l_net.estimators.backends import run_on
from d4l_net.job import Job, typed_option
from d4l_net.model import Model
from d4l_net.problems.catalog import find_problem
from d4l_net.runtime.site import SAMPLES_WARNING
from d4l_net.shards.doubts import DoubtKind
from d4l_net.store.model_file import load_model, save_model
from d4l_net.topology.spec import Topology

FLOATS = [np.float64, np.float32]  # anything else becomes the first
#: Under scikit-learn's tolerance for a result that should not depend on the other rows of X.
FLOAT64_TOLERANCE = 1e-10

#: The parameters that are called otherwise in a job.
_JOB_NAMES = {
    "n_components": "atoms",
    "alpha": "l1",
    "atom_alpha": "atom_l1",
    "n_agents": "agents",
    "n_steps": "steps",
    "random_state": "seed",
    "dict_init": "start",
}
_JOB_OPTIONS = {option.name for option in fields(Job) if option.metadata} - {"transpose"} | {
    "start",
    "degradation",
}
_ARRAY_OPTIONS = ("start", "degradation")


@dataclass(eq=False, repr=False)
class Estimator(BaseEstimator):  # type: ignore[misc]
    """The dataclass writes the `__init__` that scikit-learn asks for: it only stores its arguments."""

    n_components: int | None = None
    _: KW_ONLY
    alpha: float | None = None
    l2: float | None = 0.0
    n_agents: int | None = None
    topology: str | os.PathLike[str] = Job.topology
    method: str = Job.method
    n_steps: int | None = None
    tol: float = Job.tol
    dict_init: ArrayLike | None = None
    backend: str = "simulator"
    options: Mapping[str, Any] | None = None
    random_state: int | np.random.RandomState | None = None

    #: None where the problem is a parameter.
    _problem: ClassVar[str | None] = None

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """A fitted estimator from a model.npz, or from the run directory that holds one."""
        model = load_model(Path(path))
        problem = model.parameters.problem
        if cls._problem not in (None, problem) or (cls._problem is None and model.classifier is not None):
            other = "Learning" if model.classifier is None else "Classifier"
            raise D4LError(f"{path}: its problem is {problem}; load it with DecentralizedDictionary{other}")
        settings, own = _settings_of(model), cls()._parameter_names()
        if cls._problem:
            del settings["problem"]
        arguments = {own[name]: settings.pop(name) for name in list(settings) if name in own}
        estimator = cls(**arguments, options=settings or None)
        estimator._adopt(model)
        estimator.n_features_in_ = model.parameters.features
        if model.columns:
            estimator.feature_names_in_ = np.array(model.columns, dtype=object)
        return estimator

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write a model.npz, for `load` and for the commands."""
        check_is_fitted(self, "model_")
        if Path(path).exists() and not overwrite:
            raise D4LError(f"{path} exists; choose another path, or pass overwrite=True")
        save_model(Path(path), self.model_)

    def _adopt(self, model: Model) -> None:
        self.model_ = model
        self.components_ = model.components
        self.alpha_ = model.parameters.l1

    def _samples(self, X: ArrayLike) -> Array:
        """New samples for a fitted estimator."""
        check_is_fitted(self, "model_")
        return np.asarray(validate_data(self, X, dtype=FLOATS, reset=False))

    def _checked_shards(self, shards: Sequence[ArrayLike]) -> list[Array]:
        if getattr(shards, "ndim", 3) < 3 or not len(shards):
            raise D4LError("shards must be a list with a 2-D array for each agent; for one array, use fit")
        return [validate_data(self, X, dtype=FLOATS, reset=not agent) for agent, X in enumerate(shards)]

    def _learn(self, parts: Sequence[Array], labels: Sequence[Array] | None, split: bool) -> Self:
        """With `split`, the one part is cut into consecutive shards."""
        try:
            job, topology = self._job(np.result_type(*parts).name, self.n_agents if split else len(parts))
            if split:
                cuts = shard_slices(len(parts[0]), job.agents)
                parts, labels = (
                    [parts[0][rows] for rows in cuts],
                    labels and [labels[0][rows] for rows in cuts],
                )
            columns = tuple(getattr(self, "feature_names_in_", ())) or None
            tables = [
                Table(part, columns, labels=labels[agent] if labels else None)
                for agent, part in enumerate(parts)
            ]
            if job.init == "samples":
                warnings.warn(self._reworded(SAMPLES_WARNING), stacklevel=3)
            outcome = run_on(self.backend, job, topology, tables)
        except D4LError as error:
            raise D4LError(self._reworded(str(error))) from None
        self._adopt(outcome.model)
        self.history_, self.summary_ = outcome.history, outcome.summary
        self.n_iter_ = outcome.summary["steps"]
        for text, kind in zip(outcome.summary["warnings"], outcome.summary["warning_kinds"], strict=True):
            unfinished = kind == DoubtKind.UNSETTLED
            warnings.warn(
                self._reworded(text), ConvergenceWarning if unfinished else UserWarning, stacklevel=3
            )
        return self

    def _parameter_names(self) -> dict[str, str]:
        """For each job option that is a parameter of this estimator, the parameter's name."""
        names = {_JOB_NAMES.get(name, name): name for name in self.get_params(deep=False)}
        return {option: name for option, name in names.items() if option in _JOB_OPTIONS}

    def _job(self, dtype: str, agents: int | None) -> tuple[Job, Topology]:
        own = self._parameter_names()
        settings = {option: getattr(self, name) for option, name in own.items()}
        settings |= {"agents": agents, "seed": self._seed()} | (
            {"problem": self._problem} if self._problem else {}
        )
        for option in self.options or ():
            if option in own:
                raise D4LError(f"options holds '{option}'; use the parameter {own[option]} instead")
            if option not in (known := _JOB_OPTIONS - settings.keys()):
                raise D4LError(f"options holds the unknown key '{option}'; {suggest(str(option), known)}")
        settings |= self.options or {}
        flags = {option: _plain(option, value, own.get(option, option)) for option, value in settings.items()}
        return load_job(None, flags, {"dtype": dtype})

    def _seed(self) -> int:
        """An integer is the job's seed itself, so that the command line gives the same model."""
        if isinstance(self.random_state, Integral):
            return int(self.random_state)
        return int(check_random_state(self.random_state).randint(2**31 - 1))

    def _reworded(self, message: str) -> str:
        """The core names command-line flags; here the same things are parameters."""
        own = self._parameter_names() | {"init": "dict_init"}

        def name(match: re.Match[str]) -> str:
            option = match[1].replace("-", "_")
            return own.get(option) or (f"options['{option}']" if option in _JOB_OPTIONS else match[0])

        return re.sub(
            r"--([a-z][a-z0-9-]*)", name, message.replace("--init samples", "options['init'] samples")
        )


def _plain(option: str, value: Any, shown_as: str) -> Any:
    """The value as a job holds it. A parameter grid hands out NumPy scalars."""
    if value is None:
        return None
    if option in _ARRAY_OPTIONS:
        return check_array(value, dtype=np.float64, copy=True, input_name=shown_as)
    value = os.fspath(value) if isinstance(value, os.PathLike) else value
    try:
        return typed_option(option, value.item() if isinstance(value, np.generic) else value)
    except TypeError as error:
        raise D4LError(f"{shown_as}={value!r} is unfit; {error}") from None


def _settings_of(model: Model) -> dict[str, Any]:
    """The job options that state the model's problem."""
    parameters, usual = model.parameters, Job()
    settings = Job.options_of(parameters) | model.preparation_options
    settings["atoms"] = parameters.atoms - parameters.rank
    if not find_problem(parameters.problem).sparse_atoms:  # there, leaving them out would not mean zero
        settings = {name: value for name, value in settings.items() if not name.startswith("atom_l") or value}
    return {
        name: value
        for name, value in settings.items()
        if name == "problem" or isinstance(value, np.ndarray) or value != getattr(usual, name)
    }
