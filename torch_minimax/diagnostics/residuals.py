"""What a small residual is worth: whether the dtype allows a smaller one, and whether it marks a saddle."""

import torch
from torch import Tensor

from ..errors import NonFiniteError
from ..flat.game import FlatGame, PairGame, Point, joined, length

#: Nudges are this many rounding errors long, so that a kink, which does not grow with them, counts little.
_MAGNIFIED, _NUDGES = 16, 8


def within_rounding(game: PairGame, point: Point, tol: float) -> bool:
    """Whether the residual is at most ``tol``, apart from what a few rounding errors in ``point`` do to it.

    Each entry is tested alone, or a stiff one would excuse the rest.
    """

    def residual(at: Point) -> Tensor:
        return joined(game.mapping(at, game.field(at), 1.0))

    precisions = [
        torch.cat([side[:0], *(side.new_full((p.numel(),), torch.finfo(p.dtype).eps) for p in player.params)])
        for side, player in zip((point.x, point.y), game.players)
    ]
    # A constraint may hold back a large gradient, whose own rounding then shows in the residual.
    precision = torch.cat(precisions)
    held = (4 * precision * joined(game.field(point)).abs()).minimum(precision.sqrt() * joined(point).abs())
    generator, own = torch.Generator().manual_seed(0), residual(point)
    noise, response = (residual(Point(point.x, point.y)) - own).abs(), torch.zeros_like(own)
    for _ in range(_NUDGES):
        sides = []
        for side in (0, 1):
            error = precisions[side] * point[side]
            signs = torch.randint(2, error.shape, generator=generator).mul_(2).sub_(1).to(error)
            sides.append(game.prox(point[side].addcmul(error, signs, value=_MAGNIFIED), side, 0.0))
        try:
            response = response.maximum((residual(Point(*sides)) - own).abs())
        except NonFiniteError:
            return False
    return length((own.abs() + noise - held - 4 / _MAGNIFIED * response).relu()) <= tol


def saddle_doubt(game: FlatGame, point: Point, start: Point, tol: float) -> str | None:
    """Why a stationary ``point`` may be no saddle, from moving each player halfway back to ``start``."""
    field, flat = game.field(point), []
    for side in (0, 1):
        move = (start[side] - point[side]) / 2
        if (distance := length(move)) <= tol:
            continue
        try:
            moved = game.field(point.with_side(side, point[side] + move))
        except NonFiniteError:
            return "the gradient is not finite between it and the start"
        change = moved - field
        rounding = 100 * game.precision * (moved.norm() + field.norm())
        if (move * change[side]).sum().item() < -(tol + rounding) * distance:
            return f"f is not {('convex in x', 'concave in y')[side]} between it and the start"
        flat.append(change.norm() <= tol * min(distance, 1.0))
    # A large field that is constant belongs to a corner of the constraints.
    if field.norm() > tol:
        return None
    if not flat:
        return "it is where the search started"
    return "the gradient stays as small towards the start, so f may just be flat there" if any(flat) else None
