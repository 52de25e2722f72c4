"""Going back to where a step began."""

from __future__ import annotations

import copy
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from ..tensors.vector import Vector
from .state import Stateful


class Undoable(Stateful):
    """The part of a player that returns from a look-ahead, or from a step that failed."""

    def __init__(self, *args: Any) -> None:
        #: The parameters hold a look-ahead point, not an iterate.
        self.looking_ahead = False
        self._scratch: dict[Tensor, Tensor] = {}
        self._start: Vector | None = None
        self._base_backup: list[tuple[Optimizer, dict[Tensor, Any]]] = []
        super().__init__(*args)

    def save(self, look_ahead: bool = True) -> Vector:
        """The point where this step began. Call it before a move that may have to be undone.

        Passes from now until :meth:`restore` count as look-aheads, unless ``look_ahead`` is false.
        """
        if self._start is None:
            self._start, self.looking_ahead = self.scratch(self.params).copy_(self.params), look_ahead
        return self._start

    def save_base(self) -> None:
        """Make :meth:`undo` cover the base optimizers' state too, at the cost of copying it."""
        self._base_backup = [(base, {p: copy.deepcopy(own) for p, own in base.state.items()}) for base in self.bases]

    def restore(self) -> None:
        if self._start is not None:
            self.params.copy_(self._start)
        self.looking_ahead = False

    def undo(self) -> None:
        self.restore()
        self.module_buffers.undo()
        for base, state in self._base_backup:
            base.state.clear()
            base.state.update(state)
        if self.memory["steps"] == 0:
            self.state.clear()
        self._forget_start()

    def _forget_start(self) -> None:
        self._start, self._base_backup, self.looking_ahead = None, [], False

    def scratch(self, params: Vector) -> Vector:
        """Reused storage, the size of ``params``, that is not part of the state."""
        tensors = Vector()
        for param in params:
            spare = self._scratch.get(param)
            if spare is None or spare.dtype is not param.dtype or spare.device != param.device:  # after model.to()
                spare = self._scratch[param] = torch.empty_like(param)
            tensors.append(spare)
        return tensors

    def keep_start_as(self, name: str) -> None:
        """Move the saved point into the buffer ``name`` by swapping storage. Only at the end of a step."""
        start, old = self.save(), self.buffer(name)
        self.store(name, start)
        self._scratch.update(zip(self.params, old))

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_scratch": {}}
