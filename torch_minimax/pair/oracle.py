"""Where a method gets its gradients, whatever form the user gave them in.

Each call takes three steps: plan the pass (`plan.py`), run it (`passes.py`), and check what it gave (`checks.py`).
An oracle serves one step, and is called only inside that step's transaction.
"""

import weakref
from collections.abc import Sequence
from itertools import chain
from operator import attrgetter
from typing import Any

from torch import Tensor

from ..players import Player
from ..players.module_buffers import Snapshot
from ..players.side import Side
from ..players.team import Team
from ..stock.initialisation import Initialisation, watching_writes
from ..tensors.ranks import mean_over_ranks
from ..tensors.screening import gradient_norm
from ..tensors.vector import Gradient, Vector
from .backward import Closure
from .checks import pool
from .clipping import clip
from .core import TwoPlayers
from .passes import Pass, Passes
from .plan import Plan, Planner
from .request import Request, parse
from .returned import joined
from .transaction import AwaitingGradients, Transaction


class Oracle:
    """The gradients of one step, each taken at the parameters' present values.

    Both players get the gradient of the objective, so the dual's points uphill. On its way here a gradient
    has been averaged over micro-batches and ranks, unscaled, checked and clipped.
    """

    #: What the closure first returned, detached. If each player has its own, it is the primal's.
    value: Tensor | None = None
    #: The dual's entry in ``losses`` is the objective. It is negated only if someone asks for it.
    negates_dual_loss = False
    #: The request for which ``.grad`` has been read.
    _read_for: Request | None = None
    resumed: Any = property(attrgetter("request.resumed"))

    def __init__(self, pair: TwoPlayers, request: Request) -> None:
        self.pair, self.request, self.transaction = pair, request, Transaction(pair, request)
        self.passes, self._planner = Passes(pair), Planner(pair, request)
        #: Each player's latest loss at a real iterate, by role.
        self.losses: dict[str, Tensor | None] = {}
        self.outputs: dict[str, Tensor] = {}
        #: For a dense method, the positions in each player's ``params`` that no pass has reached.
        self.never_used: dict[Player, frozenset[int]] = {}
        self._measured: set[Player] = set()
        self._buffers_before: list[Snapshot] = []

    def resume(self, request: Request) -> None:
        """Serve the second half of a step that ``extrapolate`` began."""
        self.request = self.transaction.request = request
        self._planner = Planner(self.pair, request)

    def primal(self) -> Gradient:
        return self._answer((self.pair.primal,))[0]

    def dual(self) -> Gradient:
        return self._answer((self.pair.dual,))[0]

    def of(self, player: Side) -> Gradient:
        return self._answer((player,))[0]

    def both(self) -> list[Gradient]:
        return self._answer(self.pair.players)

    def for_attack(self, *players: Side) -> list[Gradient]:
        """Gradients that only move an adversary: the pass trains no buffers, and the primal's is not clipped."""
        return self._answer(players, for_attack=True)

    def _answer(self, sides: Sequence[Side], for_attack: bool = False) -> list[Gradient]:
        """One gradient for each of ``sides``."""
        found: Any
        if self.request.shared:
            found = self._evaluate(self._planner.plan(sides, None, for_attack))
        elif self.request.reads_grad:
            found = self._read_grad(self._planner.plan(sides, None, for_attack))
        else:
            found = dict.fromkeys(self.pair.members, Gradient())
            for position, side in enumerate(sides, 1):
                if not side.frozen:
                    found |= self._evaluate(self._planner.plan((side,), side, for_attack), sides[position:])
        self.transaction.count_call(self.never_used)
        if self.pair.dual in sides and isinstance(team := self.pair.dual, Team):
            found[team] = Gradient.of([grad for member in team for grad in found[member]])
            self.passes.borrowed += [weakref.ref(found[team])] if self.passes.borrowed else []
        return list(map(found.__getitem__, sides))

    def _evaluate(self, plan: Plan, later: Sequence[Side] = ()) -> dict[Player, Gradient]:
        """Run and check one pass. ``later`` holds the sides whose closures follow before anything moves."""
        if (plan.for_attack or not plan.real) and not self._buffers_before:
            self._save_buffers()
        watch = watching_writes(self.pair, plan.at_iterate) if plan.first else None
        try:
            try:
                result = self.passes.run(plan, later)
            finally:
                if self._buffers_before:
                    self._restore_buffers()
            if result.values and (plan.real or self.value is None):
                self._record(result.values, plan)
            if self.passes.outputs and plan.real:
                self.outputs |= joined(self.passes.outputs)
            gradients = self._prepared(result, plan, isinstance(watch, Initialisation), bool(later))
        except BaseException:
            if watch is not None:
                watch.pass_failed()
            raise
        if watch is not None:
            watch.pass_succeeded()
        if self.passes.external is not None:
            if self.passes.external.holds_parameters and not self.pair.capturable:
                self.transaction.read_verdict()
            self.passes.external.deliver(result.parts, self.transaction.has_failed())
        return gradients

    def _read_grad(self, plan: Plan) -> dict[Player, Gradient]:
        """The pass that the user made before the call. It can serve only once."""
        if self._read_for is self.request:
            if self.resumed or not self.pair.extrapolates:
                raise TypeError(f"{self.pair.name} wants another gradient: give step a closure")
            # The user's next pass is at the look-ahead point, so it must leave no mark on buffers or gradients.
            self.passes.copy_borrowed()
            self._save_buffers()
            raise AwaitingGradients
        self._read_for = self.request
        self._restore_buffers()
        if not self.resumed:
            self.losses = dict.fromkeys(side.role for side in plan.sides)
        return self._prepared(self.passes.read(plan), plan)

    def _save_buffers(self) -> None:
        """Note the modules' buffers, to put them back after a pass that must not train them."""
        buffers = (player.module_buffers for player in self.pair.members)
        self._buffers_before = [each.before_pass(self.passes.first_call) for each in buffers if each.slots]

    def _restore_buffers(self) -> None:
        while self._buffers_before:
            self._buffers_before.pop().put_back()

    def _record(self, values: list[Tensor], plan: Plan) -> None:
        """Keep what the closure returned, for ``step`` to return and for ``pair.losses``."""
        pair, owner, request = self.pair, plan.owner, self.request
        if request.group is not None:
            values = mean_over_ranks(values, request.group, pair.main_device)
        if self.value is None or (owner is pair.primal and "primal" not in self.losses):
            self.value = values[0]
        for side in () if not plan.real else pair.players if owner is None else plan.sides:
            if side in plan.sides or side.role not in self.losses:
                self.losses[side.role] = values[-1 if side.sign > 0 else 0]
                if side.sign > 0:
                    self.negates_dual_loss = owner is None and len(values) == 1 and not pair.dual_minimizes

    def _prepared(
        self, result: Pass, plan: Plan, initialises: bool = False, more_passes: bool = False
    ) -> dict[Player, Gradient]:
        """Check a pass's gradients, and then make them what the method expects."""
        pair, gradients, observes = self.pair, result.gradients, self.request.observes
        pool(pair, self.request, result)
        if pair.check_finite or self.request.scaler is not None:
            self.transaction.check(gradients, initialises, more_passes)
        for player, gradient in gradients.items():
            if not (observes or (plan.for_attack and player.sign < 0)):
                if pair.grad_norms is not None and player not in self._measured:
                    self._measured.add(player)
                    pair.grad_norms[player.role + player.place] = gradient_norm(gradient)
                gradient = clip(pair, player, gradient) if self.request.clips else gradient
            if pair.dense or observes:
                self.never_used[player] = self.never_used.get(player, gradient.unused) & gradient.unused
                gradient = gradient.filled(player.params) if gradient.unused or gradient.sparse else gradient
            if result.borrowed:
                gradient = player.detach_from_grad(gradient)
                self.passes.borrowed.append(weakref.ref(gradient))
            gradients[player] = gradient
        return gradients

    def put_back_unused(self) -> None:
        """A dense method moves every parameter, so those that took no part return to where the step began."""
        for player, positions in self.never_used.items():
            if positions:
                start = player.rollback.back_up(player.params)
                Vector([player.params[i] for i in positions]).copy_([start[i] for i in positions])


class Observer(Oracle):
    """The oracle of the diagnostics, which take no step. Their closure returns the objective."""

    def __init__(self, pair: TwoPlayers, closure: Closure) -> None:
        super().__init__(pair, parse(pair, closure, None, None, None)._replace(observes=True, resumed=False))


class ZeroOracle(Oracle):
    """Answers every call with ``.grad``, which is zero in the step that only creates placeholder state."""

    def _answer(self, sides: Sequence[Side], for_attack: bool = False) -> list[Gradient]:
        parts = [[player.detach_from_grad(player.read_grad()) for player in side.members] for side in sides]
        return [Gradient.of([*chain(*each)]) for each in parts]
