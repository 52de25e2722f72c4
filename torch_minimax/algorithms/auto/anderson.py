"""Anderson mixing: a linear model of a residual map, fitted to its recent secants."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from ...flat.game import length
from ...tensors.vector import in_float64


class Anderson:
    """Rows of ``moves`` are steps, and rows of ``changes`` what they did to the residual; the newest is last.

    They are held in a ring with their Gram matrix, so a new secant costs one product with the others.
    """

    STATE = ("ring", "gram", "squares", "rows")

    def __init__(self, memory: int, moves: Tensor, changes: Tensor) -> None:
        #: The changes, and the changes minus the moves.
        self.ring = moves.new_zeros(2, memory, moves.shape[1])
        self.gram, self.squares = moves.new_zeros(memory, memory), moves.new_zeros(memory)
        #: The rows in use, oldest first.
        self.rows: list[int] = []
        self.memory = memory
        self._overwritten: dict[int, Tensor] | None = None
        for move, change in zip(moves[-memory:], changes[-memory:]):
            self.record(move, change)

    @classmethod
    def restored(cls, state: Mapping[str, Any]) -> Anderson:
        """The model whose :meth:`state` is in ``state``. It writes to the same ring."""
        model = cls.__new__(cls)
        model.ring, model.rows = state["ring"], list(state["rows"])
        model.gram, model.squares = state["gram"].clone(), state["squares"].clone()
        model.memory, model._overwritten = len(model.gram), None
        return model

    def state(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.STATE}

    @contextmanager
    def undone_on_error(self) -> Iterator[None]:
        """If the block raises, leave the ring as the state that it came from describes it."""
        overwritten: dict[int, Tensor] = {}
        self._overwritten = overwritten
        try:
            yield
        except BaseException:
            for row, values in overwritten.items():
                self.ring[:, row] = values
            raise
        finally:
            self._overwritten = None

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def changes(self) -> Tensor:
        return self.ring[0, self.rows]

    @property
    def moves(self) -> Tensor:
        return self.changes - self.ring[1, self.rows]

    def record(self, move: Tensor, change: Tensor) -> None:
        size, distance = length(change), length(move)
        if not torch.inf > size > torch.finfo(change.dtype).eps * distance > 0:
            return
        row = (self.rows[-1] + 1) % self.memory if self.rows else 0
        self.keep(self.memory - 1)
        self.rows.append(row)
        if self._overwritten is not None and row not in self._overwritten:
            self._overwritten[row] = self.ring[:, row].clone()
        used = max(self.rows) + 1
        newest = torch.div(change, size, out=self.ring[0, row])
        torch.sub(newest, move, alpha=1 / size, out=self.ring[1, row])
        self.gram[row, :used] = self.gram[:used, row] = self.ring[0, :used] @ newest
        self.squares[row] = (distance / size) ** 2

    def keep(self, newest: int) -> None:
        self.rows = self.rows[max(0, len(self) - newest) :]

    def correction(self, residual: Tensor, damping: float) -> Tensor:
        """The step to the model's smallest residual, followed by one plain step from there."""
        used, rows = max(self.rows, default=-1) + 1, torch.tensor(self.rows, dtype=torch.long, device=residual.device)
        # In float64 whatever the parameters are: normal equations square the condition number.
        system = in_float64(self.gram.index_select(0, rows).index_select(1, rows))
        penalty, target = damping * in_float64(self.squares[rows]), in_float64((self.ring[0, :used] @ residual)[rows])
        # When secants are redundant, a ridge that grows with age makes the newest ones count.
        age = torch.arange(len(self), 0, -1, dtype=system.dtype, device=system.device)
        system.diagonal().add_(penalty + 1e-13 * (1 + penalty) * age**4 + torch.finfo(residual.dtype).eps)
        weights = residual.new_zeros(used)
        weights[rows] = torch.linalg.solve(system, target).to(residual.dtype).to(residual.device)
        return (weights @ self.ring[1, :used]).sub_(residual)
