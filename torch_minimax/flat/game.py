"""A game as nested methods see it: two flat vectors, gradients, and proximal maps."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..constants import UNKNOWN, Moduli
from ..constraints import Penalty
from ..pair import Oracle
from ..players.player import apply_prox

#: One number for each side.
Steps = tuple[float, float]


@dataclass(frozen=True, eq=False, slots=True)
class Point:
    """A primal and a dual vector, never changed in place. Side 0 is x and side 1 is y."""

    x: Tensor
    y: Tensor

    def __getitem__(self, side: int) -> Tensor:
        return (self.x, self.y)[side]

    def __add__(self, other: Point) -> Point:
        return Point(self.x + other.x, self.y + other.y)

    def __sub__(self, other: Point) -> Point:
        return Point(self.x - other.x, self.y - other.y)

    def plus(self, other: Point, factors: Steps) -> Point:
        return Point(self.x.add(other.x, alpha=factors[0]), self.y.add(other.y, alpha=factors[1]))

    def times(self, factors: Steps) -> Point:
        return Point(self.x * factors[0], self.y * factors[1])

    def with_side(self, side: int, value: Tensor) -> Point:
        return Point(self.x, value) if side else Point(value, self.y)

    def swapped(self) -> Point:
        return Point(self.y, self.x)

    def norm(self, weights: Steps = (1.0, 1.0)) -> float:
        """``√(weights[0]·‖x‖² + weights[1]·‖y‖²)``."""
        return math.hypot(math.sqrt(weights[0]) * length(self.x), math.sqrt(weights[1]) * length(self.y))


def length(vector: Tensor) -> float:
    return torch.linalg.vector_norm(vector).item()


def joined(point: Point) -> Tensor:
    return torch.cat([point.x, point.y])


def inverse(steps: Steps) -> Steps:
    return 1 / steps[0], 1 / steps[1]


class FlatGame:
    """Each side descends its own gradient, so the dual's is ``−∇y f``."""

    moduli: Moduli
    constrained: bool
    #: The relative rounding error of the parameters.
    precision: float
    _last: tuple[Point, Point] | None = None

    def field(self, point: Point) -> Point:
        """Both gradients, for one closure call. Asking again about the same object is free."""
        if self._last is None or self._last[0] is not point:
            self._last = point, self._field(point)
        return self._last[1]

    def gradient(self, point: Point, side: int) -> Tensor:
        """One side's gradient, for one closure call."""
        if self._last is not None and self._last[0] is point:
            return self._last[1][side]
        return self._gradient(point, side)

    def step(self, point: Point, field: Point, steps: Steps) -> Point:
        """A proximal gradient step."""
        moved = point.plus(field, (-steps[0], -steps[1]))
        return Point(self.prox(moved.x, 0, steps[0]), self.prox(moved.y, 1, steps[1])) if self.constrained else moved

    def mapping(self, point: Point, field: Point, step: float) -> Point:
        """The gradient mapping ``(z − prox(z − step·field)) / step``, which is zero only at a solution."""
        if not self.constrained:
            return field
        moved = point.plus(field, (-step, -step))
        ends = (self.prox(moved[side], side, step) for side in (0, 1))
        # Entry by entry, so that neither a small gradient is rounded away beside z, nor z beside a large one.
        return Point(*(field[s].where(end == moved[s], (point[s] - end) / step) for s, end in enumerate(ends)))

    def residual(self, point: Point) -> Point:
        return self.mapping(point, self.field(point), 1 / self.moduli.lipschitz)

    def noise_floor(self, point: Point) -> float:
        """The size of residual that rounding ``point`` causes on its own."""
        return self.precision * self.moduli.lipschitz * point.norm()

    def _field(self, point: Point) -> Point:
        raise NotImplementedError

    def _gradient(self, point: Point, side: int) -> Tensor:
        raise NotImplementedError

    def prox(self, vector: Tensor, side: int, step: float) -> Tensor:
        raise NotImplementedError

    def independent(self, vector: Tensor, side: int) -> Tensor:
        """For each entry of a side, whether :meth:`prox` treats it alone and whatever the step."""
        return torch.full_like(vector, not self.constrained, dtype=torch.bool)

    def read(self) -> Point:
        """The point that the parameters hold."""
        raise NotImplementedError

    def load(self, point: Point) -> None:
        """Put a point in the parameters as it is."""
        raise NotImplementedError

    def write(self, point: Point) -> None:
        """Put a point, made feasible, in the parameters."""
        raise NotImplementedError


class PairGame(FlatGame):
    """The game that a pair's parameters and closure define, during one step. Its points are on the primal's device."""

    def __init__(self, oracle: Oracle, moduli: Moduli = UNKNOWN) -> None:
        self.oracle, self.players, self.moduli = oracle, oracle.pair.players, moduli
        self.device = oracle.pair.primal.memory_device
        self._has_prox = [player.constrained for player in self.players]
        self.constrained = any(self._has_prox)
        self.precision = max((torch.finfo(p.dtype).eps for pl in self.players for p in pl.params), default=0.0)
        self._loaded: list[Tensor | None] = [None, None]

    def load(self, point: Point) -> None:
        for side, player in enumerate(self.players):
            if self._loaded[side] is not point[side]:
                player.params.copy_(player.params.unflatten(point[side]))
                self._loaded[side] = point[side]

    def _field(self, point: Point) -> Point:
        self.load(point)
        primal, dual = self.oracle.both()
        return Point(primal.flatten(self.device), dual.flatten(self.device).neg_())

    def _gradient(self, point: Point, side: int) -> Tensor:
        self.load(point)
        flat = self.oracle.of(self.players[side]).flatten(self.device)
        return flat.neg_() if side else flat

    def prox(self, vector: Tensor, side: int, step: float) -> Tensor:
        if not self._has_prox[side]:
            return vector
        player, result = self.players[side], vector.clone()
        for group, params, views in player.parts(player.params.unflatten(result)):
            if group["constraint"] is None:
                continue
            if all(param.device == self.device for param in params):
                apply_prox(group, views, step)
            else:  # a projection function may hold tensors on the parameters' device
                apply_prox(group, moved := [view.to(param.device) for view, param in zip(views, params)], step)
                views.copy_(moved)
        return result

    def independent(self, vector: Tensor, side: int) -> Tensor:
        player, result = self.players[side], torch.ones_like(vector, dtype=torch.bool)
        for group, _, views in player.parts(player.params.unflatten(result)):
            constraint = group["constraint"]
            if constraint is not None and (isinstance(constraint, Penalty) or not constraint.elementwise):
                for view in views:
                    view.fill_(False)
        return result

    def read(self) -> Point:
        return Point(*(player.params.flatten(self.device) for player in self.players))

    def write(self, point: Point) -> None:
        self.load(Point(self.prox(point.x, 0, 0.0), self.prox(point.y, 1, 0.0)))
