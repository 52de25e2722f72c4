"""Going back to where a step began."""

from __future__ import annotations

import copy
from typing import Any

import torch
from torch import Tensor

from ..tensors.vector import Vector
from .state import Stateful


class Undoable(Stateful):
    """The part of a player that returns from a look-ahead, or from a step that failed."""

    def __init__(self, *args: Any) -> None:
        self._scratch: dict[Tensor, Tensor] = {}
        self._start: Vector | None = None
        self._base_backup: dict[Tensor, Any] | None = None
        super().__init__(*args)

    def save(self) -> Vector:
        """The point where this step began. Call it before a move that may have to be undone."""
        if self._start is None:
            self._start = self.scratch(self.params).copy_(self.params)
        return self._start

    def save_base(self) -> None:
        """Make :meth:`undo` cover the base optimizer's state too, at the cost of copying it."""
        if self.base is not None:
            self._base_backup = {param: copy.deepcopy(state) for param, state in self.base.state.items()}

    def restore(self) -> None:
        if self._start is not None:
            self.params.copy_(self._start)

    def undo(self) -> None:
        self.restore()
        if self.base is not None and self._base_backup is not None:
            self.base.state.clear()
            self.base.state.update(self._base_backup)
        if self.memory["steps"] == 0:
            self.state.clear()
        self._start = self._base_backup = None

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
