"""The base class of methods that build on another pair.

A wrapper owns only the arguments of its own constructor. It shares the inner pair's players and ``Settings``, and the
inner method's arguments, such as ``dual_steps``, are read from and assigned to the inner pair.
"""

import inspect
from operator import attrgetter
from typing import Any

from .base import Pair
from .oracle import Oracle


class Wrapper(Pair):
    """A method that adds something to the steps of another pair."""

    #: The names that belong to the inner pair.
    _forwarded: frozenset[str] = frozenset()
    oracle_calls = property(attrgetter("inner.oracle_calls"))

    def __init__(self, inner: Pair) -> None:
        if not isinstance(inner, Pair):
            raise TypeError(f"inner must be a pair such as tm.GDA(...), got {inner!r}")
        self._class_name, self.inner, self.support = type(self).__name__, inner, inner.support
        # These describe the inner method, and never change.
        for trait in ("dense", "simultaneous", "extrapolates", "keeps_initialisation"):
            setattr(self, trait, getattr(inner, trait))
        for player in inner.members:
            player.step_refusal = f"{self.name} acts on whole steps: give game.step both losses"
        self.settings = inner.settings
        self._adopt(*inner.players)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self.inner.settings = self.settings
        kept = {name for name in _arguments(self.inner) if hasattr(self.inner, name)}
        self._forwarded = frozenset(kept.union(getattr(self.inner, "_forwarded", ())) - _arguments(self))

    def __getattr__(self, name: str) -> Any:
        return getattr(self.inner, name) if name in self._forwarded else self.__getattribute__(name)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in self._forwarded:
            setattr(self.inner, name, value)
        else:
            super().__setattr__(name, value)

    @property
    def name(self) -> str:
        return f"{self._class_name}({self.inner.name})"

    def _step(self, oracle: Oracle) -> None:
        self.inner._step(oracle)


def _arguments(pair: Pair) -> set[str]:
    """The constructor arguments of the pair's classes."""
    return {name for kind in type(pair).__mro__ for name in inspect.signature(kind.__init__).parameters}  # type: ignore[misc]
