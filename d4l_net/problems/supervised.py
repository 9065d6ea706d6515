"""The supervised loss: reconstruction, plus the logistic loss of a bilinear classifier."""

import numpy as np

from d4l_net.arrays import Array
from d4l_net.problems.losses import Batch, Loss, Quadratic

_RECONSTRUCTION = Quadratic()
_LOGISTIC_SMOOTHNESS = 0.25


class Supervised(Loss):
    """log(1 + exp(−y x C sᵀ)) + ‖s − x A‖²/2 for each sample s, where the dictionary is [A | C], K x 2M."""

    groups = 2
    needs_labels = True

    def synthesis(self, dictionary: Array) -> Array:
        return dictionary[:, : dictionary.shape[1] // 2]

    def value(self, dictionary: Array, codes: Array, batch: Batch) -> float:
        margins = np.einsum("ij,ij->i", codes, _directions(dictionary, batch))
        return _RECONSTRUCTION.value(self.synthesis(dictionary), codes, batch) + float(
            np.logaddexp(0, -margins).sum()
        )

    def code_gradient(self, dictionary: Array, codes: Array, batch: Batch) -> Array:
        directions = _directions(dictionary, batch)
        gradient = _RECONSTRUCTION.code_gradient(self.synthesis(dictionary), codes, batch)
        return np.asarray(gradient + _slopes(codes, directions) * directions)

    def dictionary_gradient(self, dictionary: Array, codes: Array, batch: Batch) -> Array:
        slopes = _slopes(codes, _directions(dictionary, batch)) * _labels(batch)
        atoms = _RECONSTRUCTION.dictionary_gradient(self.synthesis(dictionary), codes, batch)
        return np.hstack([atoms, (slopes * codes).T @ batch.samples])

    def code_curvature(self, dictionary: Array, batch: Batch) -> Array:
        # A sample's logistic Hessian has rank one, with norm at most ‖C sᵀ‖²/4.
        classifier = dictionary[:, dictionary.shape[1] // 2 :]
        steepest = max(
            _largest_squared_norm(batch.samples[start : start + 4096] @ classifier.T)
            for start in range(0, len(batch), 4096)
        )
        gram = _RECONSTRUCTION.code_curvature(self.synthesis(dictionary), batch)
        return np.asarray(gram + _LOGISTIC_SMOOTHNESS * steepest * np.eye(len(gram), dtype=gram.dtype))

    def dictionary_curvature(self, codes: Array, batch: Batch) -> Array:
        # (x Δ sᵀ)² ≤ ‖x Δ‖² ‖s‖².
        weighted = codes * np.linalg.norm(batch.samples, axis=1, keepdims=True)
        return np.stack([codes.T @ codes, _LOGISTIC_SMOOTHNESS * (weighted.T @ weighted)])

    def lipschitz_bound(self, squared_radius: float, batch: Batch) -> float:
        return squared_radius * max(1.0, _LOGISTIC_SMOOTHNESS * _largest_squared_norm(batch.samples))


def _labels(batch: Batch) -> Array:
    assert batch.labels is not None, "a supervised batch carries labels"
    return batch.labels[:, None]


def _directions(dictionary: Array, batch: Batch) -> Array:
    """y C sᵀ for each sample, n x K: the gradient of its margin in its code."""
    return np.asarray(_labels(batch) * (batch.samples @ dictionary[:, dictionary.shape[1] // 2 :].T))


def _slopes(codes: Array, directions: Array) -> Array:
    """The derivative of log(1 + exp(−m)) at each margin, n x 1; tanh cannot overflow."""
    return np.asarray(0.5 * np.tanh(0.5 * np.einsum("ij,ij->i", codes, directions)) - 0.5)[:, None]


def _largest_squared_norm(rows: Array) -> float:
    return float(np.einsum("ij,ij->i", rows, rows).max())
