"""Several dual players that face the primal as one."""

from collections.abc import Callable
from typing import Any, NoReturn

from ..errors import UnsupportedError
from ..tensors.vector import Gradient, Vector
from .player import Player
from .stock.roster import Roster


class Team(tuple[Player, ...]):
    """What an algorithm needs of a player, over a gradient that holds each member's in turn."""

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
        for member in self:
            joint.ids |= member.roster.ids
            joint.fresh |= member.roster.fresh
        return joint

    @property
    def local(self) -> bool:
        return any(member.local for member in self)

    @property
    def looking_ahead(self) -> bool:
        return any(member.looking_ahead for member in self)

    @property
    def minimizes_grad(self) -> bool:
        return self[0].minimizes_grad

    @property
    def frozen(self) -> bool:
        return all(member.frozen for member in self)

    @frozen.setter
    def frozen(self, value: bool) -> None:
        for member in self:
            member.frozen = value

    def split(self, gradient: Vector) -> list[tuple[Player, Gradient]]:
        entries = iter(gradient)
        return [(member, Gradient.of([next(entries) for _ in member.params])) for member in self]

    def memberwise(self, change: Callable[[Player, Gradient], Gradient], gradient: Gradient) -> Gradient:
        return Gradient.of([grad for member, own in self.split(gradient) for grad in change(member, own)])

    def read_grad(self, of_own_loss: bool = False) -> Gradient:
        return Gradient.of([grad for member in self for grad in member.read_grad(of_own_loss)])

    def descend(self, gradient: Vector, scale: float = 1.0) -> None:
        for member, own in self.split(gradient):
            member.descend(own, scale)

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
