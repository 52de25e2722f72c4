"""Views that turn one flat game into another, constants included. They compose."""

import math

from torch import Tensor

from ..constants import Moduli
from .game import FlatGame, Point, Steps


class _View(FlatGame):
    def __init__(self, game: FlatGame, moduli: Moduli) -> None:
        self.game, self.moduli = game, moduli
        self.constrained, self.precision = game.constrained, game.precision


class Regularized(_View):
    """Adds ``weight/2·‖· − center‖²`` to each side's loss."""

    def __init__(self, game: FlatGame, weights: Steps, center: Point) -> None:
        super().__init__(game, game.moduli.regularized(weights))
        self.weights, self.center = weights, center

    def _pulled(self, gradient: Tensor, point: Point, side: int) -> Tensor:
        weight = self.weights[side]
        return gradient.add(point[side] - self.center[side], alpha=weight) if weight else gradient

    def _field(self, point: Point) -> Point:
        field = self.game.field(point)
        return Point(self._pulled(field.x, point, 0), self._pulled(field.y, point, 1))

    def _gradient(self, point: Point, side: int) -> Tensor:
        return self._pulled(self.game.gradient(point, side), point, side)

    def prox(self, vector: Tensor, side: int, step: float) -> Tensor:
        return self.game.prox(vector, side, step)

    def read(self) -> Point:
        return self.game.read()

    def write(self, point: Point) -> None:
        self.game.write(point)


class Swapped(_View):
    """The same game with the roles exchanged: min over y and max over x of −f."""

    def __init__(self, game: FlatGame) -> None:
        mu, L, coupling = game.moduli
        super().__init__(game, Moduli((mu[1], mu[0]), (L[1], L[0]), coupling))

    def _field(self, point: Point) -> Point:
        return self.game.field(point.swapped()).swapped()

    def _gradient(self, point: Point, side: int) -> Tensor:
        return self.game.gradient(point.swapped(), 1 - side)

    def prox(self, vector: Tensor, side: int, step: float) -> Tensor:
        return self.game.prox(vector, 1 - side, step)

    def read(self) -> Point:
        return self.game.read().swapped()

    def write(self, point: Point) -> None:
        self.game.write(point.swapped())


class Rescaled(_View):
    """The same game in the variable ``y / scale``."""

    def __init__(self, game: FlatGame, scale: float) -> None:
        mu, L, coupling = game.moduli
        super().__init__(game, Moduli((mu[0], mu[1] * scale**2), (L[0], L[1] * scale**2), coupling * scale))
        self.scale = scale

    def _stretched(self, point: Point) -> Point:
        return Point(point.x, point.y * self.scale)

    def _field(self, point: Point) -> Point:
        return self._stretched(self.game.field(self._stretched(point)))

    def _gradient(self, point: Point, side: int) -> Tensor:
        gradient = self.game.gradient(self._stretched(point), side)
        return gradient * self.scale if side else gradient

    def prox(self, vector: Tensor, side: int, step: float) -> Tensor:
        if side == 0:
            return self.game.prox(vector, 0, step)
        return self.game.prox(vector * self.scale, 1, step * self.scale**2) / self.scale

    def read(self) -> Point:
        point = self.game.read()
        return Point(point.x, point.y / self.scale)

    def write(self, point: Point) -> None:
        self.game.write(self._stretched(point))


def balanced(game: FlatGame) -> FlatGame:
    """The scaling reduction: rescale y so that both sides are equally smooth.

    Any method whose cost grows with ``max(Lx, Ly)`` gains from it, as Lx/μx, Ly/μy and Lxy²/(μx μy) stay
    as they were.
    """
    L_x, L_y = game.moduli.L
    return game if L_x == L_y or min(L_x, L_y) == 0 else Rescaled(game, math.sqrt(L_x / L_y))
