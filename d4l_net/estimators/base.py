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
from sklearn.utils import get_tags
from sklearn.utils.validation import check_array, check_is_fitted, check_random_state, validate_data

from d4l_net.blocks import Matrix, as_csr, has_nan, is_sparse
from d4l_net.data.job_file import FILE_OPTIONS, load_job
from d4l_net.data.table import Table
from d4l_net.errors import D4LError, suggest
from d4l_net.estimators.backends import run_on
from d4l_net.job import Job, typed_option
from d4l_net.model import Model
from d4l_net.problems.catalog import find_problem
from d4l_net.runtime.checks import check_tables
from d4l_net.runtime.launcher import split_table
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
    *FILE_OPTIONS,
}
_ARRAY_OPTIONS = ("start", "degradation")
#: Remedies that name a flag of the reader's, or one that takes no value.
_PHRASES = {
    "--init samples": "options['init'] samples",
    "--column-scales FILE": "column_scales",
    "add --standardize": "set standardize=True",
    "try --standardize": "try standardize=True",
    " with --ignore-column": "",
    "use --ignore-column": "leave them out",
    "declare a code for missing values with --missing": "set it to NaN",
    "check each one's --data": "check the shards",
    ", and check --transpose": "",
}


@dataclass(eq=False, repr=False)
class Estimator(BaseEstimator):  # type: ignore[misc]
    """The dataclass writes the `__init__` that scikit-learn asks for: it only stores its arguments."""

    n_components: int | None = None
    _: KW_ONLY
    alpha: float | None = None
    l2: float | None = 0.0
    standardize: bool = False
    n_agents: int | None = None
    topology: str | os.PathLike[str] = Job.topology
    method: str = Job.method
    n_steps: int | None = None
    tol: float = Job.tol
    dict_init: ArrayLike | None = None
    masks: bool = False
    epsilon: float | None = None
    sample_norm: float | None = None
    delta: float | None = None
    column_scales: ArrayLike | str | os.PathLike[str] | None = None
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
        self.n_features_in_ = model.parameters.features
        if model.columns:
            self.feature_names_in_ = np.array(model.columns, dtype=object)

    def _validated(self, X: ArrayLike, reset: bool) -> Matrix:
        finite = "allow-nan" if get_tags(self).input_tags.allow_nan else True
        samples = validate_data(
            self, X, accept_sparse="csr", dtype=FLOATS, reset=reset, ensure_all_finite=finite
        )
        return as_csr(samples) if is_sparse(samples) else samples

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _samples(self, X: ArrayLike) -> Matrix:
        """New samples for a fitted estimator."""
        check_is_fitted(self, "model_")
        return self._validated(X, reset=False)

    def _table(self, X: ArrayLike) -> Table:
        samples = self._validated(X, reset=True)
        return Table(samples, tuple(getattr(self, "feature_names_in_", ())) or None)

    def _tables(self, shards: Sequence[ArrayLike]) -> list[Table]:
        """Each keeps its own column names, so that the job matches them as it does between sites."""
        if getattr(shards, "ndim", 3) < 3 or not len(shards):
            raise D4LError("shards must be a list with a 2-D array for each agent; for one array, use fit")
        return [self._table(X) for X in shards]

    def _learn(self, tables: Sequence[Table], split: bool) -> Self:
        """With `split`, the one table is cut into consecutive shards."""
        try:
            job, topology = self._job(tables, self.n_agents if split else len(tables))
            tables = split_table(tables[0], job.agents) if split else tables
            check_tables(job, {f"shard {agent}": table for agent, table in enumerate(tables)})
            if job.init == "samples":
                warnings.warn(self._reworded(SAMPLES_WARNING), stacklevel=3)
            outcome = run_on(self.backend, job, topology, tables)
        except D4LError as error:
            raise D4LError(self._reworded(str(error)), error.kind) from None
        self._adopt(outcome.model)
        self.history_, self.summary_ = outcome.history, outcome.summary
        self.n_iter_ = outcome.summary["steps"]
        for text, kind in zip(outcome.summary["warnings"], outcome.summary["warning_kinds"], strict=True):
            unfinished = kind == DoubtKind.UNSETTLED
            warnings.warn(
                self._reworded(text), ConvergenceWarning if unfinished else UserWarning, stacklevel=3
            )
        for text in outcome.site_warnings:
            warnings.warn(self._reworded(text), stacklevel=3)
        return self

    def _parameter_names(self) -> dict[str, str]:
        """For each job option that is a parameter of this estimator, the parameter's name."""
        names = {_JOB_NAMES.get(name, name): name for name in self.get_params(deep=False)}
        return {option: name for option, name in names.items() if option in _JOB_OPTIONS}

    def _job(self, tables: Sequence[Table], agents: int | None) -> tuple[Job, Topology]:
        own = self._parameter_names()
        settings = {option: getattr(self, name) for option, name in own.items()}
        settings |= {"agents": agents, "seed": self._seed()} | (
            {"problem": self._problem} if self._problem else {}
        )
        for option in self.options or ():
            if option in own and (
                own[option] != option or settings[option] is not getattr(type(self), option)
            ):
                raise D4LError(f"options holds '{option}'; use the parameter {own[option]} instead")
            if option not in own and option not in (known := _JOB_OPTIONS - settings.keys()):
                raise D4LError(f"options holds the unknown key '{option}'; {suggest(str(option), known)}")
        has_gaps = any(has_nan(table.samples) for table in tables)
        settings = {"fit_incomplete": has_gaps} | settings | dict(self.options or {})
        if has_gaps and (settings["epsilon"] is not None or not settings["fit_incomplete"]):
            obstacle = "--epsilon" if settings["fit_incomplete"] else "--fit-incomplete"
            raise D4LError(f"X holds NaN; fill in or drop those rows, or leave out {obstacle}")
        if settings["topology"] == Job.topology:  # the default, which `masks` may better
            settings["topology"] = None
        # scikit-learn's default of no ridge would spoil the other default weights here.
        needs_ridge = settings["fit_incomplete"] or find_problem(settings["problem"]).sparse_atoms
        if needs_ridge and settings["l1"] is None and settings["l2"] == 0:
            settings["l2"] = None
        flags = {option: _plain(option, value, own.get(option, option)) for option, value in settings.items()}
        return load_job(
            None, flags, {"dtype": np.result_type(*(table.samples.dtype for table in tables)).name}
        )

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

        for flags, words in _PHRASES.items():
            message = message.replace(flags, words)
        return re.sub(r"--([a-z][a-z0-9-]*)", name, message)


