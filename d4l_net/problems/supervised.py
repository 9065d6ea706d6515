"""The supervised loss: reconstruction, plus the logistic loss of a bilinear classifier."""

from dataclasses import dataclass

import numpy as np

from d4l_net.arrays import Array
from d4l_net.problems.losses import Batch, Loss, Quadratic

_RECONSTRUCTION = Quadratic()
_LOGISTIC_SMOOTHNESS = 0.25
_ROWS_AT_ONCE = 4096


@dataclass(frozen=True)
class Supervised(Loss):
    """‖s − x A‖²/2 + weight · log(1 + exp(−y m)) for each sample s, with the margin m = gain · x C (s + offset)ᵀ.

    The dictionary is [A | C], K x 2M. The defaults give the paper's loss.
    """

    weight: float = 1.0  # without it, the data's units would decide which term counts
    offset: float = 0.0  # without it, s and −s would share a class: their codes differ only in sign
    gain: float = 1.0  # keeps C near the size of A at any scale, so one step size and tolerance suit both

    groups = 2
    needs_labels = True

    def synthesis(self, dictionary: Array) -> Array:
        return dictionary[:, : dictionary.shape[1] // 2]

    def margins(self, dictionary: Array, codes: Array, samples: Array) -> Array:
        """The log odds of the label +1."""
        return _row_products(codes, self._directions(dictionary, samples))

    def value(self, dictionary: Array, codes: Array, batch: Batch) -> float:
        return float(self.sample_values(dictionary, codes, batch).sum(dtype=np.float64))

    def sample_values(self, dictionary: Array, codes: Array, batch: Batch) -> Array:
        residuals = codes @ self.synthesis(dictionary) - batch.samples
        logistic = np.logaddexp(0, -_labels(batch) * self.margins(dictionary, codes, batch.samples))
        return np.asarray(0.5 * _row_products(residuals, residuals) + self.weight * logistic)

    def code_gradient(self, dictionary: Array, codes: Array, batch: Batch) -> Array:
        directions = self._directions(dictionary, batch.samples)
        gradient = _RECONSTRUCTION.code_gradient(self.synthesis(dictionary), codes, batch)
        return np.asarray(gradient + self._slopes(_row_products(codes, directions), batch) * directions)

    def dictionary_gradient(self, dictionary: Array, codes: Array, batch: Batch) -> Array:
        slopes = self._slopes(self.margins(dictionary, codes, batch.samples), batch)
        atoms = _RECONSTRUCTION.dictionary_gradient(self.synthesis(dictionary), codes, batch)
        return np.hstack([atoms, (self.gain * slopes * codes).T @ (batch.samples + self.offset)])

    def code_curvature(self, dictionary: Array, batch: Batch) -> Array:
        # A sample's logistic Hessian has rank one, with norm at most ‖direction‖²/4.
        steepest = max(_largest_squared_norm(self._directions(dictionary, rows)) for rows in _runs(batch))
        gram = _RECONSTRUCTION.code_curvature(self.synthesis(dictionary), batch)
        return np.asarray(gram + self._smoothness * steepest * np.eye(len(gram), dtype=gram.dtype))

    def dictionary_curvature(self, codes: Array, batch: Batch) -> Array:
        # (x Δ sᵀ)² ≤ ‖x Δ‖² ‖s‖².
        norms = np.linalg.norm(batch.samples + self.offset, axis=1, keepdims=True)
        weighted = codes * (self.gain * norms)
        return np.stack([codes.T @ codes, self._smoothness * (weighted.T @ weighted)])

    def lipschitz_bound(self, squared_radius: float, batch: Batch) -> float:
        longest = max(_largest_squared_norm(rows + self.offset) for rows in _runs(batch))
        return squared_radius * max(1.0, self._smoothness * self.gain**2 * longest)

    @property
    def _smoothness(self) -> float:
        return _LOGISTIC_SMOOTHNESS * self.weight

    def _directions(self, dictionary: Array, samples: Array) -> Array:
        """The gradient of each sample's margin in its code, n x K."""
        classifier = self.gain * dictionary[:, dictionary.shape[1] // 2 :]
        return np.asarray(samples @ classifier.T + self.offset * classifier.sum(axis=1))

    def _slopes(self, margins: Array, batch: Batch) -> Array:
        """The derivative of the logistic term in each margin, n x 1; tanh cannot overflow."""
        return np.asarray(0.5 * self.weight * (np.tanh(0.5 * margins) - _labels(batch)))[:, None]


def _labels(batch: Batch) -> Array:
    assert batch.labels is not None, "a supervised batch carries labels"
    return batch.labels


def _runs(batch: Batch) -> list[Array]:
    return [batch.samples[start : start + _ROWS_AT_ONCE] for start in range(0, len(batch), _ROWS_AT_ONCE)]


def _row_products(left: Array, right: Array) -> Array:
    return np.asarray(np.einsum("ij,ij->i", left, right))


def _largest_squared_norm(rows: Array) -> float:
    return float(_row_products(rows, rows).max())
