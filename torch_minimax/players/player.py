"""The projected gradient player, which all others extend.

A pair's step calls ``begin``, then lets the method move the player, and ends with ``finish`` or ``undo``. All of that
runs without gradients. The groups and the state are in `groups.py`, and the copies for going back in `undo.py`.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from functools import wraps
from operator import attrgetter
from typing import Any

import torch
from torch import Tensor
from torch.nn.parameter import is_lazy
from torch.optim import Optimizer

from ..constraints import Constraint
from ..errors import GradientWarning, NonFiniteError, StateWarning, UnsupportedError, warn
from ..stock.group_options import NAMES_SGD_OPTIONS, sgd_direction
from ..stock.placeholders import create_placeholders, drop_placeholders, is_probe
from ..tensors.ranks import is_sharded, local_part
from ..tensors.screening import all_finite, zeroed_unless_finite
from ..tensors.vector import PLAIN_TYPES, Gradient, Vector
from .averaging import Average, RunningAverage, as_average
from .base_optimizer import Factory, step_base
from .capturable import StartOfStep
from .fingerprint import Fingerprint
from .groups import Grouped, Params, Part
from .interrupts import HeldInterrupt
from .settings import Settings, setting
from .undo import ALL_STATE
from .unpickling import upgraded_attributes


class Player(Grouped):
    r"""Projected gradient steps, plain or through a base optimizer.

    .. math:: p \gets \mathrm{prox}(p \mp \eta g)

    It can be used alone, like any torch optimizer, and can face one.

    Args:
        params: modules, tensors, named parameters, or groups with their own ``lr``, ``constraint`` and ``base``.
        lr: the step size.
        maximize: ascend the gradient. This makes it the dual player.
        constraint: a set, a penalty, or a function that projects one tensor.
        base: a factory of the torch optimizer that takes the step.
        average: ``"uniform"`` or an EMA decay, for :meth:`averaged`.
        check_finite: raise :class:`NonFiniteError` before a bad gradient is used.
        capturable: as for a :class:`Pair`.

    Attributes:
        frozen: set it to True to hold the player still, without the warning that it gets no gradient.

    >>> import torch, torch_minimax as tm
    >>> weight = torch.tensor([0.5, 0.5], requires_grad=True)
    >>> player = tm.Player([weight], lr=1.0, maximize=True, constraint=lambda w: w.clamp(0, 1))
    >>> (weight[0] - 0.25 * weight[1]).backward()
    >>> player.step()
    >>> weight.detach()
    tensor([1.0000, 0.2500])
    """

    check_finite, capturable, distributed = map(setting, ("check_finite", "capturable", "distributed"))
    #: It stands in for a stock optimizer, so ``.grad`` is that of a loss which it minimises, even as the dual.
    minimizes_grad = setting("dual_minimizes")
    #: The rule keeps a copy of earlier weights, which misleads it after the user has loaded others.
    keeps_iterate = False
    #: The entries of ``memory`` that a checkpoint leaves out.
    unsaved: Sequence[str] = ()
    average: Average = None
    _warned_idle = False
    looking_ahead: Any = property(attrgetter("rollback.looking_ahead"))

    def __init_subclass__(cls, **options: Any) -> None:
        """Make every rule's ``descend`` undoable, so that its author need not think of it."""
        super().__init_subclass__(**options)
        cls.has_users_rule = cls.runs_user_code = not cls.__module__.startswith(__name__.partition(".")[0] + ".")
        if (descend := vars(cls).get("descend")) is not None:

            @wraps(descend)
            def undoable(player: Player, *arguments: Any, **named: Any) -> Any:
                if player.rollback.copy_level:
                    player.back_up()
                return descend(player, *arguments, **named)

            cls.descend = undoable  # type: ignore[method-assign, assignment]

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
        capturable: bool = False,
    ) -> None:
        self.average, self.shared_settings = as_average(average), Settings(check_finite, capturable)
        #: Set by a pair, to say why `step` alone would be wrong.
        self.step_refusal: str | None = None
        self._running_average = RunningAverage()
        super().__init__(params, lr, maximize, constraint, base)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(upgraded_attributes(state))

    def averaged(self) -> AbstractContextManager[None]:
        """Hold the running average in the parameters for the block, and make the modules' buffers fit it."""
        if self.average is None:
            raise RuntimeError("no average is kept: pass average='uniform' or an EMA decay to the constructor")
        return self._running_average.swapped_in(self)

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Step on the gradients in ``.grad``. A closure works as in torch.optim: it calls backward."""
        if self.step_refusal is not None:
            raise UnsupportedError(self.step_refusal)
        with torch.enable_grad():
            loss = None if closure is None else closure()
        with torch.no_grad():
            if closure is None and not (self.capturable and self.has_stepped) and is_probe(self):
                create_placeholders([self], lambda: self.descend(self.read_grad()))
                return None
            self.ignores_requires_grad, interrupt = self.minimizes_grad, HeldInterrupt()
            self.begin()
            try:
                start = StartOfStep([self], self.check_finite) if self.capturable else None
                failed = self._move_alone(interrupt)
            except BaseException:
                self.undo()
                raise
            else:
                self.rollback.failed = failed
                self.finish()
                if start is not None:
                    start.settle(failed)
            finally:
                interrupt.release()
        return loss

    def _move_alone(self, interrupt: HeldInterrupt) -> Tensor | None:
        """Check ``.grad`` and step on it. As in a pair, the move is undoable or else Ctrl-C waits for it.

        A capturable player returns whether the step has failed.
        """
        gradient, failed = self.gradient_alone(), None
        if self.check_finite and self.capturable:
            gradient, is_finite = zeroed_unless_finite(gradient, self.memory_device)
            failed = ~is_finite
        elif self.check_finite and not self.is_finite(gradient):
            self.explain_non_finite()
            raise NonFiniteError(self.role, self.with_unknown_buffers(), self.holds_non_finite())
        self.warn_if_idle(gradient)
        if self.check_finite and self.runs_user_code:
            self.copy_everything()
        else:
            interrupt.hold()
        self.descend(self.detach_from_grad(gradient))
        return failed

    def gradient_alone(self) -> Gradient:
        """The gradient of a step that no pair takes."""
        return self.read_grad(self.minimizes_grad)

    @property
    def members(self) -> tuple[Player, ...]:
        """The players on this side of the game. Only a ``Team`` has several."""
        return (self,)

    def read_grad(self, of_own_loss: bool = False) -> Gradient:
        """What ``.grad`` holds, as the objective's gradient."""
        gradient = Gradient.of([param.grad for param in self.params])
        return gradient.negated() if of_own_loss and self.sign > 0 else gradient

    def warn_if_idle(self, gradient: Gradient, cause: str = "a leftover .detach() or torch.no_grad()") -> None:
        """Warn once if the loss reached none of the parameters."""
        if len(gradient.unused) == len(gradient) and not (self._warned_idle or self.frozen):
            self._warned_idle = True
            role = self.role + self.place
            if not any(param.requires_grad for param in self.params):
                cause = "that none of its tensors has requires_grad=True"
            warn(
                f"the {role} player got no gradient, so it does not move. The likely cause is {cause}. "
                f"If you mean it, set game.{role}.frozen = True",
                GradientWarning,
            )

    def is_finite(self, gradient: Gradient) -> bool:
        """The check of a step that no pair takes."""
        return all_finite(gradient.used())

    def explain_non_finite(self) -> None:
        """Raise a better error than :class:`NonFiniteError`, if this player knows the cause."""

    def holds_non_finite(self) -> bool:
        return not all_finite([param.detach() for param in self.params if not is_lazy(param)])

    def detach_from_grad(self, gradient: Gradient) -> Gradient:
        """Make a gradient safe whose memory a later pass may reuse. Only a rule that keeps it has to copy it."""
        return gradient

    def begin(self) -> None:
        """Start a step: find the tensors that it moves, and note what :meth:`undo` would have to put back."""
        if self._running_average.in_place:
            raise RuntimeError("cannot step inside averaged(): the parameters hold the average")
        if self.placeholders:
            drop_placeholders(self)
        self.collect()
        if self.fingerprint is not None and self.fingerprint.changed():
            self.fingerprint = None
            warn(_OTHER_WEIGHTS.format(self.role), StateWarning)
        if self.rollback.saved is not None:  # Someone called `save` between steps.
            self.rollback.reset()
        state = self.own_state
        self.rollback.state_at_start = self.memory.copy(), list(zip(state, map(dict.copy, state.values())))
        if self.module_buffers.modules:
            self.module_buffers.begin(bool(self.roster.fresh))

    def finish(self) -> None:
        """End a step that succeeded: count it and update the average."""
        if self.module_buffers.modules:
            self.module_buffers.finish(self.rollback.failed)
        self.rollback.reset()
        self.roster.fresh.clear()
        self.memory["steps"] += 1
        if self.average is not None:
            self.update_average()
        if self.keeps_iterate and self.params:
            self.fingerprint = Fingerprint(self.params) if self.check_finite and not self.capturable else None

    def finish_unmoved(self) -> None:
        """End a step that the opponent took alone."""
        self.module_buffers.finish(self.rollback.failed)
        self.rollback.reset()

    def undo(self) -> None:
        """End a step that failed."""
        self.rollback.undo(self.params, self.memory, self.own_state)
        self.module_buffers.undo()

    def back_up(self) -> None:
        """Make the coming move undoable. :meth:`descend` calls this if something that can fail follows the move."""
        self.rollback.back_up(self.params, self.bases)

    def copy_everything(self, at_once: bool = False) -> None:
        """Make all of the state undoable too. ``at_once`` is for code that may write to the tensors directly."""
        self.rollback.copy_level = ALL_STATE
        if (at_once or self.has_users_rule) and not (self.self_contained or any(map(is_lazy, self.params))):
            self.back_up()
            self.rollback.made_at_start = True
            for entries in (self.memory, *self.own_state.values()):
                self.rollback.back_up_state(entries.values())

    def update_average(self) -> None:
        assert self.average is not None
        self._running_average.update(self, self.average)

    # The rest is what methods are written with.

    def save(self, look_ahead: bool = True) -> Vector:
        """Copy the parameters, for :meth:`restore`. Later calls in the step return the same copy.

        Passes from now until :meth:`restore` count as look-aheads, unless ``look_ahead`` is false.
        """
        return self.rollback.save(self.params, look_ahead)

    def restore(self) -> None:
        """Return to the saved point."""
        self.rollback.restore(self.params)

    def scratch(self, params: Vector) -> Vector:
        """Reused storage, the size of ``params``, that is not part of the state."""
        return self.rollback.scratch(params)

    def keep_start_as(self, name: str) -> None:
        """Move the saved point into the buffer ``name`` by swapping storage. Only at the end of a step."""
        start, old = self.save(), self.buffer(name)
        self.store(name, start)
        self.rollback.spare.update(zip(self.params, old))

    def descend(self, gradient: Vector, scale: float = 1.0) -> None:
        """One step of the rule in this player's favour, at ``scale`` times the step size, made feasible."""
        if self.rollback.copy_level:
            self.back_up()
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
        by_base: dict[Optimizer, tuple[Vector, Vector]] = {}
        for group, params, grads in parts:
            if not self.bases or (base := self.bases.of(params)) is None:
                direction = sgd_direction(self, group, params, grads) if NAMES_SGD_OPTIONS in group else grads
                params.add_(direction, self.sign * scale * group["lr"])
            else:
                all_params, all_grads = by_base.setdefault(base, (Vector(), Vector()))
                all_params += params
                all_grads += grads
        for base, (params, grads) in by_base.items():
            ascends_by_itself = self.sign < 0 or "maximize" in base.defaults
            step_base(base, params, grads if ascends_by_itself else grads.times(-1.0), scale)

    def follows_gradient(self, group: dict[str, Any]) -> bool:
        """Whether the group's step is a multiple of its gradient: it has no base, momentum or decay."""
        return NAMES_SGD_OPTIONS not in group and self.bases.of(group["params"]) is None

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


_OTHER_WEIGHTS = (
    "the {} player's weights were changed between steps, but its method keeps earlier ones, which will mislead "
    "it. After loading weights, load the optimizer's state too or build it anew; for bounds, use a constraint"
)


def apply_prox(group: dict[str, Any], tensors: list[Tensor], step: float) -> None:
    """The group's proximal map in place; on sharded tensors, to the local shards."""
    if type(tensors[0]) in PLAIN_TYPES or not is_sharded(tensors[0]):
        group["constraint"].prox_(tensors, step)
    else:
        for tensor in tensors:
            group["constraint"].for_shard_of(tensor).prox_([local_part(tensor)], step)
