"""The problems without labels, as transformers from samples to codes."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils.validation import check_array, check_is_fitted

from d4l_net.arrays import Array
from d4l_net.blocks import has_nan
from d4l_net.errors import D4LError
from d4l_net.estimators.base import FLOAT64_TOLERANCE, FLOATS, Estimator
from d4l_net.job import Job
from d4l_net.model import Model
from d4l_net.problems.catalog import build_problem


@dataclass(eq=False, repr=False, kw_only=True)
class _Transformer(ClassNamePrefixFeaturesOutMixin, TransformerMixin, Estimator):  # type: ignore[misc]
    huber: float | None = None

    def fit(self, X: ArrayLike, y: object = None) -> Self:
        """Cut X, samples x features, into `n_agents` consecutive shards and learn from them."""
        return self._learn([self._table(X)], split=True)

    def fit_shards(self, shards: Sequence[ArrayLike]) -> Self:
        """Learn with one agent for each array, whatever `n_agents` says. DataFrames are matched by column name."""
        return self._learn(self._tables(shards), split=False)

    def transform(self, X: ArrayLike) -> Array:
        """The codes that solve the fitted problem for these samples, in their precision."""
        samples = self._samples(X)
        return self._model_for(samples).encode(
            samples, FLOAT64_TOLERANCE if samples.dtype == np.float64 else None
        )

    def inverse_transform(self, X: ArrayLike) -> Array:
        """The samples that these codes stand for, with `standardize` undone."""
        check_is_fitted(self, "model_")
        codes = check_array(X, dtype=FLOATS)
        if codes.shape[1] != len(self.components_):
            raise D4LError(
                f"the codes have {codes.shape[1]} columns, not {len(self.components_)}; give what transform gives"
            )
        return self.model_.preparation.restore(self.model_.decode(codes)).astype(codes.dtype, copy=False)

    def score(self, X: ArrayLike, y: object = None) -> float:
        """Minus the mean loss and code penalty of a sample at its best codes, so higher is better."""
        samples = self._samples(X)
        on_atoms = build_problem(self.model_.parameters).dictionary_penalty(
            self.components_.astype(samples.dtype)
        )
        return (on_atoms - self._model_for(samples).objective(samples)) / int(samples.shape[0])

    def _model_for(self, samples: Array) -> Model:
        """A fold may have gaps where the one that was fitted had none."""
        model = self.model_
        return (
            replace(model, parameters=replace(model.parameters, incomplete=True))
            if has_nan(samples)
            else model
        )

    @property
    def _n_features_out(self) -> int:
        return len(self.components_)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        tags.input_tags.allow_nan = True
        return tags


@dataclass(eq=False, repr=False, kw_only=True)
class DecentralizedDictionaryLearning(_Transformer):
    """Agents that each hold some rows of X minimise ‖X − U V‖²/2 + alpha ‖U‖₁ + l2 ‖U‖²/2 together.

    U holds the codes. The rows of V are the atoms, of norm at most 1. NaN in X is a missing cell, and is left
    out of the loss.

    Parameters
    ----------
    n_components : int, optional
        The number of atoms. By default one for each feature, at most 64.
    alpha : float, optional
        As in scikit-learn's `DictionaryLearning`. By default it follows the data's spread.
    l2 : float or None, default=0
        The ridge on the codes. None takes the command line's default. So does 0 where `alpha` is left out
        and X has gaps, or the atoms are sparse.
    standardize : bool, default=False
        Give each column mean 0 and deviation 1 over all shards. `DecentralizedNMF` only divides.
    n_agents : int, optional
        Into how many shards `fit` cuts X. By default 4, or as many as a topology file has.
    topology : str or path, default="exponential"
        A built-in topology or a schedule file.
    method : {"fast", "linearized", "plain", "atc", "prox-pda"}, default="fast"
    n_steps : int, optional
        Take exactly this many local steps. By default, stop on convergence.
    tol : float, default=5e-4
        Stop when recent steps lower the objective by less than this share.
    dict_init : array of shape (n_components, n_features), optional
        The first dictionary. By default a random one that all agents share.
    masks : bool, default=False
        Hide each agent's sums from all others.
    epsilon, sample_norm, delta : float, optional
        Differential privacy for each sample, which is cut to `sample_norm`. The noise ignores `random_state`.
    column_scales : array of shape (2, n_features) or path, optional
        Public means and deviations for `standardize`, which needs them under `epsilon`.
    backend : {"simulator", "daemons"}, default="simulator"
        In this process, or one process for each agent, over sockets on this machine.
    options : dict, optional
        Any other job option, such as ``{"center": True, "tau_d": 50}``.
    random_state : int, RandomState or None
    huber : float, optional
        Use the smoothed Huber loss with this δ, in the data's units.
    problem : str, default="elastic-net"
        Any problem without labels, such as one given to `d4l_net.problems.register_problem`.

    Attributes
    ----------
    components_ : array of shape (n_components, n_features)
    alpha_ : float
        The `alpha` that was used.
    model_ : d4l_net.Model
    history_ : list of dict
        The lines of a run's metrics.jsonl. Like `summary_` and `n_iter_`, it is absent after `load`.
    summary_ : dict
        A run's summary.json.
    n_iter_ : int
        The number of local steps.
    """

    problem: str = Job.problem


@dataclass(eq=False, repr=False, kw_only=True)
class DecentralizedNMF(_Transformer):
    """Non-negative sparse coding: `DecentralizedDictionaryLearning` with no negative code or atom entry."""

    _problem = "nnsc"


@dataclass(eq=False, repr=False, kw_only=True)
class DecentralizedSparsePCA(_Transformer):
    """`DecentralizedDictionaryLearning` plus atom_alpha ‖V‖₁ + atom_l2 ‖V‖²/2 on the atoms V.

    The features are centred only with `standardize`.

    Parameters
    ----------
    atom_alpha : float, optional
        By default it follows the data's spread and size.
    atom_nonzeros : float, optional
        About this many nonzero entries an atom, in place of `atom_alpha`.
    atom_l2 : float, optional
        0 by default.
    """

    atom_alpha: float | None = None
    atom_nonzeros: float | None = None
    atom_l2: float | None = None

    _problem = "spca"


@dataclass(eq=False, repr=False, kw_only=True)
class DecentralizedLowRankSparse(_Transformer):
    """X as a part of low rank plus a part that is sparse in `n_components` atoms.

    It takes the parameters of `DecentralizedDictionaryLearning`, and these. The first `rank` rows of
    `components_` span the low-rank part.

    Parameters
    ----------
    rank : int, default=2
    zeta : float, optional
        The weight of the low-rank part's nuclear norm. By default it follows `alpha`.
    degradation : array of shape (n_features, n_features), optional
        H, such as a blur: the sparse part is seen as ``sparse @ H.T``.
    """

    rank: int = 2
    zeta: float | None = None
    degradation: ArrayLike | None = None

    _problem = "low-rank-sparse"

    def decompose(self, X: ArrayLike) -> tuple[Array, Array]:
        """The low-rank part of X, and its sparse part before any degradation."""
        samples = self._samples(X)
        return self._model_for(samples).decompose(samples)
