"""The coders for the lasso and the elastic net where the Gram matrix may be singular, or nearly so."""

import math
from dataclasses import dataclass

import numpy as np

from d4l_net.arrays import Array, cache_blocks
from d4l_net.methods.coding.base import MOST_ITERATIONS, RELAXATION, STEP_TOLERANCE, Coder, cast, keep_up
from d4l_net.methods.coding.kernel import Kernel
from d4l_net.problems.constraints import NonNegative, Unconstrained
from d4l_net.problems.losses import Batch
from d4l_net.problems.penalties import ElasticNet
from d4l_net.problems.problem import Regulariser

_CHECK_EVERY = 5
_KEPT_SHARE = 0.8  # of the rows; once fewer are unfinished, it pays to copy them out
# ρ is at least this share of an atom's squared norm. The bound at zero has a dual of its own, even without λ.
_LEAST_RHO, _LEAST_RHO_NONNEGATIVE = 0.003, 0.03
_MOST_SLACK = 8
_MANY_ATOMS = 192  # from here on, the K x K sums that a step makes of each block rival its coding
_KERNEL_MARGIN = 0.25  # the kernel bounds one code's move, not the norm of all


def is_lasso(codes: Regulariser) -> bool:
    return (
        type(codes.penalty) is ElasticNet
        and np.ndim(codes.penalty.l2) == 0
        and type(codes.constraint) in (Unconstrained, NonNegative)
    )


@dataclass(frozen=True, eq=False)
class _Rows:
    """What a coder needs of some samples."""

    coordinates: Array  # n x r, along the atoms' principal axes
    rho: Array  # n x 1
    cost: Array  # n: the size of each sample's objective, which tolerances refer to

    def __getitem__(self, rows: slice | Array) -> "_Rows":
        return _Rows(self.coordinates[rows], self.rho[rows], self.cost[rows])


