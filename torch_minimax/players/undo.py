"""Going back to where a step began."""

import copy
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from ..tensors.vector import Vector


class Rollback:
    """What a player needs to return from a look-ahead, or from a step that failed."""

    def __init__(self) -> None:
        #: Reused storage for each parameter.
        self.spare: dict[Tensor, Tensor] = {}
        self.forget()

    def __reduce__(self) -> Any:
        return Rollback, ()  # between steps it holds nothing of value

    def forget(self) -> None:
        #: The parameters hold a look-ahead point, not an iterate.
        self.looking_ahead = False
        self._start: Vector | None = None
        self._bases: list[tuple[Optimizer, dict[Tensor, Any]]] = []
        self._momentum: list[tuple[dict[str, Any], Tensor]] = []

    @property
    def start(self) -> Vector | None:
        """The saved point, if there is one."""
        return self._start

    def save(self, params: Vector, look_ahead: bool) -> Vector:
        if self._start is None:
            self._start, self.looking_ahead = self.scratch(params).copy_(params), look_ahead
        return self._start

    def save_bases(self, bases: Iterable[Optimizer]) -> None:
        self._bases = [(base, {p: copy.deepcopy(own) for p, own in base.state.items()}) for base in bases]

    def save_momentum(self, states: dict[Tensor, dict[str, Any]]) -> None:
        """That of plain steps, which is never changed in place."""
        self._momentum = [(state, state["momentum_buffer"]) for state in states.values() if "momentum_buffer" in state]

    def restore(self, params: Vector) -> None:
        if self._start is not None:
            params.copy_(self._start)
        self.looking_ahead = False

    def undo(self, params: Vector) -> None:
        self.restore(params)
        for base, state in self._bases:
            base.state.clear()
            base.state.update(state)
        for own, momentum in self._momentum:
            own["momentum_buffer"] = momentum
        self.forget()

    def scratch(self, params: Vector) -> Vector:
        tensors = Vector()
        for param in params:
            spare = self.spare.get(param)
            if spare is None or spare.dtype is not param.dtype or spare.device != param.device:  # after model.to()
                spare = self.spare[param] = torch.empty_like(param)
            tensors.append(spare)
        return tensors
