"""Feasible sets and proximal terms."""

from .balls import L1Ball, L2Ball, LinfBall
from .base import Constraint, Penalty, as_constraint
from .box import Box, NonNegative
from .penalties import L1, SquaredL2
from .simplex import Simplex

__all__ = [
    "L1",
    "Box",
    "Constraint",
    "L1Ball",
    "L2Ball",
    "LinfBall",
    "NonNegative",
    "Penalty",
    "Simplex",
    "SquaredL2",
    "as_constraint",
]
