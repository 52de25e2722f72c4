"""Where an algorithm gets its gradients, whatever form the user gave them in."""

import weakref
from collections.abc import Mapping, Sequence
from typing import Any

from torch import Tensor

from ..errors import NonFiniteError, UndefinedError, UnsupportedError
from ..players import Player
from ..players.module_buffers import Snapshot
from ..players.stock.external_gradients import added
from ..players.stock.initialisation import FirstUse, warn_of_lost_writes
from ..tensors.precision import autocasting
from ..tensors.private import writes_to
from ..tensors.ranks import mean_gradient, mean_over_ranks, process_group
from ..tensors.screening import all_finite, gradient_norm
from ..tensors.vector import Gradient, Vector
from .clipping import clip
from .core import TwoPlayers
from .passes import Closure, Pass, Passes


class NothingToStepOn(Exception):
    """The closures returned None."""


class AwaitingGradients(Exception):
    """``.grad`` has been used, and the user has to make the next pass."""


class Oracle:
    """The gradients of one step, each taken at the parameters' present values.

    Both players get the gradient of the objective: the dual's points uphill. On its way here a gradient
    has been averaged over micro-batches and ranks, unscaled, checked and clipped.

    Args:
        closures: the game's closure for each micro-batch, or those of each player. With none, ``.grad`` is read.
    """

    #: It only measures: there is no clipping, and nothing is recorded or given to other tensors.
    observes = False
    _rehearsing = False

    def __init__(
        self, pair: TwoPlayers, closures: Sequence[Closure] | Mapping[Player, Sequence[Closure]], scaler: Any
    ) -> None:
        self.pair, self.group = pair, process_group(pair.distributed)
        #: Where ranks meet, if there are any.
        self.device = None if self.group is None else pair.main_device
        #: What the closure first returned, detached; the primal's, if each player has its own.
        self.value: Tensor | None = None
        #: Each player's latest loss at a real iterate, by role.
        self.losses: dict[str, Tensor | None] = {}
        #: The dual's entry there is the objective, whose negative is its loss.
        self.dual_gains = False
        #: Positions in each player's ``params`` that no pass has reached. Kept for dense methods only.
        self.never_used: dict[Player, frozenset[int]] = {}
        #: The step stopped after its look-ahead and is now going on.
        self.resumed = False
        self._trained_buffers: set[Player | None] = set()
        self._called: set[Player | None] = set()
        self._writes: list[int] = []
        self._served: set[Player] = set()
        self._measured: set[Player] = set()
        self._borrowed: list[weakref.ref[Gradient]] = []
        self._buffers_before: list[Snapshot] = []
        self.use(closures, scaler)

    def use(self, closures: Sequence[Closure] | Mapping[Player, Sequence[Closure]], scaler: Any) -> None:
        self.closures, self.scaler, self._grad_was_read = closures, scaler, False
        if isinstance(closures, dict):
            one_pass = sum(map(len, closures.values())) == 1
        else:
            one_pass = len(closures) == 1 and (self.pair.simultaneous or self.resumed)
        #: The device types under autocast, which is meant for the closures and not for the method's own arithmetic.
        self.autocasting = autocasting()
        self._passes = Passes(self.pair, scaler, self.group, one_pass, self.autocasting)
        self._passes.both_minimize &= not self.observes

    def primal(self) -> Gradient:
        return self._evaluate((self.pair.primal,))[0]

    def dual(self) -> Gradient:
        return self._evaluate((self.pair.dual,))[0]

    def of(self, player: Player) -> Gradient:
        return self._evaluate((player,))[0]

    def both(self) -> list[Gradient]:
        return self._evaluate(self.pair.players)

    def rehearse(self, *players: Player) -> list[Gradient]:
        """An adversary's pass: it trains no buffers, serves no other tensors, and clips nothing of the primal's."""
        self._rehearsing = True
        try:
            return self._evaluate(players)
        finally:
            self._rehearsing = False

    def _evaluate(self, players: Sequence[Player]) -> list[Gradient]:
        if not self.closures:
            return self._from_grad(players)
        if not isinstance(self.closures, dict):
            return self._from_closures(self.closures, players, None, ())  # type: ignore[arg-type]
        gradients = []
        for position, player in enumerate(players, 1):
            if player.frozen:
                gradients.append(Gradient())
            else:
                gradients += self._from_closures(self.closures[player], (player,), player, players[position:])
        return gradients

    def _from_grad(self, players: Sequence[Player]) -> list[Gradient]:
        if self._grad_was_read:
            self._secure_borrowed()
            self._buffers_before = self._snapshots()
            raise AwaitingGradients
        self._grad_was_read = True
        self._restore_buffers()
        if not self.resumed:
            self.losses = dict.fromkeys(player.role for player in players)
        return self._screened(self._passes.read(players, False, (), take=False), players)

    def _from_closures(
        self, closures: Sequence[Closure], players: Sequence[Player], owner: Player | None, later: Sequence[Player]
    ) -> list[Gradient]:
        pair, passes = self.pair, self._passes
        primal, dual = pair.players
        at_iterate = not (primal.looking_ahead or dual.looking_ahead)
        first = not (self.resumed or owner in self._called)
        # A method that never evaluates its iterate must still train BatchNorm, so a closure's first pass is real.
        real = at_iterate or not (self.resumed or owner in self._trained_buffers)
        passes.moved = self._moved(owner) if first and not self.observes else ()
        self._called.add(owner)
        attacks = self._rehearsing or (len(players) == 1 and players[0].local)
        if real and not attacks:
            self._trained_buffers.add(owner)
        elif not self._buffers_before:
            self._buffers_before = self._snapshots()
        if attacks:
            passes.serving = ()
        elif pair.serves_outside and not self.observes:
            passes.serving = [
                p for p in players if not p.local and (at_iterate or not (self.resumed or p in self._served))
            ]
            self._served.update(players)
        first_use = writes = None
        if first and not (self.observes or pair.sharded):
            if primal.roster.fresh or dual.roster.fresh:
                first_use = FirstUse(pair, pair.check_finite or self.scaler is not None)
            elif not at_iterate:
                writes = self._writes_at_look_ahead()
        try:
            try:
                found = self._mean_of_passes(closures, players, owner is not None, later)
            finally:
                self._restore_buffers()
            if found.values and (real or self.value is None):
                values = found.values if self.group is None else mean_over_ranks(found.values, self.group, self.device)
                self._record(values, players, owner, real)
            gradients = self._screened(found, players)
        except BaseException:
            if first_use is not None:
                first_use.take_back_if_not_finite()
            raise
        if first_use is not None:
            first_use.keep()
        elif writes is not None and writes != self._writes_at_look_ahead():
            warn_of_lost_writes(pair.name)
        if passes.outside is not None:
            passes.outside.deliver(found.parts)
        return gradients

    def _moved(self, owner: Player | None) -> list[Player]:
        """Since the step began or, for the second player's closure, since the first one's call."""
        players = self.pair.players
        if self._called:
            return [player for player, writes in zip(players, self._writes) if writes_to(player.params) != writes]
        self._writes = [] if owner is None else [writes_to(player.params) for player in players]
        return [player for player in players if player.looking_ahead]

    def _writes_at_look_ahead(self) -> int:
        return sum(writes_to(player.params) for player in self.pair.players if player.looking_ahead)

    def outside_gradients(self) -> list[Tensor]:
        """The ``.grad`` of each tensor outside both players that this step has served."""
        return [] if self._passes.outside is None else self._passes.outside.scaled_gradients()

    def _snapshots(self) -> list[Snapshot]:
        return [player.module_buffers.before_pass() for player in self.pair.members if player.module_buffers.slots]

    def _restore_buffers(self) -> None:
        while self._buffers_before:
            self._buffers_before.pop().put_back()

    def _mean_of_passes(
        self, closures: Sequence[Closure], players: Sequence[Player], own: bool, later: Sequence[Player]
    ) -> Pass:
        total, count = None, 0
        for position, closure in enumerate(closures, 1):
            self._secure_borrowed()
            sharing = later if position == len(closures) else (*players, *later)
            if (part := self._passes.run(closure, players, own, sharing)) is None:
                if self.group is not None:
                    raise UnsupportedError("a closure returned None, but one rank cannot skip a step that others take")
                continue
            total, count = part if total is None else _sum(total, part), count + 1
            if total.borrowed and position < len(closures):
                self._borrowed += map(weakref.ref, total.gradients)
        if total is None:
            raise NothingToStepOn
        if count == 1:
            return total
        gradients = [gradient.with_used(gradient.used().times(1 / count)) for gradient in total.gradients]
        return Pass([value / count for value in total.values], gradients, False, total.averaged, count)

    def _secure_borrowed(self) -> None:
        """Copy those gradients that someone still holds and that the next pass may overwrite."""
        while self._borrowed:
            if (gradient := self._borrowed.pop()()) is not None:
                gradient[:] = gradient.with_used(gradient.used().clone())

    def _record(self, values: list[Tensor], players: Sequence[Player], owner: Player | None, real: bool) -> None:
        if self.value is None or (owner is self.pair.primal and "primal" not in self.losses):
            self.value = values[0]
        if real and owner is not None:
            self.losses[owner.role] = values[0]
            self.dual_gains &= owner.sign < 0
        elif real:
            for player in self.pair.players:
                if player in players or player.role not in self.losses:
                    self.losses[player.role] = values[-1] if player.sign > 0 else values[0]
                    if player.sign > 0:
                        self.dual_gains = len(values) == 1 and not self._passes.both_minimize

    def _screened(self, found: Pass, players: Sequence[Player]) -> list[Gradient]:
        if self.pair.check_value and any(value.isnan() for value in found.values):
            raise UndefinedError(players[0].role)

        def pooled(player: Player, gradient: Gradient) -> Gradient:
            if self.group is not None and not player.local:
                gradient = mean_gradient(gradient, player.params, self.group, found.averaged, self.device)
            player.warn_if_idle(gradient, _likely_cause(player, len(found.values)))
            return gradient

        gradients = [player.memberwise(pooled, gradient) for player, gradient in zip(players, found.gradients)]
        if self.pair.check_finite or self.scaler is not None:
            self._require_finite(players, gradients)
        for side, player in enumerate(players):
            gradients[side] = player.memberwise(self._prepared, gradients[side])
            if found.borrowed:
                gradients[side] = player.memberwise(_detached, gradients[side])
                self._borrowed.append(weakref.ref(gradients[side]))
        return gradients

    def _require_finite(self, players: Sequence[Player], gradients: list[Gradient]) -> None:
        """All players of a pass are checked together, so that the host waits once."""
        pair = self.pair
        # Averaged gradients are the same on all ranks, and the others need a vote.
        voters = self.group if pair.sharded or players[-1].local else None
        if not all_finite([grad for gradient in gradients for grad in gradient.used()], voters, self.device):
            culprit = players[-1] if all_finite(gradients[0].used(), voters, self.device) else players[0]
            for player in pair.members:
                player.explain_non_finite()
            unrestored = dict.fromkeys(role for player in pair.members for role in player.with_unknown_buffers())
            raise NonFiniteError(culprit.role, list(unrestored))

    def _prepared(self, player: Player, gradient: Gradient) -> Gradient:
        pair = self.pair
        if not (self.observes or (self._rehearsing and player.sign < 0)):
            if (norms := pair.grad_norms) is not None and player not in self._measured:
                self._measured.add(player)
                norms[player.role + player.place] = gradient_norm(gradient)
            gradient = clip(pair, player, gradient)
        if pair.dense:
            self.never_used[player] = self.never_used.get(player, gradient.unused) & gradient.unused
            if gradient.unused or gradient.sparse:
                gradient = gradient.filled(player.params)
        return gradient

    def put_back_unused(self) -> None:
        """Dense methods move every parameter; those that took no part return to where the step began."""
        for player, positions in self.never_used.items():
            if positions:
                start = player.save()
                Vector([player.params[i] for i in positions]).copy_([start[i] for i in positions])


