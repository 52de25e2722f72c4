"""The base class of methods that build on another pair.

A wrapper owns only the attributes that its constructor sets. It shares the inner pair's players and ``Settings``, and
the inner method's arguments, such as ``dual_steps``, are read from and assigned to the inner pair.
"""

import inspect
from functools import wraps
from operator import attrgetter
from typing import Any

from .base import Pair
from .oracle import Oracle


class Wrapper(Pair):
    """A method that adds something to the steps of another pair."""

    #: The names that belong to the inner pair. While a subclass's constructor runs, these two are the only ones.
    _forwarded = frozenset({"dual_steps", "weight_radius"})
    oracle_calls = property(attrgetter("inner.oracle_calls"))

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        construct = cls.__init__

        @wraps(construct)
        def construct_and_forward(wrapper: Wrapper, *arguments: Any, **named: Any) -> None:
            construct(wrapper, *arguments, **named)
            if type(wrapper) is cls:
                wrapper._forward_the_rest()

        cls.__init__ = construct_and_forward  # type: ignore[method-assign, assignment]

    def __init__(self, inner: Pair) -> None:
        if not isinstance(inner, Pair):
            raise TypeError(f"inner must be a pair such as tm.GDA(...), got {inner!r}")
        self._class_name, self.inner, self.support = type(self).__name__, inner, inner.support
        # These describe the inner method, and never change.
        for trait in ("dense", "simultaneous", "extrapolates", "keeps_initialisation"):
            setattr(self, trait, getattr(inner, trait))
        for player in inner.members:
            player.step_refusal = f"{self.name} acts on whole steps: give game.step both losses"
        self.shared_settings = inner.shared_settings
        self._adopt(*inner.players)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self.inner.shared_settings = self.shared_settings
        if state and "_forwarded" not in state:
            self._forward_the_rest()

    def _forward_the_rest(self) -> None:
        """Give the inner pair every argument of its constructors that it keeps, unless the wrapper has its own."""
        kinds = type(self.inner).__mro__
        names = {name for kind in kinds for name in inspect.signature(kind.__init__).parameters}  # type: ignore[misc]
        names.update(getattr(self.inner, "_forwarded", ()))
        self._forwarded |= {name for name in names if hasattr(self.inner, name) and not hasattr(self, name)}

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
