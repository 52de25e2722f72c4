"""Running averages of the iterates."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch

from ..errors import number
from ..tensors.ranks import is_sharded, reshard
from ..tensors.vector import Vector
from .module_buffers import layers_that_follow_their_weights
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
    _holding_average = _looked_for_buffers = False

    @contextmanager
    def averaged(self) -> Iterator[None]:
        """Hold the running average in the parameters for the block, and make the modules' buffers fit it."""
        if self.average is None:
            raise RuntimeError("no average is kept: pass average='uniform' or an EMA decay to the constructor")
        self._warn_of_unknown_buffers()
        params, buffers = Vector([p for p, state in self.state.items() if "average" in state]), self.module_buffers
        with torch.no_grad():
            iterate, marks, nested = params.clone(), buffers.snapshot(), self._holding_average
        try:
            with torch.no_grad():
                _replace(params, self.buffer("average", params))
                if averages := self._averaged_statistics(buffers.statistics()):
                    buffers.statistics().copy_(averages)
                buffers.refit_spectral_norms()
            self._holding_average = True
            yield
        finally:
            with torch.no_grad():
                _replace(params, iterate)
                marks.put_back()
                buffers.refresh_weights()
            self._holding_average = nested

    def _warn_of_unknown_buffers(self) -> None:
        if self._looked_for_buffers or not self.with_unknown_buffers():
            return
        self._looked_for_buffers, params = True, set(self.params)
        if any(not params.isdisjoint(layer.parameters()) for layer in layers_that_follow_their_weights()):
            warnings.warn(
                f"the {self.role} player was given as bare parameters, so inside averaged() its running statistics "
                "and spectral norms still belong to the latest weights. Pass the module in place of its .parameters()",
                stacklevel=2,
            )

    def update_average(self) -> None:
        assert self.average is not None
        # A parameter that is frozen for a while still counts, at the value it was frozen at.
        moving = set(self.params)
        params = Vector([p for group in self.param_groups for p in group["params"] if p in moving or p in self.state])
        weight = newest_weight(self.average, self.memory["averaged"])
        self.buffer("average", params, wide=True).lerp_(params, weight)
        if statistics := self.module_buffers.statistics():
            averages = self._averaged_statistics(statistics) or statistics.clone().widened()
            self.memory["statistics"] = list(averages.lerp_(statistics, weight))
        self.memory["averaged"] += 1

    def _averaged_statistics(self, statistics: Vector) -> Vector:
        """Empty if none were kept for these buffers, as in a checkpoint made from bare parameters."""
        kept = self.memory.get("statistics", [])
        return Vector(kept if [each.shape for each in kept] == [each.shape for each in statistics] else ())


def _replace(params: Vector, values: Vector) -> None:
    """Write to the parameters between steps, and drop the copies that autocast and FSDP keep of them."""
    params.copy_(values)
    torch.clear_autocast_cache()
    if params and is_sharded(params[0]):
        reshard()