class Observer(Oracle):
    """For diagnostics, whose closure returns the objective."""

    observes = True


class ZeroOracle(Oracle):
    """Answers every request with ``.grad``, for the step that only lays the state out."""

    def _evaluate(self, players: Sequence[Player]) -> list[Gradient]:
        return [player.memberwise(_detached, player.read_grad()) for player in players]


def _detached(player: Player, gradient: Gradient) -> Gradient:
    return player.detach_from_grad(gradient)


def _likely_cause(player: Player, values: int) -> str:
    if values == 2 and player.sign > 0:
        return "that the closure's second value, such as an accuracy, is taken for the dual's loss; or a .detach()"
    return "a leftover .detach() or torch.no_grad() between it and the loss"


def _sum(total: Pass, part: Pass) -> Pass:
    gradients = [_plus(first, second) for first, second in zip(total.gradients, part.gradients)]
    borrowed = (total.borrowed or part.borrowed) and any(each.unused for each in total.gradients + part.gradients)
    return Pass([a + b for a, b in zip(total.values, part.values)], gradients, borrowed, total.averaged & part.averaged)


def _plus(total: Gradient, part: Gradient) -> Gradient:
    if not (total.unused or part.unused or total.sparse):
        return Gradient(total.plus(part))
    return Gradient.of([_add(a, b) for a, b in zip(total, part)])


def _add(a: Tensor | None, b: Tensor | None) -> Tensor | None:
    if a is None or b is None:
        return b if a is None else a
    return added(a, b)
