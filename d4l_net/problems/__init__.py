"""Losses, penalties and constraint sets, and the problems composed of them."""

from d4l_net.problems.catalog import Parameters, register_problem
from d4l_net.problems.constraints import Ball, Constraint, NonNegative
from d4l_net.problems.losses import Huber, Quadratic, ResidualLoss
from d4l_net.problems.penalties import ElasticNet, Penalty
from d4l_net.problems.problem import Block, Problem, Regulariser

__all__ = [
    "Ball",
    "Block",
    "Constraint",
    "ElasticNet",
    "Huber",
    "NonNegative",
    "Parameters",
    "Penalty",
    "Problem",
    "Quadratic",
    "Regulariser",
    "ResidualLoss",
    "register_problem",
]
