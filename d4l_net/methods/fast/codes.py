"""`fast`'s code step: which samples take part, how hard each block is worked, and the sums that result."""

import math
from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from d4l_net.arrays import Array
from d4l_net.blocks import IN_MEMORY, Chosen, Derived, Matrix, is_sparse, runs, store_of
from d4l_net.methods.base import Method
from d4l_net.methods.coding import is_loose, make_coder
from d4l_net.methods.starts import seeded
from d4l_net.problems.losses import Batch, QuadraticModel

_COLD_EFFORT = 8  # for codes that have no warm start
_SCANNED = 1 << 16
_SMALL_SUBSET = 8 << 20  # bytes
_CLOSE_FIT = 0.01  # an objective under this share of the samples' energy


class CodeStep:
    def __init__(self, method: Method) -> None:
        self._method = method
        self._order: Array | None = None
        self._subset: _Subset | None = None
        self._active = 0  # the first so many of `_order` have a warm start
        # A step also multiplies by the samples twice; more iterations pay where that costs more than they do.
        self._effort = min(5, 2 + method.parameters.features // (2 * method.parameters.atoms))
        # A quadratic model's value is a difference of terms as large as the samples' energy. For a close fit,
        # float32 leaves too few of its digits to tell a fall from a rise, so the residual is formed instead.
        rounds = is_loose(method.parameters) and method.dtype == np.float32
        self._close_fit = _CLOSE_FIT * method.parameters.scale**2 if rounds else 0.0  # for a sample

    def forget(self) -> None:
        """The dictionary has jumped, so the warm starts no longer apply."""
        self._active = 0

    def run(self, dictionary: Array, fraction: float, relief: float | Array) -> QuadraticModel:
        """Improve the codes of that share of the samples. Returns their model of f_i + g_i, scaled up to all."""
        method, problem = self._method, self._method.problem
        dictionary, total = dictionary.astype(method.dtype), len(method.batch)
        count = min(total, max(1, math.ceil(fraction * total)))
        coder = make_coder(problem, dictionary, method.batch, relief)
        curvature = np.zeros((problem.loss.groups, len(dictionary), len(dictionary)))
        linear, objective = np.zeros(dictionary.shape), 0.0
        subset = self._choose(count)
        samples, states = (subset.batch, subset.codes) if subset else (method.batch, method.codes)
        for rows, effort in self._blocks(samples, subset, coder.span):
            state, batch = states[rows], samples[rows]
            codes = coder.improve(state, batch, effort)
            states[rows] = state
            model = problem.loss.quadratic_model(dictionary, codes, batch)
            curvature += model.curvature
            linear += model.linear
            fit, penalty = model.value, problem.codes.penalty.value(codes)
            if fit + penalty < self._close_fit * len(batch):
                fit = problem.loss.value(dictionary, codes, batch)
            objective += fit + penalty
        self._active, weight = count, total / count
        return QuadraticModel(weight * objective, weight * curvature, weight * linear)

    def _blocks(
        self, samples: Batch, subset: "_Subset | None", span: int
    ) -> Iterator[tuple[slice | Array, int]]:
        """The samples that take part, in blocks, each with the effort it needs."""
        method, warm, blocks = self._method, self._active, samples.runs(self._method.shape)
        if not is_sparse(samples.samples):  # whose runs are long already
            ends = [*(rows.start for rows in blocks[::span]), len(samples)]
            blocks = [slice(start, stop) for start, stop in pairwise(ends)]
        if warm == 0 or warm >= len(samples):
            yield from ((rows, self._effort if warm else _COLD_EFFORT) for rows in blocks)
            return
        assert self._order is not None
        is_warm = np.zeros(len(method.batch), np.bool_)
        is_warm[self._order[:warm]] = True
        is_warm = is_warm[subset.rows] if subset else is_warm
        length = max(rows.stop - rows.start for rows in blocks)
        for part, effort in ((is_warm, self._effort), (~is_warm, _COLD_EFFORT)):
            yield from ((rows, effort) for rows in _places(part, length))

    def _choose(self, count: int) -> "_Subset | None":
        """A random subset, since a shard may be sorted. None stands for all."""
        method, total = self._method, len(self._method.batch)
        if self._subset and len(self._subset.rows) != count:
            self.put_back()
        if self._subset is None and count < total:
            if self._order is None:
                self._order = np.arange(total, dtype=np.min_scalar_type(-total))
                seeded(method.job.seed, method.agent, total).shuffle(self._order)
            self._subset = _Subset(method, np.sort(self._order[:count]))
        return self._subset

    def put_back(self) -> None:
        """Bring the method's own codes up to date, before anything else uses them."""
        if self._subset:
            self._subset.put_back()
        self._subset = None


class _Subset:
    """Some samples with their codes. Scattered rows are slow to reach, so they are copied if few, sparse or on disk."""

    def __init__(self, method: Method, rows: Array) -> None:
        self.rows, self._home = rows, method.codes
        samples, labels = method.batch.samples, method.batch.labels
        is_small = len(rows) * sum(method.shape) * method.dtype.itemsize <= _SMALL_SUBSET
        self._copied = is_small or store_of(samples) is not IN_MEMORY
        gather = self._copy if self._copied or is_sparse(samples) else self._view
        self.batch = Batch(gather(samples), None if labels is None else labels[rows])
        self.codes = (self._copy if self._copied else self._view)(method.codes)

    def _view(self, matrix: Matrix) -> Matrix:
        return Chosen(matrix, self.rows)

    def _copy(self, matrix: Matrix) -> Matrix:
        if isinstance(matrix, Derived):  # it may be far larger than what it is derived from
            return self._view(matrix)
        return store_of(matrix).collect(
            len(self.rows), (matrix[self.rows[part]] for part in self._parts(matrix))
        )

    def _parts(self, matrix: Matrix) -> Iterator[slice]:
        """Of `rows`, those within each run of the matrix."""
        cuts = np.searchsorted(self.rows, np.array([rows.start for rows in runs(matrix)], self.rows.dtype))
        return (slice(start, stop) for start, stop in pairwise([*cuts, len(self.rows)]) if start < stop)

    def put_back(self) -> None:
        for part in self._parts(self._home) if self._copied else ():
            self._home[self.rows[part]] = self.codes[part]


def _places(chosen: Array, length: int) -> Iterator[Array]:
    """Where `chosen` is true, `length` places at a time, without ever listing them all."""
    found = np.empty(0, np.intp)
    for start in range(0, len(chosen), _SCANNED):
        found = np.concatenate([found, start + np.flatnonzero(chosen[start : start + _SCANNED])])
        while len(found) >= length:
            yield found[:length]
            found = found[length:]
    if len(found):
        yield found
