"""Base classes for pairs that work on flat vectors."""

import math
from typing import Any

from typing_extensions import Unpack

from ..constants import UNKNOWN, Constants, Moduli
from ..errors import choice
from ..pair import Options, Oracle, Pair
from ..players.groups import Params
from .game import FlatGame, PairGame, Point

_PREFIX = "flat_"


class State(dict[str, Any]):
    """What a flat method carries from step to step: numbers, flat tensors and points."""

    def put(self, name: str, point: Point) -> None:
        self[f"{name}_x"], self[f"{name}_y"] = point.x, point.y

    def point(self, name: str, default: Point) -> Point:
        return Point(self.get(f"{name}_x", default.x), self.get(f"{name}_y", default.y))


class FlatPair(Pair):
    """A method written as a function from a game and a state to the next iterate.

    The state is kept only if the step succeeds. It starts afresh when the set of trainable tensors changes.
    """

    refuses = frozenset({"base", "entropy", "clipping", "scheduler", "sharding"})
    dense, oracle_calls = True, math.inf
    keeps_initialisation = False
    moduli = UNKNOWN
    #: It has a :meth:`retreat`.
    retreats = False

    def _advance(self, game: FlatGame, state: State) -> None:
        """One outer iteration, from ``game.read()`` to ``game.write(...)``."""
        raise NotImplementedError

    def _step(self, oracle: Oracle) -> None:
        for player in self.players:
            player.save()
        memory = self.primal.memory
        moving = {*self.primal.params, *self.dual.params}
        layout = [param in moving for group in self.param_groups for param in group["params"]]
        state = self.flat_state() if memory.get("layout", layout) == layout else State()
        if oracle.pair is not self:  # A wrapper's projection may still fail, after `_advance` has written to the state.
            self.primal.rollback.back_up_state(state.values())
        game = PairGame(oracle, self.moduli)
        self._advance(game, state)
        if oracle.value is None:
            game.field(game.read())  # every step reports a value
        memory["layout"] = layout
        self.keep_flat_state(state)

    def keep_flat_state(self, state: State) -> None:
        others = {key: value for key, value in self.primal.memory.items() if not key.startswith(_PREFIX)}
        self.primal.memory = others | {_PREFIX + key: value for key, value in state.items()}

    def known_field(self) -> Point | None:
        """The field at the iterate, if the last step left it in the state."""
        return None

    def trouble(self) -> str | None:
        """Why further steps will not help, if the method has found that out."""
        return None

    def retreat(self) -> bool:
        """After a :class:`NonFiniteError`, make the next step more cautious. False if that is not possible."""
        return False

    def flat_state(self) -> State:
        return State({key[len(_PREFIX) :]: v for key, v in self.primal.memory.items() if key.startswith(_PREFIX)})


class NestedPair(FlatPair):
    """A flat method that takes the game's constants and has a theory and a practical mode."""

    keeps_iterate = True

    def __init__(
        self,
        primal: Params,
        dual: Params,
        constants: Constants | None = None,
        mode: str = "practical",
        **options: Unpack[Options],
    ) -> None:
        self.practical = choice("mode", mode, ("practical", "theory")) == "practical"
        self.moduli = Moduli.of(constants, self.name)
        self._require(self.moduli)
        super().__init__(primal, dual, 1.0, **options)

    def _require(self, moduli: Moduli) -> None:
        """Raise if the method cannot handle games with these constants."""
        moduli.require_convex(self.name, strongly=True)
