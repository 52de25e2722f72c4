"""A pair that needs no step size and no constants."""

import torch
from torch import Tensor
from typing_extensions import Unpack

from ...errors import count
from ...flat import FlatGame, FlatPair, Point
from ...flat.game import joined, length
from ...flat.pair import State
from ...pair import Options
from ...players.groups import Params
from . import averaging
from .anderson import Anderson
from .equilibration import next_reach, probed_steps, set_steps
from .mixing import Mixing
from .probing import probe_steps
from .scaled import ScaledGame

#: The default history has as many differences as fit in so many numbers, within these limits.
_HISTORY_SIZE, _LEAST_MEMORY, _MOST_MEMORY = 2**22, 8, 128
_LEAST_PROBES, _MOST_PROBES = 16, 64


class Auto(FlatPair):
    """Extragradient with measured step sizes, for deterministic convex-concave games.

    It speeds extragradient up by Anderson mixing for as long as that makes progress. After a stall it
    takes turns with restarted averaging, and gives each entry its own step size. A step is two or three
    closure calls, and up to 70 more when it measures the steps. All are at feasible points.
    :doc:`/reference/auto` has the details.

    The closure must be the same deterministic function at every step: no minibatches, no dropout.
    The gradient at the iterate is carried over, so after the first, a step's value is that of its look-ahead.

    Args:
        memory: how many differences mixing keeps, each of two copies of the parameters. By default as many
            as fit in four million numbers, but at least 8 and at most 128.

    >>> import torch, torch_minimax as tm
    >>> x, y = torch.ones(1, requires_grad=True), torch.ones(1, requires_grad=True)
    >>> game = tm.Auto([x], [y])
    >>> for _ in range(5):
    ...     value = game.step(lambda: (x - 2) @ (1000 * y + 3000))
    >>> round(x.item(), 3), round(y.item(), 3)
    (2.0, -3.0)
    """

    retreats = True

    def __init__(self, primal: Params, dual: Params, memory: int | None = None, **options: Unpack[Options]) -> None:
        self.memory = None if memory is None else count("memory", memory, 2)
        super().__init__(primal, dual, 1.0, **options)

    def _advance(self, game: FlatGame, state: State) -> None:
        start = game.read()
        kept = state.point("point", start)
        if not (torch.equal(kept.x, start.x) and torch.equal(kept.y, start.y)):
            state.clear()  # someone else moved the parameters
        # The point is feasible already, and a projection that failed now could not be undone in mixing's history.
        game.load(auto_step(game, start, state, self.steps, self.memory))
        state.put("point", game.read())

    def known_field(self) -> Point | None:
        state = self.flat_state()
        return Point(state["field_x"], state["field_y"]) if "field_x" in state else None

    def trouble(self) -> str | None:
        return self.flat_state().get("trouble")

    def retreat(self) -> bool:
        state = self.flat_state()
        caution = state.get("caution", 1.0)
        if "refused" in state and not state["safe_steps"]:  # most likely the mixed point went too far, not the steps
            Mixing.refuse(state)
        else:
            state["scale"] = state.get("scale", 1.0) * caution / 4
            if "best" in state:
                state["best"] = None
        state.update(caution=caution / 2, safe_steps=1)
        self.keep_flat_state(state)
        return bool(state.get("scale", 1.0) > 1e-24)


def auto_step(game: FlatGame, start: Point, state: State, seed: int, memory: int | None = None) -> Point:
    """One step on any flat game. ``start`` is where the last step with this ``state`` ended, if there was one."""
    return _Step(game, start, state, seed, memory).take()


