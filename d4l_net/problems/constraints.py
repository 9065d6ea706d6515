"""Closed convex sets for codes and atoms."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from d4l_net.arrays import Array
from d4l_net.problems.shortcuts import drop_stale_shortcuts


class Constraint(ABC):
    """A closed convex set of matrices. Subclasses give `project`."""

    #: Whether each row is constrained by itself, so that atoms can be updated one at a time.
    rowwise = True
    #: Whether each entry is constrained by itself.
    elementwise = False
    #: Whether it is a cone or a centred ball, which penalties that `compose` rely on.
    composes = False

    def __init_subclass__(cls) -> None:
        drop_stale_shortcuts(cls, Constraint, ["project"], ("elementwise", "composes"))

    @abstractmethod
    def project(self, point: Array) -> None:
        """Replace `point` by the nearest member of the set."""

    def squared_radius(self, shape: tuple[int, ...]) -> float:
        """The largest squared Frobenius norm of a member."""
        return math.inf


class Unconstrained(Constraint):
    elementwise = True
    composes = True

    def project(self, point: Array) -> None:
        return


class NonNegative(Constraint):
    elementwise = True
    composes = True

    def project(self, point: Array) -> None:
        np.maximum(point, 0, out=point)


@dataclass(frozen=True)
class Ball(Constraint):
    """Every atom has norm at most `radius`, or with `rowwise=False` every feature across the atoms."""

    radius: float = 1.0
    nonnegative: bool = False
    rowwise: bool = True

    composes = True

    def project(self, point: Array) -> None:
        if self.nonnegative:
            np.maximum(point, 0, out=point)
        if self.rowwise and len(point) == 1:  # the atom-by-atom sweep: call overhead is most of its time
            norm = math.sqrt(point[0] @ point[0])
            if norm > self.radius:
                point *= self.radius / norm
            return
        norms = np.linalg.norm(point, axis=int(self.rowwise), keepdims=True)
        point *= self.radius / np.maximum(norms, self.radius)

    def squared_radius(self, shape: tuple[int, ...]) -> float:
        return self.radius**2 * shape[0 if self.rowwise else 1]
