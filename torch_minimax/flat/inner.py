"""Inner solvers. Each is an endless generator, and :func:`run_until` bounds it."""

import math
from collections.abc import Callable, Iterator
from itertools import count, islice

from torch import Tensor

from .game import FlatGame, Point, Steps, inverse

#: Feasible points, each with a member of the game's field plus subdifferential there: zero only at a solution.
Iterates = Iterator[tuple[Point, Point]]


def run_until(
    game: FlatGame, iterates: Iterates, done: Callable[[Point, Point], bool], limit: float
) -> tuple[Point, Point]:
    """The first iterate that is ``done`` or at the rounding error, or else number ``limit``."""
    for point, residual in islice(iterates, max(1, math.ceil(min(limit, 1e9)))):
        if done(point, residual) or residual.norm() <= game.noise_floor(point):
            break
    return point, residual


def certified_step(game: FlatGame, start: Point, direction: Point, steps: Steps) -> tuple[Point, Point]:
    """A proximal step, and the residual where it lands: the field there plus the subgradient it used."""
    point = game.step(start, direction, steps)
    field = game.field(point)
    return point, (field - direction).plus(start - point, inverse(steps)) if game.constrained else field


def extragradient(game: FlatGame, start: Point, steps: Steps) -> Iterates:
    while True:
        ahead, residual = certified_step(game, start, game.field(start), steps)
        yield ahead, residual
        start = game.step(start, game.field(ahead), steps)


def optimistic(game: FlatGame, start: Point, steps: Steps) -> Iterates:
    """Popov's form: extragradient that looks ahead with the previous gradient."""
    field = game.field(start)
    while True:
        ahead, residual = certified_step(game, start, field, steps)
        yield ahead, residual
        field = game.field(ahead)
        start = game.step(start, field, steps)


def alternating(game: FlatGame, start: Point, steps: Steps) -> Iterates:
    while True:
        primal = game.gradient(start, 0)
        halfway = Point(game.prox(start.x.add(primal, alpha=-steps[0]), 0, steps[0]), start.y)
        start, residual = certified_step(game, start, Point(primal, game.gradient(halfway, 1)), steps)
        yield start, residual


def anchored(game: FlatGame, start: Point, steps: Steps) -> Iterates:
    """Algorithm 3 of :cite:t:`kovalev2022`."""
    anchor, residual = certified_step(game, start, game.field(start), steps)
    point = anchor
    for t in count():
        yield point, residual
        pulled = point.plus(anchor - point, (2 / (t + 3),) * 2)
        ahead = pulled.plus(residual, (-steps[0], -steps[1]))
        point, residual = certified_step(game, pulled, game.field(ahead), steps)


def accelerated(game: FlatGame, start: Point, side: int, mu: float, L: float) -> Iterator[tuple[Tensor, Tensor]]:
    """Nesterov's method for one side against a fixed opponent. Yields each iterate and the step that led to it."""
    momentum = (math.sqrt(L / mu) - 1) / (math.sqrt(L / mu) + 1)
    ahead, previous = start, None
    while True:
        current = game.prox(ahead[side].add(game.gradient(ahead, side), alpha=-1 / L), side, 1 / L)
        yield current, current - ahead[side]
        ahead = start.with_side(side, current if previous is None else current.add(current - previous, alpha=momentum))
        previous = current
