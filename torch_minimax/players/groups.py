"""A player's parameter groups: checking them, and finding the tensors that a step moves."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

from ..constraints import Penalty, as_constraint
from ..errors import UnsupportedError, number
from ..tensors.ranks import is_sharded
from ..tensors.vector import Vector
from .base_optimizer import Factory, build_base
from .checkpoint import Checkpointed, plain

Params = Tensor | Iterable[Tensor] | Iterable[dict[str, Any]] | Iterable[tuple[str, Tensor]]
#: A parameter group, its trainable tensors that have a gradient, and those gradients.
Part = tuple[dict[str, Any], Vector, Vector]


class Grouped(Checkpointed):
    """The part of a player that holds its parameters."""

    #: Each rank has its own parameters, so their gradients are not averaged.
    local = False

    def __init__(self, params: Params, lr: float, maximize: bool, constraint: Any, base: Factory | None) -> None:
        self.role, self.sign = ("dual", 1.0) if maximize else ("primal", -1.0)
        self._prefix = "dual_" if maximize else ""
        self.base: torch.optim.Optimizer | None = None
        #: State of the player as a whole; `state` has that of each parameter.
        self.memory: dict[str, Any] = {"steps": 0, "averaged": 0}
        #: Set by a pair, to check each added group.
        self.vet_group: Callable[[dict[str, Any]], None] | None = None
        self.params, self._spans = Vector(), []  # type: Vector, list[tuple[dict[str, Any], Vector]]
        self.constrained = False
        defaults = {
            "lr": number(f"{self._prefix}lr", lr),
            "constraint": as_constraint(f"{self._prefix}constraint", constraint),
        }
        groups: list[Any] = [params] if isinstance(params, Tensor) else _listed(self.role, params)
        super().__init__(groups, defaults)
        if not self.local and not any(group["params"] for group in self.param_groups):
            raise ValueError(f"the {self.role} player is empty: its groups hold no parameters")
        if base is not None:
            self.base = build_base(f"{self._prefix}base", base, self.param_groups, self.defaults["lr"])
            self.defaults = self.base.defaults | self.defaults
            for group in self.param_groups:
                self._orient(group)

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        super().add_param_group(param_group)
        group = self.param_groups.pop()
        group.update({key: plain(value) for key, value in group.items() if key != "params"})
        group["lr"] = number(f"{self._prefix}lr", group["lr"])
        constraint = group["constraint"] = as_constraint(f"{self._prefix}constraint", group["constraint"])
        if len(set(group["params"])) < len(group["params"]):
            raise ValueError(f"the {self.role} player was given the same tensor twice")
        for param in group["params"]:
            if not param.is_floating_point():
                raise TypeError(f"{self.role} parameters must be real floating point, got {param.dtype}")
            if is_sharded(param) and constraint is not None and not constraint.elementwise:
                raise UnsupportedError(f"{constraint!r} needs whole tensors, so it cannot act on sharded ones")
        if len({is_sharded(p) for other in (*self.param_groups, group) for p in other["params"]}) > 1:
            raise UnsupportedError(f"the {self.role} player mixes sharded and whole tensors; shard all or none")
        if self.vet_group is not None:
            self.vet_group(group)
        if self.base is not None:
            self.base.add_param_group(group)
            self._orient(group)
        self.param_groups.append(group)

    def _orient(self, group: dict[str, Any]) -> None:
        if group.get("maximize") and self.sign < 0:
            raise ValueError("base must not set maximize=True: the primal player minimises")
        if "maximize" in self.defaults:
            group["maximize"] = self.sign > 0

    def collect(self) -> None:
        """Put the trainable tensors in ``params``."""
        self.params, self._spans, self.constrained = Vector(), [], False
        for group in self.param_groups:
            span = Vector([param for param in group["params"] if param.requires_grad])
            self._spans.append((group, span))
            self.params += span
            self.constrained |= group["constraint"] is not None

    def parts(self, vector: Vector) -> list[Part]:
        """Split a vector that lines up with ``params`` by group, leaving out a gradient's gaps."""
        gaps = vector.unused
        if len(self._spans) == 1 and not gaps:
            return [(self._spans[0][0], self.params, vector)] if vector else []
        entries, parts = iter(vector), []
        for group, span in self._spans:
            pairs = [(param, entry) for param, entry in zip(span, entries) if entry is not None]
            if pairs:
                parts.append((group, Vector([p for p, _ in pairs]), Vector([entry for _, entry in pairs])))
        return parts

    @property
    def penalized(self) -> bool:
        return any(isinstance(group["constraint"], Penalty) for group in self.param_groups)

    @property
    def memory_device(self) -> torch.device:
        return next(param.device for group in self.param_groups for param in group["params"])

    def shapes(self) -> list[list[list[int]]]:
        """What a checkpoint must agree on."""
        return [[list(param.shape) for param in group["params"]] for group in self.param_groups]


def _listed(role: str, params: Any) -> list[Any]:
    if isinstance(params, (torch.nn.Module, set, dict, str)) or not isinstance(params, Iterable):
        raise TypeError(f"{role} must be tensors or groups, such as model.parameters(); got {type(params)}")
    if not (listed := list(params)):
        raise ValueError(f"the {role} player is empty: it got no parameters, or a generator that was used up")
    return listed
