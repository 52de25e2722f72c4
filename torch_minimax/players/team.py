"""Several dual players that face the primal as one ``Side``.

It holds no state of its own, and assumes that every member ascends.
"""

from itertools import islice
from typing import Any, NoReturn

from ..errors import UnsupportedError
from ..stock.roster import Roster
from ..tensors.vector import Gradient, Vector
from .player import Player


class Team(tuple[Player, ...]):
    """Its parameters and its gradient hold each member's in turn."""

    role, sign = "dual", 1.0

    @property
    def members(self) -> tuple[Player, ...]:
        return self

    @property
    def params(self) -> Vector:
        return Vector([param for member in self for param in member.params])

    @property
    def param_groups(self) -> list[dict[str, Any]]:
        return [group for member in self for group in member.param_groups]

    @property
    def roster(self) -> Roster:
        joint = Roster()
        joint.ids = joint.ids.union(*(member.roster.ids for member in self))
        return joint

    @property
    def local(self) -> bool:
        return any(member.local for member in self)

    @property
    def frozen(self) -> bool:
        return all(member.frozen for member in self)

    @frozen.setter
    def frozen(self, value: bool) -> None:
        for member in self:
            member.frozen = value

    def descend(self, gradient: Vector, scale: float = 1.0) -> None:
        entries = iter(gradient)
        for member in self:
            member.descend(Gradient.of(list(islice(entries, len(member.params)))), scale)

    def save(self, look_ahead: bool = True) -> None:
        for member in self:
            member.save(look_ahead)

    def restore(self) -> None:
        for member in self:
            member.restore()

    def step(self, *unused: Any) -> NoReturn:
        raise UnsupportedError("the dual is a list of players: step each, or call game.step(dual=closure)")

    def add_param_group(self, param_group: dict[str, Any]) -> NoReturn:
        raise UnsupportedError("the dual is a list of players: call add_param_group on the one that is to have it")
