"""Distributionally robust hinge-loss classification (Liu and Orabona, 2022, problem 26) on sparse rows."""

from typing import Any

import numpy as np
import torch
from scipy import sparse
from scipy.optimize import minimize
from torch import Tensor

import torch_minimax as tm

from ...data.tabular.tables import Rows


class _SparseProduct(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, matrix: sparse.csr_array, vector: Tensor) -> Tensor:
        ctx.matrix = matrix
        return torch.from_numpy(matrix @ vector.detach().numpy())

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[None, Tensor]:
        return None, torch.from_numpy(ctx.matrix.T @ grad.numpy())


class HingeGame:
    """``Σ pᵢ·hingeᵢ(w) − penalty/2·‖p − 1/n‖² + rho/2·‖w‖²``. The paper prints a plus before the penalty."""

    def __init__(self, rows: Rows, penalty: float, rho: float) -> None:
        self.signed = sparse.csr_array(rows.features.multiply(rows.signs[:, None]))
        self.penalty, self.rho, (self.size, self.dimension) = penalty, rho, self.signed.shape

    def losses(self, w: Tensor) -> Tensor:
        return (1 - _SparseProduct.apply(self.signed, w)).relu()

    def value(self, w: Tensor, p: Tensor) -> Tensor:
        return p @ self.losses(w) - self._price(p) + self.rho / 2 * (w @ w)

    def objective(self, w: Tensor) -> float:
        """The maximum over p, which is a projection onto the simplex."""
        return self.value(w, tm.Simplex().project(1 / self.size + self.losses(w) / self.penalty)).item()

    def lower_bound(self, p: Tensor, iterations: int) -> float:
        """A bound from below on the minimum over w: the dual of a weighted SVM, at any feasible point."""
        weights = p.detach().numpy()
        # In these units the Hessian has a diagonal of ones, or of less for rows near zero.
        units = np.sqrt(self.rho / np.maximum(self.signed.power(2).sum(axis=1), 1e-12))

        def negative_dual(scaled: np.ndarray) -> tuple[float, np.ndarray]:
            alpha = scaled * units
            w = self.signed.T @ alpha / self.rho
            return self.rho / 2 * w @ w - alpha.sum(), units * (self.signed @ w - 1)

        bounds = np.stack([np.zeros_like(weights), np.maximum(weights, 0) / units], axis=1)
        options = {"maxiter": iterations, "maxfun": 2 * iterations, "ftol": 0, "gtol": 0}
        found = minimize(negative_dual, bounds[:, 0], jac=True, method="L-BFGS-B", bounds=bounds, options=options)
        return -float(found.fun) - self._price(p).item()

    def largest_row_norm(self) -> float:
        return float(np.sqrt(self.signed.power(2).sum(axis=1).max())) or 1.0

    def _price(self, p: Tensor) -> Tensor:
        return self.penalty / 2 * (p - 1 / self.size).square().sum()
