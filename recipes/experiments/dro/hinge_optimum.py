"""The optimum of a :class:`HingeGame`, from a convex solver that shares nothing with the methods under test."""

import clarabel
import numpy as np
import torch
from scipy import sparse

from .hinge_game import HingeGame

#: How far the solver's own value may be from the game's objective at its solution.
_TOLERANCE = 1e-5
_SOLVED = (clarabel.SolverStatus.Solved, clarabel.SolverStatus.AlmostSolved)


def optimum(game: HingeGame, radius: float) -> float:
    """The least objective over ``‖w‖ ≤ radius``, by Clarabel's interior-point method.

    With a multiplier t for ``Σ p = 1``, the inner maximum is at ``p = (1/n + (hinge − t)/penalty)₊``, and its value is
    the least of ``t + penalty/2·(‖p‖² − 1/n)``. So the game is one quadratic program.
    Raises ``ArithmeticError`` if the solver fails or is inaccurate.
    """
    n, d = game.size, game.dimension
    # The unknowns are w, t, and p times the penalty, which has the size of a loss. Limits read: rows · unknowns ≤ ends.
    minus_t, minus_p = -np.ones((n, 1)), -sparse.identity(n)
    rows = [[None, minus_t, minus_p], [-game.signed, minus_t, minus_p]]
    ends, cones = [-game.penalty / n] * n + [-game.penalty / n - 1] * n, [clarabel.NonnegativeConeT(2 * n)]
    if radius**2 < 2 / game.rho:  # beyond that, the regulariser alone costs more than w = 0 does
        rows.append([sparse.eye(d + 1, d, k=-1), None, None])
        ends, cones = [*ends, radius] + [0.0] * d, [*cones, clarabel.SecondOrderConeT(d + 1)]
    curvature = sparse.diags([game.rho] * d + [0.0] + [1 / game.penalty] * n, format="csc")
    slope, settings = np.eye(1, d + 1 + n, d)[0], clarabel.DefaultSettings()
    settings.verbose = False
    found = clarabel.DefaultSolver(curvature, slope, sparse.bmat(rows, "csc"), np.array(ends), cones, settings).solve()
    reached = game.objective(torch.tensor(found.x[:d], dtype=torch.float64))
    if not abs(reached - (found.obj_val - game.penalty / (2 * n))) <= _TOLERANCE or found.status not in _SOLVED:
        raise ArithmeticError(f"the convex solver ended as {found.status}; are the features on very different scales?")
    return reached