def _plain(option: str, value: Any, shown_as: str) -> Any:
    """The value as a job holds it. A parameter grid hands out NumPy scalars."""
    if value is None:
        return None
    if option in _ARRAY_OPTIONS:
        return check_array(value, dtype=np.float64, copy=True, input_name=shown_as)
    value = os.fspath(value) if isinstance(value, os.PathLike) else value
    if option == "column_scales":
        names = tuple(name for name in getattr(value, "columns", ()) if isinstance(name, str))
        return (
            value if isinstance(value, str) else Table(check_array(value, dtype=np.float64, copy=True), names)
        )
    try:
        return typed_option(option, value.item() if isinstance(value, np.generic) else value)
    except TypeError as error:
        raise D4LError(f"{shown_as}={value!r} is unfit; {error}") from None


def _settings_of(model: Model) -> dict[str, Any]:
    """The job options that state the model's problem."""
    parameters, usual = model.parameters, Job()
    settings = Job.options_of(parameters) | model.preparation_options
    settings |= {"atoms": parameters.atoms - parameters.rank, "fit_incomplete": parameters.incomplete}
    if not find_problem(parameters.problem).sparse_atoms:  # there, leaving them out would not mean zero
        settings = {name: value for name, value in settings.items() if not name.startswith("atom_l") or value}
    return {
        name: value
        for name, value in settings.items()
        if name == "problem" or isinstance(value, np.ndarray) or value != getattr(usual, name)
    }
