"""A pair that needs no step size and no constants."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor
from typing_extensions import Unpack

from ..errors import count
from ..flat import FlatGame, FlatPair, Point
from ..flat.anderson import Anderson
from ..flat.game import inverse, length
from ..flat.pair import State
from ..flat.probing import probe_steps
from ..pair import Options
from ..players.groups import Params

_FIRST_PATIENCE = 30
_LEAST_DAMPING, _DAMPING_AFTER_FAILURE = 1e-14, 1e-8


class Auto(FlatPair):
    """Extragradient with Anderson mixing and measured step sizes, for deterministic convex-concave games.

    A step looks ahead as extragradient does, then tries the point that a linear model of the last
    ``memory`` gradient differences recommends. It stays there if the residual is within twice the best
    so far, and otherwise completes the extragradient step, shortening it if need be. That is two or three
    closure calls, all at feasible points. When progress stalls it measures the players' scales again and
    runs plain extragradient for a while. docs/auto.md has the details.

    The closure must be the same deterministic function at every step: no minibatches, no dropout.
    The gradient at the iterate is carried over, so after the first, a step's value is that of its look-ahead.

    Args:
        memory: how many differences to keep. The state is ``2·memory + 4`` copies of the parameters.

    >>> x, y = torch.ones(1, requires_grad=True), torch.ones(1, requires_grad=True)
    >>> game = Auto([x], [y])
    >>> for _ in range(5):
    ...     value = game.step(lambda: (x - 2) @ (1000 * y + 3000))
    >>> round(x.item(), 3), round(y.item(), 3)
    (2.0, -3.0)
    """

    def __init__(self, primal: Params, dual: Params, memory: int = 64, **options: Unpack[Options]) -> None:
        self.memory = count("memory", memory, 2)
        super().__init__(primal, dual, 1.0, **options)

    def _advance(self, game: FlatGame, state: State) -> None:
        start = game.read()
        kept = state.point("point", start)
        if not (torch.equal(kept.x, start.x) and torch.equal(kept.y, start.y)):
            state.clear()  # someone else moved the parameters
        game.write(auto_step(game, start, state, self.steps, self.memory))
        state.put("point", game.read())

    def known_field(self) -> Point | None:
        state = self.flat_state()
        return Point(state["field_x"], state["field_y"]) if "field_x" in state else None

    def trouble(self) -> str | None:
        return self.flat_state().get("trouble")

    def retreat(self) -> bool:
        state = self.flat_state()
        state.update(scale=state.get("scale", 1.0) / 4, best=None, safe_steps=2)
        self.keep_flat_state(state)
        return state["scale"] > 1e-12


def auto_step(game: FlatGame, start: Point, state: State, seed: int, memory: int = 64) -> Point:
    """One step on any flat game. ``start`` is where the last step with this ``state`` ended, if there was one."""
    return _Step(game, start, state, memory, seed).take()


class _Sample(NamedTuple):
    """A feasible point, the field there, and a member of the constraints' subdifferential there."""

    point: Point
    field: Point
    normal: Point


