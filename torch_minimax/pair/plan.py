"""What each pass of a step is for, decided before it runs.

A stock loop makes one forward pass for each loss, at the iterate. A method makes more, some of them at a look-ahead
point, and those must not train BatchNorm again or send other tensors a second gradient. Nothing here changes a tensor.
"""

from collections.abc import Sequence
from operator import attrgetter
from typing import NamedTuple

from ..players import Player
from ..players.side import Side
from ..tensors.private import writes_to
from .core import TwoPlayers
from .request import Request

_looking_ahead = attrgetter("looking_ahead")
#: Where each side's players are in a pair's `members`.
_ON_SIDE = {"primal": slice(1), "dual": slice(1, None)}


class Plan(NamedTuple):
    """One evaluation of the gradient: a closure's pass, or the mean of one for each micro-batch."""

    request: Request
    #: The sides whose gradients are wanted, and the players on them.
    sides: Sequence[Side]
    players: Sequence[Player]
    #: The side whose own loss the closures return, or None if they are the game's shared ones.
    owner: Side | None
    #: It only moves an adversary, such as a perturbation.
    for_attack: bool
    #: It is these closures' first evaluation in the step.
    first: bool
    #: The parameters hold the iterate, and not a look-ahead point.
    at_iterate: bool
    #: It stands for the pass that a stock loop would make. Its losses are the step's, and it may train buffers.
    real: bool
    #: The sides whose losses also give gradients to the tensors outside both players.
    serving: Sequence[Side]
    #: On a first evaluation, the sides that have moved already. A forward pass from before the step is stale for them.
    moved: Sequence[Side]


class Planner:
    """Remembers what the earlier passes of one step have done."""

    def __init__(self, pair: TwoPlayers, request: Request) -> None:
        self.pair, self.request = pair, request
        # Before `extrapolate`, the user has made the first pass, and with it all that happens once in a step.
        done: Sequence[Side | None] = (None, *pair.players) if request.resumed else ()
        self._called, self._trained, self._served = set(done), set(done), set(done)
        self._writes: list[int] = []

    def plan(self, sides: Sequence[Side], owner: Side | None, for_attack: bool) -> Plan:
        """The plan of the next evaluation, which then counts as made."""
        pair, request = self.pair, self.request
        players = pair.members if len(sides) == 2 else pair.members[_ON_SIDE[sides[0].role]]
        at_iterate = not any(map(_looking_ahead, pair.members))
        first = not (owner in self._called or request.observes)
        moved = self._moved(owner) if first and not (owner is None and at_iterate) else ()
        self._called.add(owner)
        # A method that never evaluates its iterate must still train BatchNorm, so one look-ahead pass stands in.
        real = at_iterate or owner not in self._trained
        serving: list[Side] = []
        if not (for_attack := for_attack or (len(sides) == 1 and sides[0].local)):
            for side in sides:
                if pair.serves_outside and not side.local and (at_iterate or side not in self._served):
                    serving.append(side)
            self._trained.add(owner)
            self._served.update(sides)
        return Plan(request, sides, players, owner, for_attack, first, at_iterate, real, serving, moved)

    def _moved(self, owner: Side | None) -> list[Side]:
        """Those that moved before the step's first pass or, for the second side's closure, since the first side's."""
        sides: Sequence[Side] = self.pair.players
        if self._called:
            return [side for side, writes in zip(sides, self._writes) if writes_to(side.params) != writes]
        if owner is not None:
            self._writes = [writes_to(side.params) for side in sides]
        return [side for side in sides if any(map(_looking_ahead, side.members))]
