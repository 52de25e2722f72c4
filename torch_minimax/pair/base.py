"""The base class of all methods, and the start of every step.

To follow a step, read ``Pair.step``. It parses its arguments (`request.py`) and opens a transaction (`transaction.py`).
In that, the method's ``_step`` asks for gradients (`oracle.py`) and gives them to its players' ``descend``
(`players/player.py`). All of a pair that is not its step is in `core.py`.
"""

from typing import Any

import torch
from torch import Tensor

from ..errors import NonFiniteError, SkippedStepWarning, UnsupportedError, warn
from ..players import Player
from ..stock.external_gradients import rescale
from ..stock.placeholders import create_placeholders, is_probe
from ..tensors.private import mark_stepped
from ..tensors.screening import update_scale
from .core import TwoPlayers
from .oracle import Oracle, ZeroOracle
from .passes import NothingToStepOn
from .ready_made import warn_if_given_the_primals_rate
from .request import Closures, Request, parse
from .transaction import AwaitingGradients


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
            False saves the check, its wait for the device, and the copies for undoing a step.
        capturable: never wait for the device after the first two steps, so that a CUDA graph can hold a step. One whose
            gradient is not finite is undone on the device and counted in ``skipped``. For methods that take ``base``.
        max_grad_norm, max_grad_value: clip each player's gradient, in every pass. A dual's multipliers and group
            weights, known by their non-negative set or simplex, are spared.
        dual_max_grad_norm, dual_max_grad_value: the dual's own limits, or None for no clipping.
        distributed: average gradients over the default process group if there is one (True), over a
            given group, or not at all (False, for a game that is private to a rank).

    Attributes:
        primal: the minimising :class:`Player`, an optimizer that owns its state.
        dual: the maximising one. For a list of players, it is that sequence.
    """

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        cls.steps_alone = cls.solo = vars(cls).get("solo", cls.steps_alone)  # `solo` is the older name.
        # Overriding a part of the step resets `oracle_calls`, unless it is declared again.
        names = {"_step", "_look_ahead", "_update", "oracle_calls"}
        nearest = next(vars(each) for each in cls.__mro__ if names & vars(each).keys())
        if "oracle_calls" not in nearest:
            cls.oracle_calls = None

    def _step(self, oracle: Oracle) -> None:
        """One iteration: ask the oracle for gradients, and move the players. If it raises, it is undone."""
        raise NotImplementedError

    def guard(self, player: Player, oracle: Oracle) -> None:
        """No method needs this. One from an earlier release may call it before a move, and then ``restore``."""
        if player.members[0].rollback.copy_level:
            player.save(look_ahead=False)

    def step(  # type: ignore[override]
        self, closure: Closures = None, *, primal: Closures = None, dual: Closures = None, scaler: Any = None
    ) -> Any:
        """Take one step and return the first value of the closure, or of the primal's, detached.

        A closure may run several times. It may call backward, and ``.grad`` is then taken. If it returns None
        and leaves no gradient, the step is skipped. A list of closures, one per micro-batch, stands for their mean.
        With no closure at all, ``.grad`` is read: by one-gradient methods, and after :meth:`extrapolate`.

        Args:
            closure: returns f(x, y), or ``(primal_loss, dual_loss)``. Any closure may return that under the key
                ``"loss"`` of a dict, whose tensors are then in :attr:`outputs`.
            primal, dual: each returns the loss that its player minimises, and runs only when that player's
                gradient is wanted. With just one of them, that player takes one step alone.
            scaler: a ``torch.amp.GradScaler``. Every pass is scaled and unscaled, an overflow skips the
                step and sets ``skipped``, and the scale is updated here, once.
        """
        request = parse(self, closure, primal, dual, scaler)
        if self.paused is not None:
            return self._resume(self.paused, request)
        if request.reads_grad and not (self.capturable and self.primal.has_stepped) and is_probe(self):
            return self._create_placeholders(request)
        if request.reads_grad and not self.simultaneous:
            ways = "or extrapolate() first" if self.extrapolates else "or one for each player"
            raise TypeError(
                f"{self.name}.step needs a closure that returns the objective, {ways}. "
                "A trainer that calls backward and then step() suits GDA, OptimisticGDA and CoinBetting; see also "
                "MinimaxModule for Lightning and MinimaxTrainer for Hugging Face. Give a GradScaler to step as scaler="
            )
        return self._run(Oracle(self, request))

    def extrapolate(self, *, scaler: Any = None) -> None:
        """Move to the look-ahead point on ``.grad``, and empty that. Make a pass there, then call :meth:`step`.

        With a ``scaler``, give it to both calls.
        """
        pair = self._unwrapped
        if not pair.extrapolates:
            raise UnsupportedError(f"{self.name} has no extrapolate(): give game.step a closure, or use ExtraGradient")
        if pair.capturable:
            raise UnsupportedError(
                "a capturable pair takes whole steps: in place of extrapolate(), give step a closure"
            )
        if (oracle := pair.paused) is not None:
            pair.paused = None
            oracle.transaction.undo()
            raise RuntimeError("extrapolate() was called twice with no step() between; the first one is now undone")
        pair._run(oracle := Oracle(pair, parse(pair, None, None, None, scaler)))
        pair.clear_grads()
        pair.paused = oracle  # This holds after an overflow too, so that the `step` which follows is skipped with it.

    def _resume(self, oracle: Oracle, request: Request) -> Tensor | None:
        """The second half of a step that :meth:`extrapolate` began."""
        self.paused = None
        if request.scaler is not oracle.request.scaler:
            oracle.transaction.undo()
            raise ValueError("give extrapolate() and step() the same scaler; the extrapolation is now undone")
        if self.skipped_last:
            # The first half overflowed and was undone, but the user's second pass may have left NaN in the buffers.
            with torch.no_grad():
                for player in self.members:
                    player.module_buffers.begin()
            oracle.transaction.undo()
            return None
        oracle.resume(request)
        return self._run(oracle)

    def _run(self, oracle: Oracle) -> Tensor | None:
        """Take the step, and turn the two failures that are routine into a skipped step."""
        request, self.skipped_last, overflowed = oracle.request, False, False
        try:
            self._transact(oracle)
        except AwaitingGradients:
            return None
        except NothingToStepOn:
            self.skipped_last = True
            warn("a closure returned None and left no gradient, so its step is skipped", SkippedStepWarning)
        except BaseException as error:
            is_routine = request.scaler is not None or self.capturable
            self.skipped_last = overflowed = is_routine and isinstance(error, NonFiniteError)
            if not overflowed:
                self._tidy_up_after(error, request)
                raise
        mark_stepped(*self.members)
        if request.scaler is not None and (overflowed or not self.skipped_last):
            self._update_scale(oracle, overflowed if oracle.transaction.failed is None else oracle.transaction.failed)
        if self.capturable and self.skipped_last:
            self.primal.count_skipped()
        if request.reads_grad:
            self.spent.watch(*self.members)
        return oracle.value

    def _transact(self, oracle: Oracle) -> None:
        """The step itself. It ends whole, undone, or paused at a look-ahead."""
        request = oracle.request
        with oracle.transaction:
            if not request.resumed:
                self._prepare(request)
                oracle.transaction.begin()
            if request.alone is None:
                self._step(oracle)
            else:
                request.alone.descend(oracle.of(request.alone))
            if not self.capturable:
                oracle.transaction.read_verdict()
            if oracle.never_used:
                oracle.put_back_unused()
            self._latest_losses |= oracle.losses
            self._latest_outputs = oracle.outputs
            if "dual" in oracle.losses:
                self._dual_loss_is_negated = oracle.negates_dual_loss

    def _prepare(self, request: Request) -> None:
        """Check what a scheduler may have changed since the last step, and give all ranks the same start."""
        if "scheduler" in self.support.refused and any(group["lr"] != 1 for group in self.param_groups):
            self.support.require("scheduler")
        for player in self.members:
            if player.self_contained:
                warn_if_given_the_primals_rate(self.primal, player)
        if self.capturable:
            self.support.require("base")
            if request.group is not None or self.sharded:
                raise UnsupportedError("capturable=True is for one process: drop it, or pass distributed=False")
        if request.group is not None:
            self.replicas.align(self.members, request.group, self.main_device)

    def _tidy_up_after(self, error: BaseException, request: Request) -> None:
        """Make sure that the failed step's gradients do not reach the next one."""
        if isinstance(error, NonFiniteError):
            error.damaged = any(player.holds_non_finite() for player in self.members)
        if request.reads_grad:
            self.spent.watch(*self.members)
        else:
            self.clear_grads()

    def _update_scale(self, oracle: Oracle, overflowed: bool | Tensor) -> None:
        """Update the loss scale, and keep the gradients of the tensors outside both players in line with it."""
        scaler, external = oracle.request.scaler, oracle.passes.external
        earlier = None if external is None else scaler.scale(torch.ones((), device=self.main_device))
        update_scale(scaler, overflowed, self.main_device)
        if external is not None and earlier is not None:
            rescale(external.scaled_gradients(), scaler, earlier)

    @torch.no_grad()
    def _create_placeholders(self, request: Request) -> None:
        """Show torch.distributed.checkpoint what state there will be. A self-contained player has its own already."""
        oracle, players = ZeroOracle(self, request), [player for player in self.members if not player.self_contained]

        def each_alone() -> None:
            for player in players:
                player.descend(oracle.of(player))

        create_placeholders(players, each_alone if len(players) < len(self.members) else lambda: self._step(oracle))

    def _require_between_steps(self, action: str) -> None:
        if self.paused is not None:
            raise RuntimeError(f"cannot {action} between extrapolate() and step(): the parameters hold a look-ahead")
