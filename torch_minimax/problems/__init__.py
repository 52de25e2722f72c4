"""Games with known solutions. Importing this package imports SciPy."""

from .dro import logistic_dro
from .matrix_games import matrix_game
from .problem import Problem
from .quadratics import bilinear, from_matrices, policy_evaluation, quadratic, rescaled, robust_least_squares
from .toys import nonsmooth_game, pl_game, softplus_game, xy

__all__ = [
    "Problem",
    "bilinear",
    "from_matrices",
    "logistic_dro",
    "matrix_game",
    "nonsmooth_game",
    "pl_game",
    "policy_evaluation",
    "quadratic",
    "rescaled",
    "robust_least_squares",
    "softplus_game",
    "xy",
]
