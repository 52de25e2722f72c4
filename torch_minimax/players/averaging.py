"""Running averages of the iterates."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch

from ..errors import number
from ..tensors.ranks import is_sharded, reshard
from ..tensors.vector import Vector
from .state import Stateful

Average = str | float | None


def as_average(value: Any) -> Average:
    if value is None or value == "uniform":
        return value
    if isinstance(value, str) or not number("average", value) < 1:
        raise ValueError(f"average must be None, 'uniform' or an EMA decay in [0, 1), got {value!r}")
    return float(value)


def newest_weight(average: str | float, seen: int) -> float:
    """The share of the newest iterate, given how many came before. The first one starts the average."""
    return 1 / (seen + 1) if isinstance(average, str) or seen == 0 else 1 - average


class Averaging(Stateful):
    """The part of a player that keeps a running average."""

    average: Average = None
    _holding_average = False

    @contextmanager
    def averaged(self) -> Iterator[None]:
        """Hold the running average in the parameters for the block."""
        if self.average is None:
            raise RuntimeError("no average is kept: pass average='uniform' or an EMA decay to the constructor")
        params = Vector([param for param, state in self.state.items() if "average" in state])
        iterate, nested = params.clone(), self._holding_average
        try:
            _replace(params, self.buffer("average", params))
            self._holding_average = True
            yield
        finally:
            _replace(params, iterate)
            self._holding_average = nested

    def update_average(self) -> None:
        assert self.average is not None
        # A parameter that is frozen for a while still counts, at the value it was frozen at.
        params = Vector(
            [p for group in self.param_groups for p in group["params"] if p.requires_grad or p in self.state]
        )
        weight = newest_weight(self.average, self.memory["averaged"])
        self.buffer("average", params, wide=True).lerp_(params, weight)
        self.memory["averaged"] += 1


def _replace(params: Vector, values: Vector) -> None:
    """Write to the parameters between steps, and drop the copies that autocast and FSDP keep of them."""
    with torch.no_grad():
        params.copy_(values)
    torch.clear_autocast_cache()
    if params and is_sharded(params[0]):
        reshard()
