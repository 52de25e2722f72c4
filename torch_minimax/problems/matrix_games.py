"""Zero-sum matrix games, solved by linear programming."""

import torch
from scipy.optimize import linprog
from torch import Tensor

from ..constants import Constants
from ..constraints import Simplex
from ..tensors.transfer import constant_like
from .problem import Problem
from .quadratics import normal


def matrix_game(payoff: Tensor | int = 10, columns: int | None = None, *, seed: int = 0) -> Problem:
    """``xᵀAy`` over two simplices. ``payoff`` is A, or the number of rows of a Gaussian A."""
    generator = torch.Generator().manual_seed(seed)
    A = payoff.detach().cpu().double() if isinstance(payoff, Tensor) else normal(generator, payoff, columns or payoff)
    x0, y0 = (normal(generator, n).softmax(dim=0) for n in A.shape)
    return Problem(
        f"matrix game({A.shape[0]} x {A.shape[1]})",
        lambda x, y: x @ (constant_like(A, y) @ y),
        x0,
        y0,
        (_minimax_strategy(A), _minimax_strategy(-A.T)),
        Constants(mu_x=0, mu_y=0, L_x=0, L_y=0, L_xy=float(torch.linalg.matrix_norm(A, 2))),
        Simplex(),
        Simplex(),
        gap=lambda x, y: float((x.detach().to(A) @ A).max() - (A @ y.detach().to(A)).min()),
    )


def _minimax_strategy(A: Tensor) -> Tensor:
    """Minimise v over the simplex subject to Aᵀx <= v."""
    rows, columns = A.shape
    result = linprog(
        c=[0.0] * rows + [1.0],
        A_ub=torch.cat([A.T, -A.new_ones(columns, 1)], dim=1).numpy(),
        b_ub=[0.0] * columns,
        A_eq=[[1.0] * rows + [0.0]],
        b_eq=[1.0],
        bounds=[(0, None)] * rows + [(None, None)],
    )
    return torch.from_numpy(result.x[:rows])
