"""Convex penalties with closed-form proximal maps. The dual's penalty is subtracted from f."""

import torch
from torch import Tensor

from ..errors import number
from .base import Penalty


class L1(Penalty):
    """``weight * ‖point‖₁``, whose proximal map sets small entries to exactly zero."""

    elementwise = True

    def __init__(self, weight: float) -> None:
        self.weight = number("weight", weight)

    def prox(self, point: Tensor, step: float) -> Tensor:
        return point - torch.clamp(point, -step * self.weight, step * self.weight)

    def value(self, point: Tensor) -> Tensor:
        return self.weight * point.abs().sum()


class SquaredL2(Penalty):
    """``weight / 2 * ‖point‖²``."""

    elementwise = True

    def __init__(self, weight: float) -> None:
        self.weight = number("weight", weight)

    def prox(self, point: Tensor, step: float) -> Tensor:
        return point / (1 + step * self.weight)

    def value(self, point: Tensor) -> Tensor:
        return self.weight / 2 * point.square().sum()
