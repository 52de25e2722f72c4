"""Problems with known constants, and the cost of solving them."""

import math

import torch

import torch_minimax as tm
from torch_minimax import problems

ROWS = [
    ((1, 10, 1, 10, 5), 348, 153),
    ((1, 1000, 1, 1000, 10), 32_252, 589),
    ((1, 100, 0.01, 1, 1), 312_014, 396),
    ((1, 10, 0.001, 10, 10), 140_828, 7_461),
    ((1, 1e4, 1, 1e4, 100), 322_396, 3_393),
]


def constants(mu_x, L_x, mu_y, L_y, L_xy):
    return tm.Constants(mu_x=mu_x, L_x=L_x, mu_y=mu_y, L_y=L_y, L_xy=L_xy)


def cost(problem, method, budget, tolerance=1e-6, **options):
    """The pair once it is within ``tolerance``, which must take at most ``budget`` calls."""
    game, closure, x, y = problem.start(method, **options)
    near = tolerance * problem.distance(problem.x0, problem.y0)
    assert 0 < near < math.inf
    while (distance := problem.distance(x, y)) > near:
        game.step(closure)
        assert game.grad_evals <= budget
    assert distance <= near, "a distance of NaN is not convergence"
    return game


def dro():
    features = torch.randn(60, 5, generator=torch.Generator().manual_seed(0))
    return problems.logistic_dro(features, (features[:, 0] + features[:, 1] ** 2 > 1) * 2 - 1, penalty=0.1)
