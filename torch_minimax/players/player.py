"""The projected gradient player, which all others extend."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from ..constraints import Constraint, Penalty, as_constraint
from ..errors import NonFiniteError, UnsupportedError, number
from ..tensors.ranks import is_sharded, local_part, reshard
from ..tensors.screening import all_finite
from ..tensors.vector import PLAIN_TYPES, Gradient, Vector, wide_dtype
from .averaging import Average, as_average, newest_weight
from .base_optimizer import Factory, build_base, step_base
from .checkpoint import Checkpointed, plain

Params = Tensor | Iterable[Tensor] | Iterable[dict[str, Any]] | Iterable[tuple[str, Tensor]]
#: A parameter group, its trainable tensors that have a gradient, and those gradients.
Part = tuple[dict[str, Any], Vector, Vector]


class Player(Checkpointed):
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

    #: Each rank has its own parameters, so their gradients are not averaged.
    local = False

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
        self.role, self.sign = ("dual", 1.0) if maximize else ("primal", -1.0)
        self._prefix = "dual_" if maximize else ""
        self.average, self.check_finite = as_average(average), check_finite
        self.base: torch.optim.Optimizer | None = None
        #: State of the player as a whole; `state` has that of each parameter.
        self.memory: dict[str, Any] = {"steps": 0, "averaged": 0}
        #: Set by a pair: checks each added group, and says why `step` alone would be wrong.
        self.vet_group: Callable[[dict[str, Any]], None] | None = None
        self.solo_refusal: str | None = None
        self.params, self._spans = Vector(), []  # type: Vector, list[tuple[dict[str, Any], Vector]]
        self.constrained = False
        self._scratch: dict[Tensor, Tensor] = {}
        self._start: Vector | None = None
        self._base_backup: dict[Tensor, Any] | None = None
        self._holding_average = False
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

    # The rest is what algorithms are written with. One step is begin(), moves, then finish() or undo().

    def begin(self) -> None:
        if self._holding_average:
            raise RuntimeError("cannot step inside averaged(): the parameters hold the average")
        self.collect()

    def collect(self) -> None:
        """Put the trainable tensors in ``params``."""
        self.params, self._spans, self._start, self.constrained = Vector(), [], None, False
        for group in self.param_groups:
            span = Vector([param for param in group["params"] if param.requires_grad])
            self._spans.append((group, span))
            self.params += span
            self.constrained |= group["constraint"] is not None

    def finish(self) -> None:
        """Nothing can fail any more: count the step and update the average."""
        self._start = self._base_backup = None
        self.memory["steps"] += 1
        if self.average is not None:
            self.update_average()

    def undo(self) -> None:
        self.restore()
        if self.base is not None and self._base_backup is not None:
            self.base.state.clear()
            self.base.state.update(self._base_backup)
        if self.memory["steps"] == 0:
            self.state.clear()
        self._start = self._base_backup = None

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

    def scratch(self, params: Vector) -> Vector:
        """Reused storage, the size of ``params``, that is not part of the state."""
        tensors = Vector()
        for param in params:
            spare = self._scratch.get(param)
            if spare is None or spare.dtype is not param.dtype or spare.device != param.device:  # after model.to()
                spare = self._scratch[param] = torch.empty_like(param)
            tensors.append(spare)
        return tensors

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

    def keep_start_as(self, name: str) -> None:
        """Move the saved point into the buffer ``name`` by swapping storage. Only at the end of a step."""
        start, old = self.save(), self.buffer(name)
        self.store(name, start)
        self._scratch.update(zip(self.params, old))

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

    def update_average(self) -> None:
        assert self.average is not None
        # A parameter that is frozen for a while still counts, at the value it was frozen at.
        params = Vector(
            [p for group in self.param_groups for p in group["params"] if p.requires_grad or p in self.state]
        )
        weight = newest_weight(self.average, self.memory["averaged"])
        self.buffer("average", params, wide=True).lerp_(params, weight)
        self.memory["averaged"] += 1

    @property
    def penalized(self) -> bool:
        return any(isinstance(group["constraint"], Penalty) for group in self.param_groups)

    @property
    def memory_device(self) -> torch.device:
        return next(param.device for group in self.param_groups for param in group["params"])

    def shapes(self) -> list[list[list[int]]]:
        """What a checkpoint must agree on."""
        return [[list(param.shape) for param in group["params"]] for group in self.param_groups]

    def _players(self) -> Sequence[Player]:
        return (self,)

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_scratch": {}}


def _listed(role: str, params: Any) -> list[Any]:
    if isinstance(params, (torch.nn.Module, set, dict, str)) or not isinstance(params, Iterable):
        raise TypeError(f"{role} must be tensors or groups, such as model.parameters(); got {type(params)}")
    if not (listed := list(params)):
        raise ValueError(f"the {role} player is empty: it got no parameters, or a generator that was used up")
    return listed


def _replace(params: Vector, values: Vector) -> None:
    """Write to the parameters between steps, and drop the copies that autocast and FSDP keep of them."""
    with torch.no_grad():
        params.copy_(values)
    torch.clear_autocast_cache()
    if params and is_sharded(params[0]):
        reshard()


def apply_prox(group: dict[str, Any], tensors: list[Tensor], step: float) -> None:
    """The group's proximal map in place; on sharded tensors, to the local shards."""
    if type(tensors[0]) not in PLAIN_TYPES:
        tensors = [local_part(tensor) for tensor in tensors]
    group["constraint"].prox_(tensors, step)
