"""The tensors that a rule carries from step to step."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from ..tensors.vector import Vector, wide_dtype
from .groups import Grouped


class Stateful(Grouped):
    """The part of a player that keeps named tensors for each parameter. They are saved and loaded with it."""

    #: Whether the state of the player, and of each of its bases, is only a layout; see `layout.py`.
    laid_out: Sequence[bool] = ()

    def buffer(self, name: str, params: Vector | None = None, *, zeros: bool = False, wide: bool = False) -> Vector:
        """The state tensors ``name``. New ones start at the parameter or at zero; ``wide`` is float32 or more."""
        params = self.params if params is None else params
        try:
            return Vector([self.state[param][name] for param in params])
        except KeyError:
            for param in params:
                if name not in self.state[param]:
                    first = torch.zeros_like(param) if zeros else param.detach().clone()
                    self.state[param][name] = first.to(wide_dtype(param.dtype)) if wide else first
            return self.buffer(name, params)

    def store(self, name: str, values: Sequence[Tensor], params: Vector | None = None) -> None:
        """Make ``values`` the state tensors ``name``, without copying them."""
        for param, value in zip(self.params if params is None else params, values):
            self.state[param][name] = value
