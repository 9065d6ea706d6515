"""Groups of rows and of columns from a sparse factorisation, and the paper's score for them."""

import math

import numpy as np

from d4l_net.arrays import Array
from d4l_net.errors import D4LError

_RESTARTS = 100
_PRELIMINARY_SHARE = 0.1
_MOST_ITERATIONS = 300


def cluster_rows(points: Array, clusters: int, seed: int = 0) -> Array:
    """The paper's procedure: the best of 100 runs of k-means, each started from a clustering of 10% of the points.

    Labels count from 0 in order of first appearance. Fewer distinct points than `clusters` give fewer groups.
    """
    if not 1 <= clusters <= len(points):
        raise D4LError(f"--clusters is {clusters}, for {len(points):,} rows; use from 1 to {len(points)}")
    points, random = np.asarray(points, np.float64), np.random.default_rng(seed)
    few = max(clusters, math.ceil(_PRELIMINARY_SHARE * len(points)))
    best, least = np.zeros(len(points), np.int64), math.inf
    for _ in range(_RESTARTS):
        subset = points[random.choice(len(points), few, replace=False)]
        _, centres, _ = _k_means(subset, subset[:clusters])
        labels, _, scatter = _k_means(points, centres)
        if scatter < least:
            best, least = labels, scatter
    _, first, labels = np.unique(best, return_index=True, return_inverse=True)
    return np.asarray(first.argsort().argsort()[labels], np.int64)


def _k_means(points: Array, centres: Array) -> tuple[Array, Array, float]:
    """Labels, centres and the sum of squared distances. SciPy's own loops would drop or keep an empty cluster."""
    from scipy.cluster.vq import vq

    centres, previous = centres.copy(), None
    for _ in range(_MOST_ITERATIONS):
        labels, distances = vq(points, centres, check_finite=False)
        if previous is not None and np.array_equal(labels, previous):
            break
        previous, sizes = labels, np.bincount(labels, minlength=len(centres))
        centres[...] = 0
        np.add.at(centres, labels, points)
        centres /= np.maximum(sizes, 1)[:, None]
        if len(empty := np.flatnonzero(sizes == 0)):
            centres[empty] = points[np.argsort(-distances)[: len(empty)]]
    return labels, centres, float(distances @ distances)


def group_columns(components: Array, codes: Array, row_labels: Array) -> tuple[Array, Array]:
    """For each column, the row group in which its fit is highest (-1 if the fit is zero), and that fit's lead."""
    profiles = np.array([components[:, row_labels == group].mean(axis=1) for group in np.unique(row_labels)])
    means = codes @ profiles.T  # columns x row groups
    labels = np.where(means.any(axis=1), means.argmax(axis=1), -1)
    return labels.astype(np.int64), means.max(axis=1) - means.mean(axis=1)


def jaccard(truth: Array, labels: Array) -> float:
    """The paper's index Σ|C ∩ C̃| / Σ|C ∪ C̃| over the classes C, each cluster standing for its commonest class."""
    if np.shape(truth) != np.shape(labels) or np.ndim(truth) != 1 or not len(truth):
        raise D4LError(
            f"the labels have shapes {np.shape(truth)} and {np.shape(labels)}; give one of each a row"
        )
    classes, groups = np.unique(truth, return_inverse=True)[1], np.unique(labels, return_inverse=True)[1]
    right = sum(int(np.bincount(classes[groups == group]).max()) for group in range(groups.max() + 1))
    return right / (2 * len(classes) - right)  # a misplaced row is in two unions
