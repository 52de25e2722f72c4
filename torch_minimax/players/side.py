"""What the step needs of one side of the game, which is a ``Player`` or a ``Team`` of them.

Methods and closures deal with sides. Checks, clipping, undo and checkpoints deal with each side's ``members``.
"""

from collections.abc import Sequence
from typing import Any, Protocol

from ..stock.roster import Roster
from ..tensors.vector import Vector
from .player import Player


class Side(Protocol):
    """``Player`` documents these."""

    role: str
    sign: float
    frozen: bool

    @property
    def members(self) -> Sequence[Player]: ...
    @property
    def params(self) -> Vector: ...
    @property
    def roster(self) -> Roster: ...
    @property
    def local(self) -> bool: ...
    def descend(self, gradient: Vector, scale: float = 1.0) -> None: ...
    def save(self, look_ahead: bool = True) -> Any: ...
    def restore(self) -> None: ...
