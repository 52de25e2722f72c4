"""A game on one vector, with a step size for each entry."""

from functools import cached_property

import torch
from torch import Tensor

from ...flat.game import FlatGame, Point, Steps, joined, length


class ScaledGame:
    """x and y end to end. ``roots`` has the square root of each entry's step.

    Only a set that acts on each entry alone has the same projection for any steps. The other entries of a
    side share one step, which is that side's number in ``shared``.
    """

    def __init__(self, game: FlatGame, sizes: tuple[int, int], roots: Tensor, shared: Steps) -> None:
        self.game, self.sizes, self.roots, self.steps, self.shared = game, sizes, roots, roots.square(), shared

    def split(self, vector: Tensor) -> Point:
        return Point(*vector.split_with_sizes(self.sizes))

    def field(self, point: Tensor) -> Tensor:
        return joined(self.game.field(self.split(point)))

    def prox(self, vector: Tensor) -> Tensor:
        return self._prox(vector, self.shared)

    def project(self, vector: Tensor) -> Tensor:
        return self._prox(vector, (0.0, 0.0))

    def _prox(self, vector: Tensor, steps: Steps) -> Tensor:
        if not self.game.constrained:
            return vector
        sides = self.split(vector)
        return torch.cat([self.game.prox(sides[side], side, steps[side]) for side in (0, 1)])

    def descend(self, point: Tensor, field: Tensor) -> Tensor:
        """A gradient step, before the proximal map."""
        return point.addcmul(self.steps, field, value=-1)

    def distance(self, move: Tensor) -> float:
        """The length of ``move`` in the units that make every step 1."""
        return length(move / self.roots)

    def residual(self, point: Tensor, field: Tensor) -> float:
        """How far a proximal gradient step goes."""
        return self.distance(point - self.prox(self.descend(point, field)))

    def rounding(self, point: Tensor) -> float:
        """The distance that rounding ``point`` accounts for."""
        return 4 * self.game.precision * self.distance(point)

    def pooled(self, squares: Tensor) -> Tensor:
        """``squares``, with the entries that share a step replaced by their mean."""
        sides = self.split(squares)
        return torch.cat([sides[side].where(self._own[side], self.shared_mean(sides[side], side)) for side in (0, 1)])

    def shared_mean(self, values: Tensor, side: int) -> float:
        """The mean of one side's ``values`` over the entries that share a step, or 1 if there are none."""
        shared = values[~self._own[side]]
        return shared.mean().item() if len(shared) else 1.0

    @cached_property
    def _own(self) -> Point:
        sides = self.split(self.steps)
        return Point(*(self.game.independent(sides[side], side) for side in (0, 1)))
