"""The optimum of a :class:`HingeGame`, from a convex solver that shares nothing with the methods under test."""

from __future__ import annotations

import math
import warnings

import cvxpy as cp
import torch

from .hinge_game import HingeGame

#: How far the solver's own value may be from the game's objective at its solution.
_TOLERANCE = 1e-5


def optimum(game: HingeGame, radius: float) -> float:
    """The least objective over ``‖w‖ ≤ radius``, by Clarabel's interior-point method.

    With a multiplier t for ``Σ p = 1``, the inner maximum is at ``p = (1/n + (hinge − t)/penalty)₊``, and its value is
    the least of ``t + penalty/2·(‖p‖² − 1/n)``. So the game is one quadratic program.
    Raises ``ArithmeticError`` if the solver fails or is inaccurate.
    """
    w, level, n = cp.Variable(game.dimension), cp.Variable(), game.size
    scaled = cp.Variable(n)  # p times the penalty, which has the size of a loss
    floor = game.penalty / n - level
    limits = [scaled >= floor, scaled >= floor + 1 - game.signed @ w]
    if radius**2 < 2 / game.rho:  # beyond that, the regulariser alone costs more than w = 0 does
        limits.append(cp.norm(w) <= radius)
    cost = level + cp.sum_squares(scaled) / (2 * game.penalty) + game.rho / 2 * cp.sum_squares(w)
    problem = cp.Problem(cp.Minimize(cost), limits)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Solution may be inaccurate")  # which is checked below
        try:
            value = problem.solve(solver=cp.CLARABEL)
        except cp.SolverError as error:
            raise ArithmeticError("the convex solver failed; are the features on very different scales?") from error
    reached = math.nan if w.value is None else game.objective(torch.from_numpy(w.value))
    if not abs(reached - (value - game.penalty / (2 * n))) <= _TOLERANCE:
        raise ArithmeticError(f"the convex solver ended as {problem.status}, not within {_TOLERANCE:g} of the optimum")
    return reached
