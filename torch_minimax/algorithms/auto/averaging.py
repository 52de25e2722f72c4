"""Extragradient with averaging and restarts: Auto's steady method. The restart rules follow PDLP's."""

import math

import torch
from torch import Tensor

from ...flat.game import length
from ...flat.pair import State
from .equilibration import shorten
from .scaled import ScaledGame

_SHORTEST_CYCLE, _CHECK_EVERY = 64, 16
_GROWTH, _LARGEST_SCALE = 1.1, 1e4
_STATE = ("anchor", "mean_move", "mean_field", "mass", "cycle_steps", "cycle_scale", "first_size", "last_size")


def begin(game: ScaledGame, state: State, point: Tensor, field: Tensor) -> None:
    zeros = torch.zeros_like(point)
    state.update(anchor=point, mean_move=zeros, mean_field=zeros, mass=0.0, cycle_steps=0, cycle_scale=state["scale"])
    state.update(first_size=game.residual(point, field), last_size=math.inf)
    state.setdefault("averaged_steps", 0)


def step(game: ScaledGame, state: State, point: Tensor, field: Tensor) -> tuple[Tensor, Tensor]:
    """One step, unless it is too long; either way the next one's length follows what this one saw."""
    ahead = game.prox(game.descend(point, field))
    field_ahead = game.field(ahead)
    reached = game.prox(game.descend(point, field_ahead))
    # With room of at least 1, the step brings the iterate no further from any saddle of a convex-concave game.
    interaction = 2 * ((field_ahead - field) @ (ahead - reached)).item()
    movement = math.hypot(game.distance(ahead - point), game.distance(ahead - reached))
    room = 0.0 if not math.isfinite(interaction) else movement * movement / interaction if interaction > 0 else math.inf
    state.update(cycle_steps=state["cycle_steps"] + 1, averaged_steps=state["averaged_steps"] + 1)
    if room < 1:
        shorten(game, state, field_ahead - field, game.distance(ahead - point), max(0.9 * room, 0.1))
        return point, field
    field_reached, movement = game.field(reached), max(movement, game.rounding(point))
    if length((field_reached - field_ahead) * game.roots) > 10 * movement:  # the look-ahead missed a wall
        shorten(game, state, field_reached - field_ahead, movement, 0.5)
        return point, field
    scale = state["scale"]
    # Steps far below the measured ones double.
    state["scale"] = min(scale * min(0.9 * room, 2.0 if scale < 0.1 else _GROWTH), _LARGEST_SCALE)
    state["mass"] += scale
    # An average of moves loses less to rounding than one of points.
    state["mean_move"] = state["mean_move"].lerp(ahead - state["anchor"], scale / state["mass"])
    state["mean_field"] = state["mean_field"].lerp(field_ahead, scale / state["mass"])
    return reached, field_reached


def check_is_due(state: State) -> bool:
    return bool(state["cycle_steps"] >= _SHORTEST_CYCLE and state["cycle_steps"] % _CHECK_EVERY == 0)


def restart(game: ScaledGame, state: State, point: Tensor, field: Tensor) -> tuple[Tensor, Tensor] | None:
    """If the cycle is over, the better of the iterate and the average. ``game`` has the cycle's first steps."""
    mean = state["anchor"] + state["mean_move"]
    # The mean field is the field at the mean if f is quadratic, and otherwise an estimate that costs no call.
    own, averaged = game.residual(point, field), game.residual(mean, state["mean_field"]) if state["mass"] else math.inf
    size, first, last = min(own, averaged), state["first_size"], state["last_size"]
    state["last_size"] = size
    if not (size < 0.2 * first or last < size < 0.8 * first or state["cycle_steps"] > 0.2 * state["averaged_steps"]):
        return None
    if averaged < own:
        mean = game.project(mean)
        if game.residual(mean, mean_field := game.field(mean)) < own:
            return mean, mean_field
    return point, field


def end(state: State) -> None:
    for name in _STATE:
        del state[name]