class Lasso(Coder):
    """Over-relaxed ADMM in the atoms' principal axes, of which there are r = min(K, M).

    There the inverse is diagonal, so an iteration costs two K x r products, and each sample can have its own ρ.
    The state is codes + dual/ρ. Iterations work on ρ times that, whose threshold is λ for every sample.
    """

    def __init__(self, codes: Regulariser, atoms: Array, relief: float | Array, fixed: bool) -> None:
        assert isinstance(codes.penalty, ElasticNet)
        self._l1, self._ridge, self._fixed = float(codes.penalty.l1), float(codes.penalty.l2), fixed
        self._nonnegative = isinstance(codes.constraint, NonNegative)
        exact, dtype = atoms.astype(np.float64), atoms.dtype
        axes = _principal_axes(exact)
        turned = exact @ axes  # K x r, with orthogonal columns
        self._axes, self._turned = axes.astype(dtype), turned.astype(dtype)
        self._turned_back = np.ascontiguousarray(self._turned.T)
        self._spectrum = np.square(turned).sum(axis=0).astype(dtype)
        self._atom_energy = float(np.square(turned).sum()) / len(atoms) or 1.0
        # Independent atoms are their own ridge, and against the bound at zero ρ must follow that too.
        independent = self._nonnegative and len(atoms) <= atoms.shape[1]
        self._own_ridge = float(self._spectrum.min()) if independent else 0.0
        self._high = cast(self._l1 * relief, dtype)
        self._low = -math.inf if self._nonnegative else -self._high
        if len(atoms) > atoms.shape[1] and len(atoms) >= _MANY_ATOMS:
            self.span = 4

    def improve(self, state: Array, batch: Batch, effort: int) -> Array:
        rows, parts = self._read(state, batch), cache_blocks(len(state), self._turned.shape)
        return np.concatenate([self._improve(state[part], rows[part], effort) for part in parts])

    def solve(self, state: Array, batch: Batch, tolerance: float) -> Array:
        return self._solve(state, self._read(state, batch), tolerance)

    def typical_rho(self, batch: Batch) -> float:
        """The ρ that suits these samples, in units of an atom's squared norm. Costly samples count for more."""
        rows = self._read(np.empty((len(batch), 0)), batch)
        return float(rows.cost @ rows.rho[:, 0]) / (float(rows.cost.sum()) * self._atom_energy or 1.0)

    def _read(self, state: Array, batch: Batch) -> _Rows:
        coordinates, energy = batch.samples @ self._axes, self._atom_energy
        size = np.sqrt(_squares(coordinates) / energy)  # about the norm of each code
        state[size == 0] = 0  # its solution, which no tolerance relative to zero would accept
        # ADMM is fastest near ρ = ‖dual‖/‖code‖, and the dual's K entries lie within ±λ.
        ratio = self._l1 / np.maximum(size, self._l1 / energy + np.finfo(size.dtype).tiny)
        least = _LEAST_RHO_NONNEGATIVE if self._nonnegative else _LEAST_RHO
        rho = 0.6 * math.sqrt(len(self._turned)) * ratio
        rho += least * energy + 0.5 * math.sqrt((self._ridge + self._own_ridge) * energy)
        cost = size * (self._l1 + (1e-4 * energy + min(self._ridge, energy)) * size)
        return _Rows(coordinates, rho[:, None], cost)

    def _improve(self, state: Array, rows: _Rows, effort: int) -> Array:
        state *= rows.rho
        terms = self._terms(rows)

        def advance(iterations: int) -> float:
            return float((_squares(self._iterate(state, terms, iterations)) / rows.rho[:, 0]).sum())

        if self._fixed:
            advance(effort)
        else:
            keep_up(advance, effort, STEP_TOLERANCE**2 * float(rows.cost.sum()))
        return self._unscale(state, rows.rho)

    def _solve(self, state: Array, rows: _Rows, tolerance: float) -> Array:
        state *= rows.rho
        places, part, terms = np.arange(len(state)), state, self._terms(rows)
        # Where many atoms and a large ρ make codes sparse, most of a move is in the duals of codes that stay zero.
        most = min(_MOST_SLACK, 2 * len(self._turned) / len(self._spectrum))
        slack = (6 / self._atom_energy * rows.rho[:, 0]).clip(1, most)
        goals = (slack * tolerance) ** 2 * rows.cost * rows.rho[:, 0]
        for _ in range(MOST_ITERATIONS // _CHECK_EVERY):
            busy = _squares(self._iterate(part, terms, _CHECK_EVERY)) > goals
            if not busy.any():
                break
            if busy.sum() <= _KEPT_SHARE * len(part):
                state[places] = part
                places, part, goals = places[busy], part[busy], goals[busy]
                terms = [term[busy] for term in terms]
        state[places] = part
        return self._unscale(state, rows.rho)

    def _terms(self, rows: _Rows) -> list[Array]:
        """By Woodbury's identity, for `_iterate`."""
        share = rows.rho / (rows.rho + self._ridge)
        inverse = RELAXATION / (self._spectrum + (rows.rho + self._ridge))
        return [-share * inverse, rows.rho * inverse * rows.coordinates, RELAXATION * (share - 1)]

    def _iterate(self, scaled: Array, terms: list[Array], iterations: int) -> Array:
        """Returns the last iteration's move."""
        gain, offset, leak = terms
        dual, move = np.empty_like(scaled), np.empty_like(scaled)
        for _ in range(iterations):
            scaled.clip(self._low, self._high, out=dual)
            np.subtract(scaled, dual, out=move)
            move -= dual  # the reflection
            along_axes = move @ self._turned
            along_axes *= gain
            along_axes += offset
            dual *= RELAXATION
            if self._ridge:
                move *= leak
                dual -= move
            np.matmul(along_axes, self._turned_back, out=move)
            move -= dual
            scaled += move
        return move

    def _unscale(self, scaled: Array, rho: Array) -> Array:
        """Turn it back into the state, and return the codes."""
        codes, inverse = scaled.clip(self._low, self._high), 1 / rho
        np.subtract(scaled, codes, out=codes)
        codes *= inverse
        scaled *= inverse
        return codes


class CompiledLasso(Lasso):
    """The kernel solves the sparse codes, and leaves the others to ADMM. Both keep the same state."""

    def __init__(self, codes: Regulariser, atoms: Array, relief: float | Array, kernel: Kernel) -> None:
        super().__init__(codes, atoms, relief, fixed=False)
        self._kernel, exact = kernel, atoms.astype(np.float64)
        # The kernel's atoms have unit curvature, the ridge included.
        lengths = np.sqrt(np.square(exact).sum(axis=1) + self._ridge)
        lengths[lengths == 0] = 1
        exact /= lengths[:, None]
        self._overlaps = (exact @ exact.T).astype(atoms.dtype)
        np.fill_diagonal(self._overlaps, 0)
        self._analysis = (self._turned_back / lengths).astype(atoms.dtype)
        self._limits = np.array([self._low / lengths, self._high / lengths, lengths], atoms.dtype)

    def improve(self, state: Array, batch: Batch, effort: int) -> Array:
        rows = self._read(state, batch)
        codes, left = self._descend(state, rows, STEP_TOLERANCE)
        if len(left):
            part = state[left]
            codes[left], state[left] = self._improve(part, rows[left], effort), part
        return codes

    def solve(self, state: Array, batch: Batch, tolerance: float) -> Array:
        rows = self._read(state, batch)
        codes, left = self._descend(state, rows, tolerance)
        if len(left):
            part = state[left]
            codes[left], state[left] = self._solve(part, rows[left], tolerance), part
        return codes

    def _descend(self, state: Array, rows: _Rows, tolerance: float) -> tuple[Array, Array]:
        """The codes, and the rows that the kernel gave up on, whose state it left as it was."""
        work, solved = np.ascontiguousarray(state), np.zeros(len(state), np.bool_)
        codes = rows.coordinates @ self._analysis
        goals = _KERNEL_MARGIN * float(tolerance) * np.sqrt(rows.cost)
        self._kernel(work, codes, rows.rho.ravel(), goals, self._overlaps, self._limits, solved)
        if work is not state:
            state[...] = work
        return codes, np.flatnonzero(~solved)


def _principal_axes(atoms: Array) -> Array:
    """M x r, orthonormal, but for zero columns where the atoms span less. Cheaper than an SVD."""
    if len(atoms) >= atoms.shape[1]:
        return np.asarray(np.linalg.eigh(atoms.T @ atoms)[1])
    spectrum, vectors = np.linalg.eigh(atoms @ atoms.T)
    spanned = spectrum > 1e-14 * spectrum[-1]
    return np.asarray(atoms.T @ (vectors / np.sqrt(np.where(spanned, spectrum, np.inf))))


def _squares(rows: Array) -> Array:
    return np.asarray(np.einsum("ij,ij->i", rows, rows))
