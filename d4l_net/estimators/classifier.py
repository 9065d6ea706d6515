"""The supervised problem, as a classifier of two classes."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import expit
from sklearn.base import ClassifierMixin
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_array, check_consistent_length, column_or_1d, validate_data

from d4l_net.arrays import Array
from d4l_net.data.labels import tidy_labels
from d4l_net.data.table import Table
from d4l_net.errors import D4LError
from d4l_net.estimators.base import FLOATS, Estimator


@dataclass(eq=False, repr=False, kw_only=True)
class DecentralizedDictionaryClassifier(ClassifierMixin, Estimator):  # type: ignore[misc]
    """A dictionary and a bilinear classifier of two classes, learned together. Labels stay with their agent.

    It takes the parameters of `DecentralizedDictionaryLearning` but `huber` and `problem`, and these, which
    follow the data's scale by default. `dict_init` holds the atoms and the classifier side by side.

    Parameters
    ----------
    classifier_norm : float, optional
        The bound on a row of the classifier. Lower it to regularise more.
    label_weight : float, optional
        The weight of the logistic loss beside the reconstruction error.
    """

    classifier_norm: float | None = None
    label_weight: float | None = None

    _problem = "supervised"

    def fit(self, X: ArrayLike, y: ArrayLike) -> Self:
        """Cut X and y into `n_agents` consecutive shards and learn from them."""
        _, labels = validate_data(self, X, y, accept_sparse="csr", dtype=FLOATS)
        return self._learn(self._labelled([self._table(X)], [labels]), split=True)._keep_labels()

    def fit_shards(self, shards: Sequence[ArrayLike], labels: Sequence[ArrayLike]) -> Self:
        """Learn with one agent for each array and its labels. An agent may hold one class only."""
        parts = self._tables(shards)
        if len(labels) != len(parts):
            raise D4LError(f"there are {len(parts)} shards and {len(labels)} label arrays; give one for each")
        targets = [column_or_1d(check_array(y, ensure_2d=False, dtype=None, input_name="y")) for y in labels]
        for part, target in zip(parts, targets, strict=True):
            check_consistent_length(part.samples, target)
        return self._learn(self._labelled(parts, targets), split=False)._keep_labels()

    def _labelled(self, tables: Sequence[Table], targets: Sequence[Array]) -> list[Table]:
        """Set `classes_`, and add the labels as the text that a job takes."""
        everything = np.concatenate(targets)
        check_classification_targets(everything)
        classes = np.unique(everything)
        if len(classes) == 1:
            raise D4LError("y holds one class only; give samples of two")
        if len(classes) > 2:
            raise D4LError(
                f"Only binary classification is supported. y has {len(classes)} classes; use OneVsRestClassifier"
            )
        if len(set(_names(classes).tolist())) < 2:
            raise D4LError(f"the classes {classes.tolist()} differ only in their spelling; rename one")
        self.classes_ = classes
        return [
            replace(table, labels=_names(classes)[np.searchsorted(classes, target)])
            for table, target in zip(tables, targets, strict=True)
        ]

    def _keep_labels(self) -> Self:
        """In the model, so that `load` gives them back with their type."""
        by_name = dict(zip(_names(self.classes_).tolist(), self.classes_.tolist(), strict=True))
        given = tuple(by_name[name] for name in self.model_.parameters.classes)
        plain = tuple(label.item() if isinstance(label, np.generic) else label for label in given)
        if all(type(label) in (bool, int, float, str) for label in plain):
            self._adopt(replace(self.model_, labels=plain))
        return self

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """The classes come back as `fit` got them. The commands know only text, whose whole numbers become integers."""
        estimator = super().load(path)
        names = estimator.model_.parameters.classes
        whole = all(name.removeprefix("-").isdecimal() and str(int(name)) == name for name in names)
        estimator.classes_ = np.unique(
            estimator.model_.labels or ([int(name) for name in names] if whole else names)
        )
        return estimator

    def decision_function(self, X: ArrayLike) -> Array:
        """The log odds of `classes_[1]`."""
        samples = self._samples(X)
        same_order = _names(self.classes_)[1] == self.model_.parameters.classes[1]
        return (self.model_.margins(samples) * (1 if same_order else -1)).astype(samples.dtype)

    def predict(self, X: ArrayLike) -> Array:
        positive = self.decision_function(X) > 0
        return np.asarray(self.classes_[positive.astype(int)])

    def predict_proba(self, X: ArrayLike) -> Array:
        margins = self.decision_function(X)
        return np.column_stack([expit(-margins), expit(margins)])

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags


def _names(classes: Array) -> Array:
    """As a file of these labels would be read."""
    return tidy_labels(np.array([str(label) for label in classes.tolist()]))
