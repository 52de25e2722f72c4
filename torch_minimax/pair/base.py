"""The base class of all algorithms: one step, in any of its forms."""

from collections.abc import Sequence
from typing import Any

import torch

from ..errors import NonFiniteError, SkippedStepWarning, UnsupportedError, warn
from ..players import Player
from ..players.stock.external_gradients import rescale
from ..players.stock.placeholders import is_probe, lay_out_state
from ..tensors.precision import autocast_switched
from ..tensors.private import mark_stepped
from ..tensors.screening import update_scale
from .backward import Closure
from .core import Losses, TwoPlayers
from .oracle import AwaitingGradients, NothingToStepOn, Oracle, ZeroOracle
from .ready_made import warn_if_given_the_primals_rate

#: A closure, or one for each micro-batch.
Closures = Closure | Sequence[Closure] | None


class Pair(TwoPlayers):
    """The base class of all methods: one optimizer for two players.

    It minimises f over ``primal``, the model or generator, and maximises it over ``dual``, the adversary or critic.

    Args:
        primal, dual: a module, a list of modules, tensors, named parameters, or groups with their own ``lr``,
            ``constraint`` and ``base``. Given modules, the pair looks after their buffers too. The dual may also be a
            player with its own rule, such as :class:`GroupWeights`, or a list of players.
        lr, dual_lr: step sizes; ``dual_lr`` defaults to ``lr``.
        constraint, dual_constraint: a set, a penalty, or a function that projects one tensor.
        base, dual_base: factories of the torch optimizers that take the steps. ``dual_base``
            defaults to ``base``, except on a simplex; pass ``dual_base=None`` for plain dual steps.
        average, dual_average: ``"uniform"`` or an EMA decay, for :meth:`averaged`. ``dual_average``
            defaults to ``average``.
        dual_minimizes: the dual descends, as a stock optimizer would: its ``.grad``, or a loss that a closure
            returns alone, is one that it minimises.
        check_finite: raise :class:`NonFiniteError` and undo the step on a NaN or infinite gradient.
            False saves the check, its device sync and, in alternating methods, a copy of one player.
        max_grad_norm, max_grad_value: clip each player's gradient, in every pass. A dual's multipliers and group
            weights, known by their non-negative set or simplex, are spared.
        dual_max_grad_norm, dual_max_grad_value: the dual's own limits, or None for no clipping.
        distributed: average gradients over the default process group if there is one (True), over a
            given group, or not at all (False, for a game that is private to a rank).

    Attributes:
        primal: the minimising :class:`Player`, an optimizer that owns its state.
        dual: the maximising one. For a list of players, it is that sequence.
        losses: ``losses.primal`` and ``losses.dual``, each player's latest loss at a real iterate, detached.
        skipped: whether an overflow, or a closure that returned None, skipped the last step.
    """

    #: A step is a look-ahead and an update, so the user can make the pass between them.
    extrapolates = False

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        cls.steps_alone = cls.solo = vars(cls).get("solo", cls.steps_alone)  # the second is its released name

    def _step(self, oracle: Oracle) -> None:
        """One iteration. Take all gradients before changing state, and ``save()`` before a look-ahead."""
        raise NotImplementedError

    def guard(self, player: Player, oracle: Oracle) -> None:
        """Save ``player`` before a real move, if a bad gradient may undo it or unused tensors must go back."""
        if self.check_finite or oracle.scaler is not None or oracle.never_used.get(player):
            player.save(look_ahead=False)

    def step(  # type: ignore[override]
        self, closure: Closures = None, *, primal: Closures = None, dual: Closures = None, scaler: Any = None
    ) -> Any:
        """Take one step and return the first value of the closure, or of the primal's, detached.

        A closure may run several times. It may call backward, and ``.grad`` is then taken. If it returns None
        and leaves no gradient, the step is skipped. A list of closures, one per micro-batch, stands for their mean.
        With no closure at all, ``.grad`` is read: by one-gradient methods, and after :meth:`extrapolate`.

        Args:
            closure: returns f(x, y), or ``(primal_loss, dual_loss)``.
            primal, dual: each returns the loss that its player minimises, and runs only when that player's
                gradient is wanted. With just one of them, that player takes one step alone.
            scaler: a ``torch.amp.GradScaler``. Every pass is scaled and unscaled, an overflow skips the
                step and sets ``skipped``, and the scale is updated here, once.
        """
        closures = self._closures(closure, primal, dual)
        scaler = scaler if scaler is not None and scaler.is_enabled() else None
        if (oracle := self.paused) is not None:
            return self._resume(oracle, closures, scaler)
        if not closures and is_probe(self):
            return self._lay_out_state()
        if not (closures or self.simultaneous):
            ways = "or extrapolate() first" if self.extrapolates else "or one for each player"
            raise TypeError(
                f"{self.name}.step needs a closure that returns the objective, {ways}. "
                "A trainer that calls backward and then step() suits GDA, OptimisticGDA and CoinBetting; see also "
                "MinimaxModule for Lightning and MinimaxTrainer for Hugging Face. Give a GradScaler to step as scaler="
            )
        return self._run(Oracle(self, closures, scaler))

    def extrapolate(self, *, scaler: Any = None) -> None:
        """Move to the look-ahead point on ``.grad``, and empty that. Make a pass there, then call :meth:`step`.

        With a ``scaler``, give it to both calls.
        """
        pair = self._unwrapped
        if not pair.extrapolates:
            raise UnsupportedError(f"{self.name} has no extrapolate(): give game.step a closure, or use ExtraGradient")
        if pair.paused is not None:
            pair._abandon()
            raise RuntimeError("extrapolate() was called twice with no step() between; the first one is now undone")
        oracle = Oracle(pair, (), scaler if scaler is not None and scaler.is_enabled() else None)
        pair._run(oracle)
        pair.clear_grads()
        pair.paused = oracle  # after an overflow too: the step() that follows is then skipped with it

    def _closures(self, closure: Closures, primal: Closures, dual: Closures) -> Any:
        if primal is None and dual is None:
            return () if closure is None else _listed(closure, f"{self.name}.step")
        # Lightning's manual optimization always adds a closure of its own, to run its hooks.
        if closure is not None and (not callable(closure) or closure() is not None):
            raise TypeError("give step either the game's closure or primal= and dual=, not both")
        given = zip(self.players, (primal, dual))
        own = {player: _listed(each, f"step({player.role}=...)") for player, each in given if each is not None}
        if len(own) == 1 and (refusal := self.primal.step_refusal):
            raise UnsupportedError(f"one player cannot step alone. {refusal}")
        return own

    def _resume(self, oracle: Oracle, closures: Any, scaler: Any) -> Any:
        if scaler is not oracle.scaler:
            self._abandon()
            raise ValueError("give extrapolate() and step() the same scaler; the extrapolation is now undone")
        self.paused = None
        if self.skipped:
            with torch.no_grad():
                for player in self.members:  # the second pass was made all the same
                    player.module_buffers.begin()
            self._abandon()
            return None
        oracle.resumed = True
        oracle.use(closures, scaler)
        return self._run(oracle)

    def _run(self, oracle: Oracle) -> Any:
        """Take the step whole, or undo it."""
        sides = list(oracle.closures) if isinstance(oracle.closures, dict) else self.players
        moving = sides[0].members if len(sides) == 1 else self.members
        self.skipped = overflowed = False
        with torch.no_grad(), autocast_switched(oracle.autocasting, False):
            try:
                if not oracle.resumed:
                    self._begin(oracle, moving)
                if len(sides) == 1:
                    sides[0].descend(oracle.of(sides[0]))
                else:
                    self._step(oracle)
                if self.dense:
                    oracle.put_back_unused()
            except AwaitingGradients:
                if oracle.resumed or not self.extrapolates:
                    self._abandon()
                    raise TypeError(f"{self.name} wants another gradient: give step a closure") from None
                return None
            except BaseException as error:
                self._abandon()
                overflowed = oracle.scaler is not None and isinstance(error, NonFiniteError)
                if not (overflowed or isinstance(error, NothingToStepOn)):
                    if isinstance(error, NonFiniteError):
                        error.damaged = any(player.holds_non_finite() for player in self.members)
                    if oracle.closures:
                        self.clear_grads()
                    else:
                        self.spent.watch(*self.members)
                    raise
                self.skipped = True
            else:
                self._finish(oracle, moving)
            finally:
                torch.clear_autocast_cache()
        for player in self.members:
            mark_stepped(player)
        if self.skipped and not overflowed:
            warn("a closure returned None and left no gradient, so its step is skipped", SkippedStepWarning)
        elif oracle.scaler is not None:
            self._update_scale(oracle, overflowed)
        if not oracle.closures:
            self.spent.watch(*self.members)
        return oracle.value

    def _update_scale(self, oracle: Oracle, overflowed: bool) -> None:
        scaler, others = oracle.scaler, oracle.outside_gradients()
        earlier = scaler.scale(torch.ones((), device=self.main_device)) if others else None
        update_scale(scaler, overflowed, self.main_device)
        if earlier is not None:
            rescale(others, scaler, earlier)

    def _begin(self, oracle: Oracle, moving: Sequence[Player]) -> None:
        self.support.vet_step(self, bool(oracle.closures))
        if oracle.group is not None:
            for player in self.members:
                player.refresh()
            self.replicas.align(self.members, oracle.group, oracle.device)
        for player in self.members:
            player.toggled = isinstance(oracle.closures, dict) or (player.minimizes_grad and not oracle.closures)
            if player.self_contained:
                warn_if_given_the_primals_rate(self.primal, player)
            if player in moving:
                player.begin()
            else:
                Player.begin(player)  # its modules run, but not its rule
            if oracle.scaler is not None and player in moving:
                player.save_base()

    def _finish(self, oracle: Oracle, moving: Sequence[Player]) -> None:
        for player in self.members:
            if player in moving:
                player.finish()
            else:
                player.sit_out()
        primal, dual = oracle.losses.get("primal", self.losses.primal), oracle.losses.get("dual", self.losses.dual)
        self.losses = Losses(primal, -dual if oracle.dual_gains and dual is not None else dual)

    def _abandon(self) -> None:
        self.paused = None
        with torch.no_grad():
            for player in self.members:
                player.undo()

    @torch.no_grad()
    def _lay_out_state(self) -> None:
        oracle, players = ZeroOracle(self, (), None), [player for player in self.members if not player.self_contained]

        def each_alone() -> None:  # the state of the others exists from the start
            for player in players:
                player.descend(oracle.of(player))

        lay_out_state(players, each_alone if len(players) < len(self.members) else lambda: self._step(oracle))

    def _require_between_steps(self, action: str) -> None:
        if self.paused is not None:
            raise RuntimeError(f"cannot {action} between extrapolate() and step(): the parameters hold a look-ahead")


def _listed(closures: Any, taker: str) -> Sequence[Closure]:
    if callable(closures):
        return (closures,)
    if not (isinstance(closures, (list, tuple)) and closures and all(map(callable, closures))):
        raise TypeError(f"{taker} needs a closure, a function of no arguments that returns the loss; got {closures!r}")
    return closures
