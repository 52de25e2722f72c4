"""Extragradient with Anderson mixing: Auto's fast method, for as long as the game looks linear."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...flat.game import length
from ...flat.pair import State
from .anderson import Anderson
from .equilibration import shorten
from .scaled import ScaledGame

#: Mixing has stalled when the least residual has not halved in so many steps.
_PATIENCE = 30
#: Unless no mixed point was refused: the game is then linear but ill-conditioned, and this share will do.
_SLOW_PROGRESS = 0.9
_LEAST_DAMPING, _DAMPING_AFTER_FAILURE = 1e-14, 1e-8
_STATE = (*Anderson.STATE, "normal", "best", "best_point", "best_field", "goal", "refused", "waited", "damping")


class _Sample(NamedTuple):
    """A feasible point, the field there, and a member of the constraints' subdifferential there.

    Mixing works on ``unprojected = point + steps·normal``, from which a projection recovers both parts, so
    mixed points need not be feasible. ``residual`` is ``field + normal``, scaled to make the steps 1.
    """

    unprojected: Tensor
    point: Tensor
    field: Tensor
    normal: Tensor
    residual: Tensor


class Mixing:
    """One step from ``point``. The state's ``best`` is None whenever the steps have changed."""

    def __init__(self, game: ScaledGame, state: State, point: Tensor, field: Tensor, memory: int) -> None:
        self.game, self.state = game, state
        normal = state["normal"]
        unprojected = point.addcmul(game.steps, normal) if game.game.constrained else point
        self.here = self._complete(unprojected, point, field, normal)
        nothing = point.new_empty(0, len(point))
        self.model = Anderson.restored(state) if "ring" in state else Anderson(memory, nothing, nothing)
        if state["best"] is None:
            self.model.keep(0)
            state["best"] = size = length(self.here.residual)
            state.update(goal=size / 2, best_point=point, best_field=field)

    @staticmethod
    def begin(state: State, point: Tensor) -> None:
        state.update(normal=torch.zeros_like(point), best=None, waited=0, refused=False, damping=_DAMPING_AFTER_FAILURE)

    @staticmethod
    def refuse(state: State) -> None:
        state.update(damping=min(max(10 * state["damping"], _DAMPING_AFTER_FAILURE), 1.0), refused=True)

    @staticmethod
    def stalled(state: State) -> bool:
        return bool(state["waited"] >= _PATIENCE)

    @staticmethod
    def end(state: State) -> tuple[Tensor, Tensor]:
        """Free the history, and give the best point and its field."""
        best = state["best_point"], state["best_field"]
        for name in _STATE:
            del state[name]
        return best

    def step(self) -> tuple[Tensor, Tensor]:
        state, here = self.state, self.here
        with self.model.undone_on_error():
            ahead = self._sample(self.game.descend(here.point, here.field), after=here)
            reached = self._mixed(ahead) or self._extragradient(ahead) or here
        state.update(self.model.state(), normal=reached.normal, waited=state["waited"] + 1)
        if state["best"] is not None:
            self._watch_progress(reached)
        return reached.point, reached.field

    def _watch_progress(self, reached: _Sample) -> None:
        state = self.state
        # On a level stretch the later point is the better one: it has covered more of it.
        if (size := length(reached.residual)) < 1.01 * state["best"]:
            state.update(best=min(size, state["best"]), best_point=reached.point, best_field=reached.field)
        lenient = self.stalled(state) and not state["refused"]
        if state["best"] < state["goal"] * (2 * _SLOW_PROGRESS if lenient else 1):
            state.update(goal=state["best"] / 2, waited=0, refused=False)

    def _mixed(self, ahead: _Sample) -> _Sample | None:
        state = self.state
        if state["safe_steps"] or not len(self.model):
            return None
        correction = self.model.correction(ahead.residual, state["damping"])
        trial = self._sample(ahead.unprojected.addcmul(self.game.roots, correction), after=ahead)
        if length(trial.residual) <= 2 * state["best"] and not self._curves_downwards(ahead, trial):
            state["damping"] = max(state["damping"] / 3, _LEAST_DAMPING)
            return trial
        self.refuse(state)
        self.model.keep(max(2, 3 * len(self.model) // 4))
        return None

    def _curves_downwards(self, old: _Sample, new: _Sample) -> bool:
        """Mixing finds any stationary point; refusing such moves keeps it from those that are no saddle."""
        move, change = new.point - old.point, new.field - old.field
        along = (move @ change).item()
        return along < 0 and along < -0.1 * self.game.distance(move) * length(change * self.game.roots)

    def _extragradient(self, ahead: _Sample) -> _Sample | None:
        game, here = self.game, self.here
        distance, change = game.distance(ahead.point - here.point), ahead.field - here.field
        rounding = game.rounding(here.point)
        if (size := length(change * game.roots)) > 0.95 * distance > rounding:
            shorten(game, self.state, change, distance, max(0.7 * distance / size, 0.01))
        else:
            reached = self._sample(game.descend(here.point, ahead.field), after=ahead)
            if length(reached.residual) <= 10 * (size := max(length(here.residual), rounding)):
                return reached
            shorten(game, self.state, reached.field - ahead.field, size, 0.5)  # the look-ahead missed a wall
        self.state["best"] = None
        return None

    def _sample(self, unprojected: Tensor, after: _Sample) -> _Sample:
        game = self.game
        point = game.prox(unprojected)
        normal = (unprojected - point).div_(game.steps) if game.game.constrained else after.normal
        new = self._complete(unprojected, point, game.field(point), normal)
        self.model.record((unprojected - after.unprojected).div_(game.roots), new.residual - after.residual)
        return new

    def _complete(self, unprojected: Tensor, point: Tensor, field: Tensor, normal: Tensor) -> _Sample:
        total = field + normal if self.game.game.constrained else field
        return _Sample(unprojected, point, field, normal, total * self.game.roots)
