"""Anderson mixing: a linear model of a residual map, fitted to its recent secants."""

from __future__ import annotations

import torch
from torch import Tensor

from ..tensors.vector import in_float64
from .game import length


class Anderson:
    """Rows of ``moves`` are steps, and rows of ``changes`` what they did to the residual; the newest is last."""

    def __init__(self, memory: int, moves: Tensor, changes: Tensor) -> None:
        self.memory, self.moves, self.changes = memory, moves, changes

    def __len__(self) -> int:
        return len(self.moves)

    def record(self, move: Tensor, change: Tensor) -> None:
        size = length(change)
        if size > torch.finfo(change.dtype).eps * length(move) > 0:
            self.keep(self.memory - 1)
            self.moves = torch.cat([self.moves, (move / size).unsqueeze(0)])
            self.changes = torch.cat([self.changes, (change / size).unsqueeze(0)])

    def keep(self, newest: int) -> None:
        first = max(0, len(self) - newest)
        self.moves, self.changes = self.moves[first:], self.changes[first:]

    def correction(self, residual: Tensor, damping: float) -> Tensor:
        """The step to the model's smallest residual, followed by one plain step from there."""
        # In float64 whatever the parameters are: normal equations square the condition number.
        moves, changes, target = map(in_float64, (self.moves, self.changes, residual))
        penalty = damping * moves.square().sum(dim=1)
        # When secants are redundant, a ridge that grows with age makes the newest ones count.
        age = torch.arange(len(self), 0, -1, dtype=moves.dtype, device=moves.device)
        ridge = penalty + 1e-13 * (1 + penalty) * age**4
        weights = torch.linalg.solve(changes @ changes.T + ridge.diag(), changes @ target)
        return (weights @ changes - weights @ moves - target).to(residual.dtype).to(residual.device)
