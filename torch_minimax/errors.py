"""The library's exceptions and warnings, and the argument checks that constructors and recipes share."""

import math
import sys
import warnings
from collections.abc import Collection
from numbers import Integral
from typing import Any, TypeVar

T = TypeVar("T")
#: The packages whose frames can stand between a user's call and a warning.
_NOT_THE_USER = {__package__, "torch", "contextlib", "lightning", "lightning_utilities", "accelerate", "transformers"}


class NonFiniteError(FloatingPointError):
    """A gradient held NaN or infinity. The step was undone, so training can go on.

    ``player`` is ``"primal"`` or ``"dual"``. ``damaged`` says that the parameters are not finite even so.
    """

    def __init__(self, player: str, unrestored: Collection[str] = (), damaged: bool = False) -> None:
        super().__init__(player)
        self.player, self.unrestored, self.damaged = player, unrestored, damaged

    def __str__(self) -> str:
        if self.damaged:
            return (
                f"the {self.player} player's gradient is not finite, and nor are the parameters, so training cannot go "
                "on from them. They were so before the step, or a forward pass has written to them"
            )
        message = (
            f"the {self.player} player's gradient is not finite, so the step was undone. "
            "Check the objective and the data, lower the step size, or check that the constants hold."
        )
        if self.unrestored:
            message += (
                f" Buffers, such as BatchNorm's statistics, were not restored for the {' and '.join(self.unrestored)} "
                "player and may hold NaN. To have them restored, pass the module itself in place of its .parameters()."
            )
        return message


class UndefinedError(NonFiniteError):
    """The objective was NaN, as outside a logarithm's domain, where its gradient is still finite."""

    def __str__(self) -> str:
        return "the objective is NaN, so the step was undone"


class UnsupportedError(ValueError):
    """A method was combined with a feature that makes no sense for it."""


class StaleCheckpointError(ValueError):
    """An evaluation's checkpoint is for another model, other data or other settings."""


class MinimaxWarning(UserWarning):
    """The base class of all the library's warnings, so that one filter silences them or turns them into errors."""


class NoEffectWarning(MinimaxWarning):
    """An argument or an option is accepted, but nothing reads it."""


class GradientWarning(MinimaxWarning):
    """A tensor gets no gradient, or perhaps not the one that was meant."""


class SkippedStepWarning(MinimaxWarning):
    """A step was not taken."""


class ConvergenceWarning(MinimaxWarning):
    """With these settings, the method may settle at a point that is not the game's solution."""


class StateWarning(MinimaxWarning):
    """Some weights, buffers or stored state are not those that were expected."""


class DataWarning(MinimaxWarning):
    """A data set can be read in more than one way, or a part of it is left out."""


class AttackWarning(MinimaxWarning):
    """An attack or a training adversary may be weaker than was meant."""


class DoubtWarning(AttackWarning):
    """One of an evaluation's ``doubts``."""


class EarlyDoubtWarning(DoubtWarning):
    """A doubt that is raised as soon as it is found, since the attacks may still take hours."""


class WholeRangeWarning(AttackWarning):
    """An attack's radius reaches every allowed input, which is seldom what was meant."""


class ChangedInputsWarning(AttackWarning):
    """A kept perturbation is laid on other pixels than it was made for."""


class _WrongTypeError(TypeError, ValueError):
    """An argument of the wrong type. In a config, that is just a wrong value."""


def number(name: str, value: Any, low: float = 0.0, high: float = math.inf, *, above: bool = False) -> float:
    """Return ``value`` as a finite float in [low, high], or in (low, high] with ``above``."""
    if isinstance(value, (bool, str)) or not hasattr(value, "__float__"):
        raise _WrongTypeError(f"{name} must be a number, got {value!r}")
    result = float(value)
    if not (math.isfinite(result) and low <= result <= high) or (above and result == low):
        bounds = [f"{'above' if above else 'at least'} {low:g}"] if low > -math.inf else []
        bounds += [f"at most {high:g}"] if high < math.inf else []
        raise ValueError(f"{name} must be {' and '.join(['finite', *bounds])}, got {value!r}")
    return result


def positive(name: str, value: Any, most: float = math.inf) -> float:
    return number(name, value, high=most, above=True)


def count(name: str, value: Any, low: int = 1) -> int:
    """Return ``value`` as an int of at least ``low``. Whole floats such as 1e5 pass."""
    if getattr(value, "ndim", None) == 0:  # such as ids.max() + 1
        value = value.item()
    whole = isinstance(value, Integral) or (isinstance(value, float) and value.is_integer())
    if isinstance(value, bool) or not whole:
        raise _WrongTypeError(f"{name} must be a whole number, got {value!r}")
    if value < low:
        raise ValueError(f"{name} must be at least {low}, got {value!r}")
    return int(value)


def choice(name: str, value: T, options: Collection[Any]) -> T:
    """Return ``value`` if it is one of ``options``."""
    if value not in list(options):
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}; got {value!r}")
    return value


def warn(message: str, category: type[MinimaxWarning]) -> None:
    """Warn at the user's line that led here, however deep in the library or in a framework this call is."""
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_globals.get("__name__", "").partition(".")[0] in _NOT_THE_USER:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def warn_of_unused(reason: str, **differs_from_default: Any) -> None:
    """For arguments that are accepted, but that others leave without an effect."""
    if unused := [name for name, given in differs_from_default.items() if given]:
        warn(f"{' and '.join(unused)} {'have' if unused[1:] else 'has'} no effect {reason}", NoEffectWarning)
