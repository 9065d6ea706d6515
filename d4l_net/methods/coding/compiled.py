"""The lasso in Numba, a sample at a time. Only `kernel.py` imports this, and only where it pays.

Greedy coordinate descent finds the atoms that a sample needs, and Newton steps solve for their codes, which
descent alone does slowly where atoms are alike. Atoms have unit curvature here. An atom's `pull` is its product
with what the other atoms leave of the sample, so its best code is its pull less that clipped to `low`..`high`.
"""

from collections.abc import Callable
from importlib import import_module
from typing import Any, TypeVar

import numpy as np

from d4l_net.arrays import Array

F = TypeVar("F", bound=Callable[..., Any])
numba: Any = import_module("numba")  # so that the types check alike with and without the extra

_MOST_NONZEROS = 32  # a Newton step's cost is cubic in them, and beyond this ADMM is the faster
_MOVES_PER_NEWTON = 16
_MOST_NEWTONS = 40
_INDEX_MASK = 8191  # holds any atom's number
_DAMPING = 1e-7  # keeps the Cholesky factor finite where atoms repeat


def jit(signature: str | None = None, **options: Any) -> Callable[[F], F]:
    """Compile without the interpreter's lock, which an agent's heartbeats need."""
    liberties = {"contract", "reassoc", "nsz", "arcp"}  # but not that values are finite: `low` may be −∞
    decorator: Callable[[F], F] = numba.njit(
        signature, nogil=True, error_model="numpy", fastmath=liberties, **options
    )
    return decorator


@jit(inline="always")
def _excess(value: float, low: float, high: float) -> float:
    below = value if value < high else high
    return value - (below if below > low else low)


@jit(inline="always")
def _shift(pull: Array, overlaps: Array, change: float) -> None:
    for atom in range(len(pull)):
        pull[atom] -= change * overlaps[atom]


@jit(inline="always")
def _shift_and_choose(
    pull: Array, overlaps: Array, change: float, code: Array, low: Array, high: Array, unit: float
) -> int:
    """`_shift`, and in the same pass the atom whose code would move most.

    Positive floats order as their bits do. With the atom's number in the last bits, the search is a maximum of
    integers, which LLVM vectorises.
    """
    best = np.int32(0)
    for atom in range(len(pull)):
        shifted = pull[atom] - change * overlaps[atom]
        pull[atom] = shifted
        move = np.float32(abs(_excess(shifted, low[atom], high[atom]) - code[atom]) * unit)
        bits = np.int32(np.float32(move).view(np.int32) & np.int32(~_INDEX_MASK))
        best = max(best, np.int32(bits | np.int32(atom)))
    return int(best & _INDEX_MASK)


@jit()
def _find_support(code: Array, support: Array) -> int:
    """How many codes are not zero. `support` gets their atoms, and has room for all."""
    count = 0
    for atom in range(len(code)):
        support[count] = atom
        count += code[atom] != 0
    return count


@jit()
def _newton(pull: Array, code: Array, overlaps: Array, limits: Array, support: Array, factor: Array) -> None:
    """Move toward the minimum over the `support` with its present signs, until a code reaches zero."""
    count, step = len(support), factor[_MOST_NONZEROS]
    for i in range(count):  # Cholesky's factor, with its diagonal inverted, and the forward substitution
        atom = support[i]
        for j in range(i + 1):
            entry = overlaps[atom, support[j]] if j < i else 1 + _DAMPING
            for k in range(j):
                entry -= factor[i, k] * factor[j, k]
            factor[i, j] = entry * factor[j, j] if j < i else 1 / np.sqrt(max(entry, _DAMPING))
        entry = np.float64(pull[atom]) - code[atom] - limits[int(code[atom] > 0), atom]
        for k in range(i):
            entry -= factor[i, k] * step[k]
        step[i] = entry * factor[i, i]
    length, blocking = 1.0, -1
    for i in range(count - 1, -1, -1):
        step[i] *= factor[i, i]
        for k in range(i):
            step[k] -= factor[i, k] * step[i]
        old = code[support[i]]
        if (old + length * step[i] > 0) != (old > 0):
            length, blocking = -old / step[i], i
    for i in range(count):
        atom = support[i]
        old = code[atom]
        code[atom] = 0 if i == blocking else old + length * step[i]
        _shift(pull, overlaps[atom], code[atom] - old)


@jit()
def _solve_sample(
    pull: Array, code: Array, goal: float, overlaps: Array, limits: Array, support: Array, factor: Array
) -> bool:
    """Whether it reached a `code` of which no entry would move by more than `goal`."""
    low, high, number = limits[0], limits[1], pull.dtype.type
    unit = number(1 / goal)  # so that float64's moves fit into float32
    for attempt in range(_MOST_NEWTONS):
        count = _find_support(code, support)
        if count > _MOST_NONZEROS:
            return False
        if not attempt:
            for atom in support[:count]:
                _shift(pull, overlaps[atom], code[atom])
        _newton(pull, code, overlaps, limits, support[:count], factor)
        atom, change = 0, number(0)
        for _ in range(_MOVES_PER_NEWTON):
            atom = _shift_and_choose(pull, overlaps[atom], change, code, low, high, unit)
            best = _excess(pull[atom], low[atom], high[atom])
            change = best - code[atom]
            if abs(change) <= goal:
                return True
            code[atom] = best
        _shift(pull, overlaps[atom], change)
    return False


@jit()
def _solve_block(
    state: Array, codes: Array, rho: Array, goals: Array, overlaps: Array, limits: Array, solved: Array
) -> None:
    """`codes` comes with the samples' products with the atoms. `limits` holds low, high and the atoms' lengths."""
    low, high, lengths = limits[0], limits[1], limits[2]
    code, support = np.empty_like(low), np.empty(len(low), np.int64)
    factor = np.empty((_MOST_NONZEROS + 1, _MOST_NONZEROS))  # its last row holds the step
    inside = state.dtype.type(1 - 1e-6)  # a dual at its limit must not round to a code
    for row in range(len(state)):
        pull, kept, reach = codes[row], state[row], state.dtype.type(1 / rho[row])
        for atom in range(len(code)):
            scale = lengths[atom] * reach
            code[atom] = _excess(kept[atom], low[atom] * scale, high[atom] * scale) * lengths[atom]
        if goals[row] > 0 and _solve_sample(pull, code, goals[row], overlaps, limits, support, factor):
            solved[row] = True
            for atom in range(len(code)):
                dual = pull[atom] - _excess(pull[atom], low[atom], high[atom])
                pull[atom] = code[atom] / lengths[atom]
                kept[atom] = pull[atom] + dual * lengths[atom] * reach * inside


# An entry point for each precision, since Numba's cache keeps one index for each function: processes that add
# different signatures to it at once can end with each other's code.
def single(
    state: Array, codes: Array, rho: Array, goals: Array, overlaps: Array, limits: Array, solved: Array
) -> None:
    _solve_block(state, codes, rho, goals, overlaps, limits, solved)


def double(
    state: Array, codes: Array, rho: Array, goals: Array, overlaps: Array, limits: Array, solved: Array
) -> None:
    _solve_block(state, codes, rho, goals, overlaps, limits, solved)
