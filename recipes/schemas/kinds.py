"""The kinds of value that a key can take. Each reads a value, or refuses it by the key's name."""

import math
import re
from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from typing import Any, Generic, TypeVar

from torch_minimax.robust import norm_name

T = TypeVar("T", covariant=True)
U = TypeVar("U", covariant=True)

_FRACTION = re.compile(r"(-?\d*\.?\d+\.?) */ *(\d*\.?\d+\.?)")
_FLAGS = dict.fromkeys(("true", "yes", "on"), True) | dict.fromkeys(("false", "no", "off"), False)


def as_number(value: Any) -> Any:
    """A fraction such as ``8/255`` as its number, and anything else as it is."""
    parts = _FRACTION.fullmatch(value) if isinstance(value, str) else None
    return float(parts[1]) / float(parts[2]) if parts and float(parts[2]) else value


def as_flag(value: Any) -> Any:
    """A word such as ``no`` as true or false, and anything else as it is."""
    return _FLAGS.get(value.lower(), value) if isinstance(value, str) else value


class MisfitError(ValueError):
    """A key has a value that is not of its kind."""

    def __init__(self, key: str, words: str, value: Any) -> None:
        super().__init__(key, words, value)
        self.key = key

    def __str__(self) -> str:
        return "{} must be {}; got {!r}".format(*self.args)


class Kind(Generic[T]):
    """This one takes any value, for a key whose reader alone can judge it."""

    #: Completes "the key must be ...", for errors and for the manual.
    words = "any value"
    #: Whether the command line takes the value as typed, where Hydra would see a number or a list.
    is_text = False
    #: Whether it holds other keys.
    is_group = False

    def __call__(self, key: str, value: Any) -> T:
        # An interpolation is read once it has been resolved.
        return value if isinstance(value, str) and "${" in value else self.read(key, value)  # type: ignore[return-value]

    def read(self, key: str, value: Any) -> T:
        return value


class Flag(Kind[bool]):
    words = "true or false"

    def read(self, key: str, value: Any) -> bool:
        if isinstance(flag := as_flag(value), int) and flag in (0, 1):
            return bool(flag)
        raise MisfitError(key, self.words, value)


class Text(Kind[str]):
    is_text = True

    def __init__(self, words: str = "a name") -> None:
        self.words = words

    def read(self, key: str, value: Any) -> str:
        if isinstance(value, (str, int, float)) and not isinstance(value, bool):
            return str(value)
        raise MisfitError(key, self.words, value)


class Number(Kind[float]):
    """Finite, from ``low`` to ``high``. ``above`` and ``below`` leave that end out."""

    def __init__(self, low: float = 0, high: float = math.inf, *, above: bool = False, below: bool = False) -> None:
        self.low, self.high = low, high
        self._left_out = [low] * above + [high] * below
        if high < math.inf:
            self.words = f"a number in {'[('[above]}{low:g}, {high:g}{'])'[below]}"
        else:
            self.words = "a number" + f" {'>' if above else '>='} {low:g}" * (low > -math.inf)

    def read(self, key: str, value: Any) -> float:
        number = as_number(value)
        is_finite = isinstance(number, (int, float)) and not isinstance(number, bool) and math.isfinite(number)
        if is_finite and self.low <= number <= self.high and number not in self._left_out:
            return number
        raise MisfitError(key, self.words, value)


class Whole(Kind[int]):
    """Whole floats such as 1e5 pass."""

    def __init__(self, low: int = 1) -> None:
        self.low, self.words = low, f"a whole number >= {low}"

    def read(self, key: str, value: Any) -> int:
        number = as_number(value)
        if isinstance(number, (int, float)) and not isinstance(number, bool) and number % 1 == 0 and number >= self.low:
            return int(number)
        raise MisfitError(key, self.words, value)


class OneOf(Kind[Any]):
    def __init__(self, *options: str | int) -> None:
        self._options = options

    @property
    def options(self) -> Collection[Any]:
        return self._options

    @property
    def words(self) -> str:  # type: ignore[override]
        return f"one of {', '.join(map(repr, self.options))}"

    def read(self, key: str, value: Any) -> Any:
        if isinstance(value, bool) or value not in list(self.options):
            raise MisfitError(key, self.words, value)
        return value


class NameIn(OneOf):
    """A name in a recipe's own table. That is fetched late, since the recipe imports its schema."""

    def __init__(self, table: Callable[[], Collection[str]]) -> None:
        self._table = table

    @property
    def options(self) -> Collection[str]:
        return self._table()


class Norm(Kind[str]):
    words = "'linf' or 'l2'"

    def read(self, key: str, value: Any) -> str:
        try:
            return norm_name(value)
        except ValueError:
            raise MisfitError(key, self.words, value) from None


class Null(Kind[None]):
    words = "null"

    def read(self, key: str, value: Any) -> None:
        if value is not None:
            raise MisfitError(key, self.words, value)


class Either(Kind[T | U], Generic[T, U]):
    def __init__(self, first: Kind[T], second: Kind[U]) -> None:
        self.kinds = first, second

    @property
    def words(self) -> str:  # type: ignore[override]
        return ", or ".join(kind.words for kind in self.kinds)

    def read(self, key: str, value: Any) -> T | U:
        for kind in self.kinds:
            try:
                return kind(key, value)
            except MisfitError as error:
                if error.key != key:  # The value is of this kind, and the fault lies inside it.
                    raise
        raise MisfitError(key, self.words, value)


class Maybe(Either[T, None]):
    def __init__(self, kind: Kind[T]) -> None:
        super().__init__(kind, Null())
        self.is_text, self.is_group = kind.is_text, kind.is_group


class ListOf(Kind[list[T]]):
    def __init__(self, kind: Kind[T], length: int | None = None) -> None:
        self.kind, self.length = kind, length

    @property
    def words(self) -> str:  # type: ignore[override]
        return f"a list{f' of {self.length}' if self.length else ''}, each {self.kind.words}"

    def read(self, key: str, value: Any) -> list[T]:
        if isinstance(value, list) and self.length in (None, len(value)):
            with suppress(MisfitError):
                return [self.kind(key, entry) for entry in value]
        raise MisfitError(key, self.words, value)


class Several(ListOf[T]):
    """A list that is not empty. One value alone is a list of that."""

    @property
    def words(self) -> str:  # type: ignore[override]
        return f"{self.kind.words}, or a list of such"

    def read(self, key: str, value: Any) -> list[T]:
        with suppress(MisfitError):
            if entries := super().read(key, value if isinstance(value, list) else [value]):
                return entries
        raise MisfitError(key, self.words, value)


class AnyNumberOf(Several[T]):
    """The same, but it may be empty or null."""

    def read(self, key: str, value: Any) -> list[T]:
        return [] if value in (None, []) else super().read(key, value)


class ByName(Kind[dict[str, T]]):
    """A table whose names the user chooses."""

    def __init__(self, kind: Kind[T]) -> None:
        self.kind, self.words = kind, f"a table: for each name, {kind.words}"

    def read(self, key: str, value: Any) -> dict[str, T]:
        if not isinstance(value, Mapping):
            raise MisfitError(key, self.words, value)
        return {name: self.kind(f"{key}.{name}", entry) for name, entry in value.items()}


FLAG, NAME, PATH, COUNT = Flag(), Text(), Text("a path"), Whole()
REAL, NON_NEGATIVE, POSITIVE, SHARE = Number(-math.inf), Number(), Number(above=True), Number(high=1)
