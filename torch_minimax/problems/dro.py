"""Distributionally robust logistic regression, solved by SciPy."""

import numpy as np
import torch
from scipy.optimize import brentq, minimize, root
from scipy.special import expit
from torch import Tensor

from ..constraints import Simplex
from ..tensors.transfer import constant_like
from .problem import Problem


def logistic_dro(features: Tensor, labels: Tensor, penalty: float = 1.0, ridge: float = 0.01) -> Problem:
    """``Σ yᵢ·log(1 + exp(−labelᵢ·⟨x, featuresᵢ⟩)) − penalty·n‖y − 1/n‖²/2 + ridge·‖x‖²/2``, y on the simplex.

    ``labels`` are ±1. The solution minimises the primal function, whose inner maximum is a root in one variable.
    """
    signed = features.detach().cpu().double() * labels.cpu().double().unsqueeze(1)
    rows, (n, d) = signed.numpy(), signed.shape
    weight = penalty * n

    def worst_case(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        losses = np.logaddexp(0, -rows @ x)
        free = 1 / n + losses / weight
        shift = brentq(lambda t: np.maximum(free - t, 0).sum() - 1, free.min() - 1, free.max(), xtol=1e-18)
        return losses, np.maximum(free - shift, 0)

    def primal(x: np.ndarray) -> tuple[float, np.ndarray]:
        losses, y = worst_case(x)
        value = y @ losses - weight / 2 * ((y - 1 / n) ** 2).sum() + ridge / 2 * x @ x
        return value, ridge * x - rows.T @ (y * expit(-rows @ x))

    def f(x: Tensor, y: Tensor) -> Tensor:
        losses = -torch.nn.functional.logsigmoid(constant_like(signed, x) @ x)
        return y @ losses - weight / 2 * (y - 1 / n).square().sum() + ridge / 2 * (x @ x)

    rough = minimize(primal, np.zeros(d), jac=True, method="BFGS", options={"gtol": 1e-10}).x
    # A line search stalls near the square root of the rounding error; a root finder goes further.
    best = root(lambda x: primal(x)[1], rough, tol=1e-14).x
    solution = (torch.from_numpy(best), torch.from_numpy(worst_case(best)[1]))
    x0, y0 = signed.new_zeros(d), signed.new_full((n,), 1 / n)
    return Problem(f"logistic DRO({n} x {d}, {penalty:g})", f, x0, y0, solution, dual_constraint=Simplex())