class _Step:
    """One step of :class:`Auto`.

    Mixing works on ``u = point + step·normal``, from which a projection recovers both parts, so mixed
    points need not be feasible. Its residual is ``field + normal``. Both are scaled to make the steps 1.
    """

    def __init__(self, game: FlatGame, point: Point, state: State, memory: int, seed: int) -> None:
        self.game, self.state, self.seed = game, state, seed
        if "steps" in state:
            self.here = _Sample(point, state.point("field", point), state.point("normal", point))
        else:
            self._begin_at(Point(game.prox(point.x, 0, 0.0), game.prox(point.y, 1, 0.0)))
        if state["best"] is None:  # the metric changed, so the model and the record no longer apply
            residual = self._residual(self.here)
            state["moves"] = state["changes"] = residual.new_empty(0, len(residual))
            state.update(best=length(residual), goal=length(residual) / 2, waited=0)
        self.model = Anderson(memory, state["moves"], state["changes"])

    def take(self) -> Point:
        state, here = self.state, self.here
        ahead = self._sample(here.point.plus(here.field, self._backwards), after=here)
        reached = self._mixed(ahead) or self._extragradient(ahead)
        if reached is not None:
            self.here = reached
            self._watch_progress()
        state.update(moves=self.model.moves, changes=self.model.changes)
        state.put("field", self.here.field)
        state.put("normal", self.here.normal)
        return self.here.point

    def _begin_at(self, point: Point) -> None:
        self.here = _Sample(point, self.game.field(point), point - point)
        self.state.setdefault("scale", 1.0)  # a retreat may have set it already
        self.state.update(
            damping=_DAMPING_AFTER_FAILURE, patience=_FIRST_PATIENCE, safe_steps=0, failed=False, best=None
        )
        self.state.put("mark", point)
        field = self.here.field
        steps, weight = probe_steps(self.game, point, field, _ratio(field.x, field.y) or 1.0, self.seed)
        self.state.update(steps=steps, weight=weight, first_field=field.norm())

    def _mixed(self, ahead: _Sample) -> _Sample | None:
        state = self.state
        if state["safe_steps"] or not len(self.model):
            state["safe_steps"] = max(0, state["safe_steps"] - 1)
            return None
        correction = self.model.correction(self._residual(ahead), state["damping"])
        move = Point(*correction.split([len(ahead.point.x), len(ahead.point.y)]))
        trial = self._sample(ahead.point.plus(ahead.normal, self._steps).plus(move, self._roots), after=ahead)
        if length(self._residual(trial)) <= 2 * state["best"] and not self._curves_downwards(ahead, trial):
            state["damping"] = max(state["damping"] / 3, _LEAST_DAMPING)
            return trial
        state.update(damping=min(max(10 * state["damping"], _DAMPING_AFTER_FAILURE), 1.0), failed=True)
        self.model.keep(max(2, 3 * len(self.model) // 4))
        return None

    def _curves_downwards(self, old: _Sample, new: _Sample) -> bool:
        """Mixing finds any stationary point; refusing such moves keeps it from those that are no saddle."""
        move, change = new.point - old.point, new.field - old.field
        along = ((move.x * change.x).sum() + (move.y * change.y).sum()).item()
        return along < -0.1 * move.norm(inverse(self._steps)) * change.norm(self._steps)

    def _extragradient(self, ahead: _Sample) -> _Sample | None:
        here, steps = self.here, self._steps
        distance, change = (ahead.point - here.point).norm(inverse(steps)), (ahead.field - here.field).norm(steps)
        if change > 0.95 * distance > self._noise():
            self.state.update(scale=self.state["scale"] * max(0.7 * distance / change, 0.01), best=None)
            return None
        reached = self._sample(here.point.plus(ahead.field, self._backwards), after=ahead)
        if length(self._residual(reached)) > 10 * max(length(self._residual(here)), self._noise()):
            # The look-ahead did not see the wall that the step ran into.
            self.state.update(scale=self.state["scale"] / 2, best=None)
            return None
        return reached

    def _watch_progress(self) -> None:
        state, size = self.state, length(self._residual(self.here))
        state.update(best=min(state["best"], size), waited=state["waited"] + 1)
        if size < state["goal"]:
            state.update(goal=size / 2, waited=0)
        elif state["waited"] >= state["patience"]:
            patience, safe_steps = state["patience"], state["patience"] // 2 if state["failed"] else 0
            growth = self._rebalance()
            if self._is_noisy():
                state["trouble"] = "the objective is noisy: it gave two different gradients at one point"
            elif growth <= 2 and size <= self._noise():
                state["trouble"] = "steps are lost in rounding: the dtype is too coarse for tol, or f is not smooth"
            # Far longer steps mean that the curvature has changed, and may soon change again.
            patience = _FIRST_PATIENCE if growth > 4 else 2 * patience
            state.update(safe_steps=safe_steps, waited=-safe_steps, patience=patience, failed=False)

    def _is_noisy(self) -> bool:
        here = self.here
        again = self.game.field(Point(here.point.x, here.point.y))  # a new object, so not from the cache
        rounding = 100 * self.game.precision * max(self.state["first_field"], here.field.norm())
        return (again - here.field).norm() > rounding

    def _rebalance(self) -> float:
        """Weigh the players by how far each has moved, as PDLP does, and measure the curvature again.

        Returns the most that a measured step grew by.
        """
        state, here = self.state, self.here
        moved = here.point - state.point("mark", here.point)
        state.put("mark", here.point)
        weight = math.sqrt(state["weight"] * (_ratio(moved.y, moved.x) or state["weight"]))
        steps, weight = probe_steps(self.game, here.point, here.field, weight, self.seed)
        changes = [new / old for new, old in zip(steps, state["steps"])]
        # Backtracking may have been for a curvature that is now left behind.
        if min(changes) < 0.5 or max(changes) > 2 or state["scale"] < 0.1:
            state.update(steps=steps, weight=weight, scale=max(state["scale"], 0.5), best=None)
        return max(changes)

    def _sample(self, unprojected: Point, after: _Sample) -> _Sample:
        steps = self._steps
        point = Point(self.game.prox(unprojected.x, 0, steps[0]), self.game.prox(unprojected.y, 1, steps[1]))
        new = _Sample(point, self.game.field(point), (unprojected - point).times(inverse(steps)))
        move = (new.point - after.point).plus(new.normal - after.normal, steps).times(inverse(self._roots))
        self.model.record(torch.cat([move.x, move.y]), self._residual(new) - self._residual(after))
        return new

    def _residual(self, sample: _Sample) -> Tensor:
        scaled = (sample.field + sample.normal).times(self._roots)
        return torch.cat([scaled.x, scaled.y])

    def _noise(self) -> float:
        return 4 * self.game.precision * self.here.point.norm(inverse(self._steps))

    @property
    def _steps(self) -> tuple[float, float]:
        (primal, dual), scale = self.state["steps"], self.state["scale"]
        return primal * scale, dual * scale

    @property
    def _backwards(self) -> tuple[float, float]:
        return -self._steps[0], -self._steps[1]

    @property
    def _roots(self) -> tuple[float, float]:
        return math.sqrt(self._steps[0]), math.sqrt(self._steps[1])


def _ratio(top: Tensor, bottom: Tensor) -> float:
    """``‖top‖ / ‖bottom‖``, or 0 if that is undefined."""
    return length(top) / size if (size := length(bottom)) else 0.0
