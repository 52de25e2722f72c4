"""The papers' games on two scalars."""

import torch
from scipy.optimize import root
from scipy.special import expit
from torch import Tensor
from torch.nn.functional import softplus

from ..constants import Constants
from ..constraints import Box
from .problem import Problem


def _scalars(*values: float) -> tuple[Tensor, Tensor]:
    x, y = (torch.tensor(float(value), dtype=torch.float64) for value in values)
    return x, y


def xy(start: tuple[float, float] = (1.0, 1.0)) -> Problem:
    """``x·y``, the simplest game that GDA cannot solve."""
    constants = Constants(mu_x=0, mu_y=0, L_x=0, L_y=0, L_xy=1)
    return Problem("xy", torch.mul, *_scalars(*start), _scalars(0, 0), constants)


def pl_game(start: tuple[float, float] = (1.0, 1.0)) -> Problem:
    """``x² + 3sin²x·sin²y − 4y² − 10sin²y``: nonconvex-nonconcave but Polyak-Łojasiewicz :cite:p:`liu2023`."""

    def f(x: Tensor, y: Tensor) -> Tensor:
        return x**2 + (3 * x.sin() ** 2 - 10) * y.sin() ** 2 - 4 * y**2

    return Problem("PL game", f, *_scalars(*start), _scalars(0, 0))


def softplus_game(start: tuple[float, float] = (1.0, 1.0)) -> Problem:
    """``softplus(x) + 3xy − softplus(y)``: convex-concave :cite:p:`liu2023`."""
    saddle = root(lambda z: [expit(z[0]) + 3 * z[1], 3 * z[0] - expit(z[1])], [0.0, 0.0], tol=1e-15).x
    return Problem(
        "softplus game",
        lambda x, y: softplus(x) + 3 * x * y - softplus(y),
        *_scalars(*start),
        _scalars(*saddle),
        Constants(mu_x=0, mu_y=0, L_x=0.25, L_y=0.25, L_xy=3),
    )


def nonsmooth_game(start: tuple[float, float] = (0.1, 0.1), rho: float = 0.5) -> Problem:
    """``ρx⁴/4 + |x| + ρxy − |y| − ρy⁴/4`` on ``[−1, 1]²`` (problem 9 of :cite:t:`liu2022`)."""

    def f(x: Tensor, y: Tensor) -> Tensor:
        return rho / 4 * (x**4 - y**4) + x.abs() - y.abs() + rho * x * y

    return Problem("nonsmooth game", f, *_scalars(*start), _scalars(0, 0), None, Box(-1, 1), Box(-1, 1))
