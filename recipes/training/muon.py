"""Muon (Jordan et al., 2024): Nesterov momentum, orthogonalised."""

from functools import reduce
from typing import Any

import torch
from torch import Tensor

from torch_minimax.robust import full_precision

_COEFFICIENTS, _ITERATIONS = (3.4445, -4.7750, 2.0315), 5


class Muon(torch.optim.Optimizer):
    """``torch.optim.Muon``'s rule. That class refuses convolutions, and works in bfloat16 even where it is slow."""

    def __init__(self, params: Any, lr: float, weight_decay: float = 0.0, momentum: float = 0.9) -> None:
        super().__init__(params, {"lr": lr, "weight_decay": weight_decay, "momentum": momentum})

    @torch.no_grad()
    @full_precision()  # A Gram matrix squares the condition number.
    def step(self) -> None:  # type: ignore[override]
        for group in self.param_groups:
            for weight in (each for each in group["params"] if each.grad is not None):
                if "momentum_buffer" not in (state := self.state[weight]):
                    state["momentum_buffer"] = torch.zeros_like(weight)
                ahead = weight.grad.lerp(
                    state["momentum_buffer"].lerp_(weight.grad, 1 - group["momentum"]), group["momentum"]
                )
                # The order of the columns makes no difference, and this one copies nothing from channels_last.
                rows = ahead.movedim(1, -1)
                update = _orthogonalised(rows.flatten(1)).reshape(rows.shape).movedim(-1, 1)
                tallness = max(1, len(weight) / weight[0].numel())
                weight.mul_(1 - group["lr"] * group["weight_decay"]).sub_(update.mul_(group["lr"] * tallness**0.5))


def _orthogonalised(matrix: Tensor) -> Tensor:
    """With its singular values brought near 1 by a Newton-Schulz iteration.

    Each turn multiplies it by a polynomial of its Gram matrix. Those factors are small, so they are joined first, as
    in the Dao lab's Gram Newton-Schulz (2026).
    """
    if len(matrix) > matrix.shape[1]:
        return _orthogonalised(matrix.T).T
    a, b, c = _COEFFICIENTS
    start = matrix.float() / matrix.float().norm().clamp(min=1e-7)
    gram, factors = start @ start.T, list[Tensor]()
    for _ in range(_ITERATIONS):
        gram = factors[-1] @ gram @ factors[-1] if factors else gram
        factors.append(torch.addmm(gram, gram, gram, beta=b, alpha=c))
        factors[-1].diagonal().add_(a)
    return (reduce(torch.mm, factors) @ start).to(matrix.dtype)
