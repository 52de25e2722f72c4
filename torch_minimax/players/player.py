"""The projected gradient player, which all others extend."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ..constraints import Constraint
from ..errors import NonFiniteError, UnsupportedError
from ..tensors.ranks import local_part
from ..tensors.screening import all_finite
from ..tensors.vector import PLAIN_TYPES, Gradient, Vector
from .averaging import Average, Averaging, as_average
from .base_optimizer import Factory, step_base
from .groups import Params, Part
from .undo import Undoable


class Player(Undoable, Averaging):
    """Projected gradient steps, plain or through a base optimizer: ``p ← prox(p ∓ lr · gradient)``.

    It can be used alone, like any torch optimizer, and can face one.

    Args:
        params: tensors, named parameters, or groups with their own ``lr`` and ``constraint``.
        lr: the step size.
        maximize: ascend the gradient. This makes it the dual player.
        constraint: a set, a penalty, or a function that projects one tensor.
        base: a factory of the torch optimizer that takes the step.
        average: ``"uniform"`` or an EMA decay, for :meth:`averaged`.
        check_finite: raise :class:`NonFiniteError` before a bad gradient is used.

    >>> weight = torch.tensor([0.5, 0.5], requires_grad=True)
    >>> player = Player([weight], lr=1.0, maximize=True, constraint=lambda w: w.clamp(0, 1))
    >>> (weight[0] - 0.25 * weight[1]).backward()
    >>> player.step()
    >>> weight.detach()
    tensor([1.0000, 0.2500])
    """

    def __init__(
        self,
        params: Params,
        lr: float,
        *,
        maximize: bool = False,
        constraint: Constraint | Callable[[Tensor], Tensor] | None = None,
        base: Factory | None = None,
        average: Average = None,
        check_finite: bool = True,
    ) -> None:
        self.average, self.check_finite = as_average(average), check_finite
        #: Set by a pair, to say why `step` alone would be wrong.
        self.solo_refusal: str | None = None
        super().__init__(params, lr, maximize, constraint, base)

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Step on the gradients in ``.grad``. A closure works as in torch.optim: it calls backward."""
        if self.solo_refusal is not None:
            raise UnsupportedError(self.solo_refusal)
        with torch.enable_grad():
            loss = None if closure is None else closure()
        self.begin()
        gradient = Gradient.of([param.grad for param in self.params])
        if self.check_finite and not self.is_finite(gradient):
            raise NonFiniteError(self.role)
        with torch.no_grad():
            self.descend(self.detach_from_grad(gradient))
            self.finish()
        return loss

    def is_finite(self, gradient: Gradient) -> bool:
        return all_finite(gradient.used())

    def detach_from_grad(self, gradient: Gradient) -> Gradient:
        """A gradient read from ``.grad``, made safe for the rule. Rules that keep it must copy it."""
        return gradient

    # The rest is what algorithms are written with. One step is begin(), moves, then finish() or undo().

    def begin(self) -> None:
        if self._holding_average:
            raise RuntimeError("cannot step inside averaged(): the parameters hold the average")
        self._start = None
        self.collect()

    def finish(self) -> None:
        """Nothing can fail any more: count the step and update the average."""
        self._start = self._base_backup = None
        self.memory["steps"] += 1
        if self.average is not None:
            self.update_average()

    def descend(self, gradient: Vector, scale: float = 1.0) -> None:
        """One step of the rule in this player's favour, at ``scale`` times the step size, made feasible."""
        parts = self.parts(gradient)
        if not self.constrained:
            self.move(parts, scale)
            return
        constrained = [(group, params) for group, params, _ in parts if group["constraint"] is not None]
        origins = [params.clone() if group["constraint"].entropic else None for group, params in constrained]
        self.move(parts, scale)
        for (group, params), origin in zip(constrained, origins):
            if origin is None:
                apply_prox(group, params, scale * group["lr"])
            else:
                params.copy_([group["constraint"].mirror(old, new - old) for old, new in zip(origin, params)])

    def move(self, parts: list[Part], scale: float) -> None:
        """The rule before projection. Subclasses change this."""
        if self.base is None:
            for group, params, grads in parts:
                torch._foreach_add_(params, grads, alpha=self.sign * scale * group["lr"])
        elif parts:
            grads = Vector([grad for _, _, group_grads in parts for grad in group_grads])
            if self.sign > 0 and "maximize" not in self.defaults:
                grads = grads.times(-1.0)
            step_base(self.base, [param for _, params, _ in parts for param in params], grads, scale)

    def push(self, target: Vector, gradient: Vector, scale: float = 1.0) -> Vector:
        """A plain step on ``target`` in place, with each group's step size and no projection."""
        for (group, _, tensors), (_, _, grads) in zip(self.parts(target), self.parts(gradient)):
            tensors.add_(grads, self.sign * scale * group["lr"])
        return target

    def project(self, target: Vector, scale: float = 1.0) -> Vector:
        """Each group's proximal map on ``target`` in place. ``scale=0`` only makes it feasible."""
        for group, _, tensors in self.parts(target):
            if group["constraint"] is not None:
                apply_prox(group, tensors, scale * group["lr"])
        return target

    def _players(self) -> Sequence[Player]:
        return (self,)


def apply_prox(group: dict[str, Any], tensors: list[Tensor], step: float) -> None:
    """The group's proximal map in place; on sharded tensors, to the local shards."""
    if type(tensors[0]) not in PLAIN_TYPES:
        tensors = [local_part(tensor) for tensor in tensors]
    group["constraint"].prox_(tensors, step)
