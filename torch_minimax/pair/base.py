"""The base class of all algorithms: two players behind one optimizer."""

from __future__ import annotations

import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any, ClassVar, TypedDict

import torch
from torch import Tensor
from torch.optim.optimizer import _global_optimizer_post_hooks, _global_optimizer_pre_hooks
from typing_extensions import Unpack

from ..constraints import Constraint
from ..errors import NonFiniteError, UnsupportedError, choice, number
from ..players import Player
from ..players.averaging import Average
from ..players.base_optimizer import Factory
from ..players.checkpoint import Checkpointed
from ..players.player import Params
from ..tensors.screening import update_scale
from .oracle import Closure, Oracle
from .support import Support

PlayerFactory = Callable[..., Player]


class Options(TypedDict, total=False):
    """The keyword arguments that every pair takes. See :class:`Pair`."""

    constraint: Constraint | Callable[[Tensor], Tensor] | None
    dual_constraint: Constraint | Callable[[Tensor], Tensor] | None
    base: Factory | None
    dual_base: Factory | None
    average: Average
    check_finite: bool
    max_grad_norm: float | None
    max_grad_value: float | None
    distributed: Any


class Pair(Checkpointed):
    """Minimises f over ``primal`` and maximises it over ``dual``. A method is a subclass with ``_step``.

    Args:
        primal, dual: tensors, named parameters, or groups with their own ``lr`` and ``constraint``.
        lr, dual_lr: step sizes; ``dual_lr`` defaults to ``lr``.
        constraint, dual_constraint: a set, a penalty, or a function that projects one tensor.
        base, dual_base: factories of the torch optimizers that take the steps. ``dual_base``
            defaults to ``base``; pass ``dual_base=None`` for plain dual steps.
        average: ``"uniform"`` or an EMA decay, for :meth:`averaged`.
        check_finite: raise :class:`NonFiniteError` and undo the step on a NaN or infinite gradient.
            False saves the check, its device sync and, in alternating methods, a copy of one player.
        max_grad_norm, max_grad_value: clip each player's gradient, in every pass.
        distributed: average gradients over the default process group if there is one (True), over a
            given group, or not at all (False, for a game that is private to a rank).
    """

    #: Features that make no sense for the method; see `support.py`.
    refuses: ClassVar[frozenset[str]] = frozenset()
    #: The rule needs a gradient for every parameter, so unused ones get zeros and are put back after the step.
    dense = False
    #: Each player can step alone on `.grad`.
    solo = False
    #: Both gradients are taken once, at the iterate, so `step()` can read them from `.grad`.
    simultaneous = False
    #: The class of each player, called like `Player`.
    primal_rule: PlayerFactory = Player
    dual_rule: PlayerFactory = Player

    def __init__(
        self, primal: Params, dual: Params, lr: float, dual_lr: float | None = None, **options: Unpack[Options]
    ) -> None:
        if unknown := sorted(options.keys() - Options.__annotations__.keys()):
            raise TypeError(f"{self.name} got an unexpected keyword argument {unknown[0]!r}")
        self.support = Support(self.name, self.refuses)
        self.check_finite, self.distributed = options.get("check_finite", True), options.get("distributed", True)
        self.clip_gradients(options.get("max_grad_norm"), options.get("max_grad_value"))
        base = options.get("base")
        dual_base = options.get("dual_base", base)
        if base is not None or dual_base is not None:
            self.support.require("base")
        shared = {"average": options.get("average"), "check_finite": self.check_finite}
        primal_player = self.primal_rule(primal, lr=lr, constraint=options.get("constraint"), base=base, **shared)
        dual_player = self.dual_rule(
            dual,
            lr=lr if dual_lr is None else dual_lr,
            maximize=True,
            constraint=options.get("dual_constraint"),
            base=dual_base,
            **shared,
        )
        for player in (primal_player, dual_player):
            for group in player.param_groups:
                self.support(group)
            player.vet_group = self.support
            if not self.solo:
                player.solo_refusal = f"{self.name} decides where gradients are taken: call game.step(closure)"
        primal_player.memory["grad_evals"] = 0
        self._adopt(primal_player, dual_player)

    def _adopt(self, primal: Player, dual: Player) -> None:
        self.primal, self.dual, self.players = primal, dual, (primal, dual)
        self.defaults, self._groups = dict(primal.defaults), primal.param_groups + dual.param_groups
        if "betas" in self.defaults:  # OneCycleLR then expects them in every group, used or not
            for options in (dual.defaults, *dual.param_groups):
                options.setdefault("betas", self.defaults["betas"])
        #: Assign an empty dict before a step to receive the norm of each player's first gradient, by role.
        self.grad_norms: dict[str, Tensor] | None = None
        #: Whether the last step was skipped because a scaled gradient overflowed.
        self.skipped = False
        # Optimizer.__init__ would build groups of its own; unpickling sets up the hooks and nothing else.
        self.__setstate__({})
        # A scheduler on the pair then sees steps that the players take alone.
        primal.register_step_post_hook(partial(_mark_stepped, weakref.ref(self)))

    def _step(self, oracle: Oracle) -> None:
        """One iteration. Take all gradients before changing state, and ``save()`` before a look-ahead."""
        raise NotImplementedError

    def step(self, closure: Closure | Sequence[Closure] | None = None, *, scaler: Any = None) -> Any:  # type: ignore[override]
        """Take one step and return the closure's first value, detached.

        Args:
            closure: returns f(x, y), or ``(primal_loss, dual_loss)``, and does not call backward. It may
                run several times. A list of closures, one per micro-batch, stands for their mean.
                Simultaneous one-gradient methods read ``.grad`` if there is none.
            scaler: a ``torch.amp.GradScaler``. Every pass is scaled and unscaled, an overflow skips the
                step and sets ``skipped``, and the scale is updated here, once.
        """
        if _is_observed(self):
            return self._observed_step(closure, scaler=scaler) if scaler else self._observed_step(closure)
        return self._take_step(closure, scaler)

    # torch.optim would wrap `step` in its hooks and a profiler range, which costs as much as a small game's
    # whole update. Marking it as wrapped lets it go through that wrapper only when someone is listening.
    step.hooked = True  # type: ignore[attr-defined]

    def _take_step(self, closure: Any = None, scaler: Any = None) -> Any:
        primal, dual = self.players
        if scaler is not None and not scaler.is_enabled():
            scaler = None
        oracle = Oracle(self, (closure,) if callable(closure) else self._closures(closure, scaler), scaler)
        if "scheduler" in self.support.refused and any(group["lr"] != 1 for group in self.param_groups):
            self.support.require("scheduler")
        grad_mode, self.skipped = torch.is_grad_enabled(), False
        torch._C._set_grad_enabled(False)
        try:
            primal.begin()
            dual.begin()
            if closure is not None:
                self.clear_grads()
            if scaler is not None:
                primal.save_base()
                dual.save_base()
            self._step(oracle)
            if self.dense:
                oracle.put_back_unused()
        except BaseException as error:
            primal.undo()
            dual.undo()
            if scaler is None or not isinstance(error, NonFiniteError):
                raise
            self.skipped = True
        else:
            primal.finish()
            dual.finish()
        finally:
            torch._C._set_grad_enabled(grad_mode)
            torch.clear_autocast_cache()
        if scaler is not None:
            update_scale(scaler, self.skipped, primal.memory_device)
        return oracle.value

    _observed_step = Checkpointed.profile_hook_step(_take_step)

    def _closures(self, closure: Any, scaler: Any) -> Sequence[Closure]:
        if closure is None and self.simultaneous and scaler is None:
            return ()
        if not (isinstance(closure, (list, tuple)) and closure and all(map(callable, closure))):
            raise TypeError(f"{self.name}.step needs a closure that returns the objective, got {closure!r}")
        return closure

    def guard(self, player: Player, oracle: Oracle) -> None:
        """Save ``player`` before a real move, if a bad gradient may undo it or unused tensors must go back."""
        if self.check_finite or oracle.scaler is not None or oracle.never_used.get(player):
            player.save()

    def clear_grads(self) -> bool:
        """Set every trainable parameter's ``.grad`` to None, and say whether any had one."""
        found = False
        for player in self.players:
            for param in player.params:
                if param.grad is not None:
                    param.grad, found = None, True
        return found

    def clip_gradients(self, max_norm: float | None = None, max_value: float | None = None) -> None:
        """Set ``max_grad_norm`` and ``max_grad_value``."""
        if max_norm is not None or max_value is not None:
            self.support.require("clipping")
        self.max_grad_norm = None if max_norm is None else number("max_grad_norm", max_norm, above=True)
        self.max_grad_value = None if max_value is None else number("max_grad_value", max_value, above=True)

    @contextmanager
    def averaged(self) -> Iterator[None]:
        """Hold the running average in the parameters for the block."""
        with ExitStack() as stack:
            for player in self.players:
                if not player.local:
                    stack.enter_context(player.averaged())
            yield

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add a group to the player that its ``"player"`` key names: ``"primal"`` (the default) or ``"dual"``."""
        if not isinstance(param_group, dict):
            raise TypeError(f"param_group must be a dict, got {type(param_group)}")
        role = choice("player", param_group.pop("player", "primal"), ("primal", "dual"))
        known = self.param_groups
        getattr(self, role).add_param_group(param_group)
        known.append(param_group)

    @property
    def param_groups(self) -> list[dict[str, Any]]:  # type: ignore[override]
        """The players' own group dicts: the primal's, the dual's, then any that were added, in that order."""
        groups = self.primal.param_groups + self.dual.param_groups
        if len(groups) > len(self._groups):  # schedulers go by position, so known groups keep theirs
            self._groups += [group for group in groups if not any(group is known for known in self._groups)]
        return self._groups

    @param_groups.setter
    def param_groups(self, groups: list[dict[str, Any]]) -> None:
        raise UnsupportedError("a pair's param_groups belong to its players: change them in place or add_param_group")

    @property
    def state(self) -> dict[Tensor, Any]:  # type: ignore[override]
        """The players' own per-parameter state dicts."""
        return {**self.primal.state, **self.dual.state}

    @property
    def grad_evals(self) -> int:
        """Closure calls so far."""
        return self.primal.memory["grad_evals"]

    @property
    def steps(self) -> int:
        """Steps completed so far."""
        return self.primal.memory["steps"]

    @property
    def sharded(self) -> bool:
        return self.support.sharded

    def _players(self) -> Sequence[Player]:
        return self.players


def _mark_stepped(reference: weakref.ref[Pair], *hook_arguments: Any) -> None:
    if (pair := reference()) is not None:
        pair._opt_called = True  # type: ignore[attr-defined]


def _is_observed(pair: Pair) -> bool:
    return bool(
        pair._optimizer_step_pre_hooks
        or pair._optimizer_step_post_hooks
        or _global_optimizer_pre_hooks
        or _global_optimizer_post_hooks
        or torch.autograd._profiler_enabled()
    )
