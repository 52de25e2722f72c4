"""A constrained problem as a game: the point nearest (2, 2) with ‖x‖² <= 1 and x₀ <= 0.6."""

import torch
from torch import Tensor

import torch_minimax as tm


def lagrangian(x: Tensor, multipliers: Tensor) -> Tensor:
    violations = torch.stack([x @ x - 1, x[0] - 0.6])
    return (x - 2).square().sum() + multipliers @ violations


start = torch.zeros(2, dtype=torch.float64)
result = tm.solve(lagrangian, start, start, dual_constraint=tm.NonNegative())
print(f"{result.reason} in {result.grad_evals} calls: x = {result.x.numpy()}, multipliers = {result.y.numpy()}")
assert result.converged and torch.allclose(result.x, torch.tensor([0.6, 0.8]).double(), atol=1e-5)
