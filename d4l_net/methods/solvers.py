"""Accelerated proximal gradient, for every subproblem without a closed form."""

import math
from collections.abc import Callable

import numpy as np

from d4l_net.arrays import Array


def fista(
    start: Array,
    gradient: Callable[[Array], Array],
    prox: Callable[[Array, float | Array], Array],
    step: float | Array,
    iterations: int,
    tolerance: float = 0.0,
    adaptive: bool = True,
) -> Array:
    """Minimise smooth + penalty until no entry moves by more than `tolerance`.

    Momentum restarts when it points uphill (O'Donoghue and Candès, 2015), which gives the linear rate on
    strongly convex problems without knowing their modulus. Unless `adaptive`, it neither restarts nor stops
    early, so the rows of a problem that separates into rows do not affect each other.
    """
    point, ahead, momentum = start, start, 1.0
    for _ in range(iterations):
        following = prox(ahead - step * gradient(ahead), step)
        descent, moved = following - ahead, following - point
        point = following
        if adaptive and np.abs(descent).max() <= tolerance:
            break
        if adaptive and np.vdot(descent, moved) < 0:
            momentum = 1.0
        previous, momentum = momentum, (1 + math.sqrt(1 + 4 * momentum**2)) / 2
        ahead = point + (previous - 1) / momentum * moved
    return point


def contract(
    start: Array,
    gradient: Callable[[Array], Array],
    prox: Callable[[Array, float], Array],
    convexity: float,
    lipschitz: float,
    tolerance: float,
) -> Array:
    """Minimise a strongly convex smooth part plus a penalty, given the bounds on its Hessian."""
    floor = 8 * float(np.finfo(start.dtype).eps) * float(np.abs(start).max())
    tolerance = max(tolerance, floor)
    if lipschitz > 4 * convexity:
        return fista(start, gradient, prox, 1 / lipschitz, 1000, tolerance)  # type: ignore[arg-type]
    # Well conditioned: the best fixed step contracts by 3/5 or better, and needs no momentum.
    step, point = 2 / (convexity + lipschitz), start
    for _ in range(60):
        previous, point = point, prox(point - step * gradient(point), step)
        if np.abs(point - previous).max() <= tolerance:
            break
    return point
