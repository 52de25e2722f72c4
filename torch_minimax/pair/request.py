"""The form of a step, decided once from its arguments.

The rest of the step reads a ``Request``, and never looks at what the user passed. Only whether a closure calls
backward is found out later, in `passes.py`, since that shows only when it runs.
"""

from collections.abc import Mapping, Sequence
from operator import attrgetter
from typing import Any, NamedTuple

from ..errors import UnsupportedError
from ..players.settings import CLIPPING_LIMITS
from ..players.side import Side
from ..tensors.precision import autocasting
from ..tensors.ranks import in_process_group, process_group
from .backward import Closure
from .core import TwoPlayers

#: A closure, or one for each micro-batch.
Closures = Closure | Sequence[Closure] | None
_limits = attrgetter(*CLIPPING_LIMITS)


class Request(NamedTuple):
    """One call of ``step`` or ``extrapolate``. With neither ``shared`` nor ``own`` closures, ``.grad`` is read."""

    #: The closures that return the objective or both losses, one for each micro-batch.
    shared: Sequence[Closure]
    #: For each side that was given closures of its own loss, those closures.
    own: Mapping[Side, Sequence[Closure]]
    #: The side that steps alone, if only one was given closures.
    alone: Side | None
    reads_grad: bool
    #: A ``GradScaler`` that is enabled.
    scaler: Any
    #: The device types under autocast, which is meant for the closures and not for the method's own arithmetic.
    autocasting: Sequence[str]
    #: The ranks that share the game, or None.
    group: Any
    #: Some clipping limit is set.
    clips: bool
    #: It is the `step` that ends what `extrapolate` began.
    resumed: bool
    #: It is a diagnostic's, and only measures. Nothing is clipped or given to other tensors.
    observes: bool = False


def parse(pair: TwoPlayers, closure: Closures, primal: Closures, dual: Closures, scaler: Any) -> Request:
    """Raise if the arguments make no sense, or do not suit the pair's ranks."""
    shared: Sequence[Closure] = ()
    own, alone, group = {}, None, None
    if primal is not None or dual is not None:
        own = _own_closures(pair, closure, primal, dual)
        alone = next(iter(own)) if len(own) == 1 else None
    elif closure is not None:
        shared = (closure,) if callable(closure) else _listed(closure, f"{pair.name}.step")
    reads_grad = not (shared or own)
    if in_process_group():
        pair.support.vet_sharding(pair.shared_settings, reads_grad)
        group = process_group(pair.distributed)
    scaler = scaler if scaler is not None and scaler.is_enabled() else None
    clips = not {None, ...}.issuperset(_limits(pair))
    return Request(shared, own, alone, reads_grad, scaler, autocasting(), group, clips, pair.paused is not None)


def _own_closures(pair: TwoPlayers, closure: Closures, *given: Closures) -> dict[Side, Sequence[Closure]]:
    # Lightning's manual optimization always adds a closure of its own, which runs its hooks and returns None.
    if closure is not None and (not callable(closure) or closure() is not None):
        raise TypeError("give step either the game's closure or primal= and dual=, not both")
    sides = [(side, each) for side, each in zip(pair.players, given) if each is not None]
    if len(sides) == 1 and (refusal := pair.primal.step_refusal):
        raise UnsupportedError(f"one player cannot step alone. {refusal}")
    return {side: (each,) if callable(each) else _listed(each, f"step({side.role}=...)") for side, each in sides}


def _listed(closures: Any, taker: str) -> Sequence[Closure]:
    if not (isinstance(closures, (list, tuple)) and closures and all(map(callable, closures))):
        raise TypeError(f"{taker} needs a closure, a function of no arguments that returns the loss; got {closures!r}")
    return closures