class _Step:
    """One step of :class:`Auto`. The steps in use are the squares of the state's ``roots``, times its ``scale``."""

    def __init__(self, game: FlatGame, start: Point, state: State, seed: int, memory: int | None) -> None:
        self.game, self.state, self.seed, self.sizes = game, state, seed, (len(start.x), len(start.y))
        fitting = _HISTORY_SIZE // (2 * max(sum(self.sizes), 1))
        self.memory = memory or min(max(fitting, _LEAST_MEMORY), _MOST_MEMORY)
        if "steps" not in state:
            start = self._begin_at(start)
        self.point, self.field = joined(start), joined(state.point("field", start))
        if "roots" not in state:
            sides = [self.point.new_full((size,), step**0.5) for size, step in zip(self.sizes, state["steps"])]
            state["roots"] = torch.cat(sides)
        if "moves" in state:
            self._upgrade(start)

    def take(self) -> Point:
        state = self.state
        # Turns change first: nothing may fail after mixing has written to its ring.
        if "anchor" in state:
            if averaging.check_is_due(state):
                self._consider_restart()
        elif Mixing.stalled(state):
            self._leave_mixing()
        game = self._scaled(state["scale"])
        if "anchor" in state:
            point, field = averaging.step(game, state, self.point, self.field)
        else:
            point, field = Mixing(game, state, self.point, self.field, self.memory).step()
        state.update(safe_steps=max(0, state["safe_steps"] - 1), caution=1.0)
        state.put("field", game.split(field))
        return game.split(point)

    def _scaled(self, scale: float) -> ScaledGame:
        primal, dual = self.state["steps"]
        return ScaledGame(self.game, self.sizes, self.state["roots"] * scale**0.5, (primal * scale, dual * scale))

    def _begin_at(self, start: Point) -> Point:
        game, state = self.game, self.state
        point = Point(game.prox(start.x, 0, 0.0), game.prox(start.y, 1, 0.0))
        field = game.field(point)
        weight = length(field.x) / size if (size := length(field.y)) else 0.0
        steps, _ = probe_steps(game, point, field, weight or 1.0, self.seed)
        state.update(steps=steps, first_field=field.norm(), safe_steps=0)
        state.setdefault("scale", 1.0)  # a retreat may have set it already
        state.put("field", field)
        Mixing.begin(state, joined(point))
        return point

    def _leave_mixing(self) -> None:
        state = self.state
        self.point, self.field = Mixing.end(state)
        game = self._scaled(1.0)
        rounding = 100 * self.game.precision * max(state["first_field"], length(self.field))
        if length(game.field(self.point) - self.field) > rounding:
            state["trouble"] = "the objective is noisy: it gave two different gradients at one point"
        if "reach" not in state:
            self._equilibrate()
        averaging.begin(self._scaled(state["scale"]), state, self.point, self.field)

    def _equilibrate(self) -> None:
        """Ruiz's iteration: with nothing known of the moves, the reach is the root of the step."""
        for turn in range(4):
            before = self.state["roots"]
            self._measure(before, _LEAST_PROBES, self.seed + turn)
            changes = (self.state["roots"] / before).log()
            if (changes - changes.mean()).abs().max() < 0.5:
                break
        self.state["reach"] = self.state["roots"]

    def _consider_restart(self) -> None:
        state = self.state
        first = self._scaled(state["cycle_scale"])
        restart = averaging.restart(first, state, self.point, self.field)
        if restart is None:
            return
        self.point, self.field = restart
        game = self._scaled(state["scale"])
        lost = game.residual(*restart) <= game.rounding(self.point)
        lost = lost and first.residual(*restart) >= state["first_size"] / 2
        if lost and state.get("lost"):  # twice, so also with freshly measured steps
            state["trouble"] = "steps are lost in rounding: the dtype is too coarse for tol, or f is not smooth"
        state.update(lost=lost, reach=next_reach(game, state["reach"], self.point - state["anchor"]))
        probes = min(max(state["cycle_steps"] // 5, _LEAST_PROBES), _MOST_PROBES)
        averaging.end(state)
        self._measure(state["reach"], probes, self.seed)
        Mixing.begin(state, self.point)

    def _measure(self, reach: Tensor, probes: int, seed: int) -> None:
        state, game, caution = self.state, self._scaled(1.0), self.state.get("caution", 1.0)
        set_steps(game, state, probed_steps(game, self.point, reach, probes, seed, caution))
        # Backtracking may have been for a curvature that is now left behind.
        state["scale"] = min(max(state["scale"], 0.5 * caution), 1.0)

    def _upgrade(self, start: Point) -> None:
        """State from before the history was a ring. Its mixing goes on where it was."""
        state = self.state
        state.update(Anderson(self.memory, state.pop("moves"), state.pop("changes")).state())
        state.update(normal=joined(state.point("normal", start)), best_point=self.point, best_field=self.field)
        state["refused"] = state.pop("failed")
        for name in ("normal_x", "normal_y", "mark_x", "mark_y", "weight", "patience"):
            del state[name]
