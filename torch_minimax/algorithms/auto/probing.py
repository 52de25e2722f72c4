"""Step sizes for both players from two finite differences."""

import math

import torch

from ...flat.game import FlatGame, Point, Steps, length


def probe_steps(game: FlatGame, point: Point, field: Point, weight: float, seed: int) -> tuple[Steps, float]:
    """Steps ``1/(Lx + Lxy·r)`` and ``1/(Ly + Lxy/r)`` from a random nudge of each side, and the weight r.

    r is ``weight``, moved into the range between ``Lx/Lxy`` and ``Lxy/Ly``. Outside that range one step
    shrinks and the other cannot grow. Both ends follow the players' units, so the steps do too.
    """
    generator = torch.Generator().manual_seed(seed)  # the same on every rank and after a resume
    own, coupling = [0.0, 0.0], 0.0
    for side in (0, 1):
        vector = point[side]
        if not vector.numel():
            continue
        direction = (
            torch.randn(vector.shape, generator=generator, dtype=torch.float64).to(vector.dtype).to(vector.device)
        )
        nudge = direction * (game.precision ** (1 / 3) * (length(vector) or 1.0) / length(direction))
        # At a bound, one of the two directions may lead out of the set.
        ends = [game.prox(vector + sign * nudge, side, 0.0) for sign in (1, -1)]
        end = max(ends, key=lambda end: length(end - vector))
        if distance := length(end - vector):
            change = game.field(point.with_side(side, end)) - field
            own[side] = length(change[side]) / distance
            coupling = max(coupling, length(change[1 - side]) / distance)
    if coupling:
        low, high = sorted((own[0] / coupling, coupling / own[1] if own[1] else math.inf))
        weight = min(max(weight, low), high)
    curvatures = own[0] + coupling * weight, own[1] + coupling / weight
    # Where the gradient is constant, take a step about as long as the point itself.
    steps = [1 / c if c else (length(point[s]) or 1.0) / (length(field[s]) or 1.0) for s, c in enumerate(curvatures)]
    return (steps[0], steps[1]), weight
