"""Games on two flat vectors, for methods with inner loops, and the reductions between such games."""

from .game import FlatGame, Point, Steps
from .pair import FlatPair, NestedPair
from .reductions import Regularized, Rescaled, Swapped, balanced

__all__ = ["FlatGame", "FlatPair", "NestedPair", "Point", "Regularized", "Rescaled", "Steps", "Swapped", "balanced"]
