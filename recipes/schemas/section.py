"""A section is one node of a config, read through the keys that its class declares."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from difflib import get_close_matches
from enum import Enum
from functools import cache
from typing import Any, Generic, TypeVar, overload

from typing_extensions import Self

from ..runtime.building import as_dict
from .kinds import ByName, Kind, Maybe, MisfitError

T = TypeVar("T", covariant=True)
S = TypeVar("S", bound="Section", covariant=True)

#: Stands for a default, or a former value, that a key does not have.
NONE_GIVEN: Any = object()


class OnResume(Enum):
    """Where a resumed run takes a key's value from."""

    #: The folder. The command may give it only as it was.
    FIXED = "fixed"
    #: The folder, unless the command gives it.
    MAY_CHANGE = "may change"
    #: The same, but choosing the key's group, as with ``data=mnist``, does not count as giving it.
    MAY_MOVE = "may move"
    #: The command, since the key describes that or the machine.
    OF_THE_COMMAND = "of the command"


@dataclass(frozen=True, eq=False)
class Key(Generic[T]):
    """Declares one key of a section. On an instance it is the key's value."""

    kind: Kind[T]
    meaning: str
    #: For a key that a config may leave out. The YAML files hold all other values.
    default: Any = NONE_GIVEN
    resume: OnResume = OnResume.FIXED
    #: What a run used if its folder is older than this key.
    formerly: Any = NONE_GIVEN
    #: Whether it is an argument of the section's ``_target_``, if there is one.
    passed: bool = True

    def __set_name__(self, owner: type, name: str) -> None:
        vars(self).update(name=name, section=owner)

    @overload
    def __get__(self, section: None, owner: type) -> Self: ...
    @overload
    def __get__(self, section: Section, owner: type) -> T: ...
    def __get__(self, section: Section | None, owner: type) -> Any:
        return self if section is None else section.found.get(vars(self)["name"], self.default)


class Section(Mapping[str, Any]):
    """Its attributes are typed. As a mapping it holds what the config gave, as read, in built-in types."""

    def __init__(self, given: Mapping[str, Any], prefix: str = "") -> None:
        keys, self.dotted = self.declared(), prefix
        if missing := [name for name, key in keys.items() if name not in given and key.default is NONE_GIVEN]:
            raise ValueError(f"the config lacks the key {prefix}{missing[0]}")
        self.found = {name: keys[name].kind(prefix + name, value) for name, value in given.items() if name in keys}
        self.others = {name: value for name, value in given.items() if name not in keys}

    @classmethod
    def of(cls, node: Any, prefix: str = "") -> Self:
        """From a config, which may hold more than this section declares."""
        given = as_dict(node)
        return cls.variant(given)(given, prefix)

    @classmethod
    def variant(cls, given: Mapping[str, Any]) -> type[Self]:
        """The subclass that fits ``given``, for a section whose keys depend on its ``_target_``."""
        return cls

    @classmethod
    def variants(cls) -> list[type[Section]]:
        return [cls]

    @classmethod
    @cache
    def declared(cls) -> dict[str, Key[Any]]:
        members = {name: member for base in reversed(cls.__mro__) for name, member in vars(base).items()}
        return {name: member for name, member in members.items() if isinstance(member, Key)}

    @classmethod
    def every_key(cls, prefix: str = "") -> Iterator[tuple[str, Key[Any]]]:
        """With those of inner sections, by their dotted names. NAME stands for any name in a table."""
        for name, key in dict.fromkeys(each for variant in cls.variants() for each in variant.declared().items()):
            yield prefix + name, key
            kind = key.kind
            while isinstance(kind, (Maybe, ByName)):
                name, kind = (name, kind.kinds[0]) if isinstance(kind, Maybe) else (f"{name}.NAME", kind.kind)
            if isinstance(kind, Of):
                yield from kind.section.every_key(f"{prefix}{name}.")

    def check(self) -> None:
        """Refuses values that are each right, but do not go together."""
        for section in _sections_in(self.found):
            section.check()

    def unread(self) -> Iterator[str]:
        """The dotted keys that the config has and that nothing declares."""
        yield from (f"{self.dotted}{name}" for name in self.others)
        for section in _sections_in(self.found):
            yield from section.unread()

    def __getitem__(self, name: str) -> Any:
        return _plain(self.found[name])

    def __iter__(self) -> Iterator[str]:
        return iter(self.found)

    def __len__(self) -> int:
        return len(self.found)


class Of(Kind[S]):
    """The kind of a key that holds a section."""

    words, is_group = "a group of keys", True

    def __init__(self, section: type[S]) -> None:
        self.section = section

    def read(self, key: str, value: Any) -> S:
        if not isinstance(value, Mapping):
            raise MisfitError(key, self.words, value)
        return self.section.of(value, f"{key}.")


def nearest(key: str, known: list[str]) -> str:
    """The end of a message about a ``key`` that does not exist, if one of ``known`` looks like it."""
    known, (parent, dot, last) = [each for each in known if each != key], key.rpartition(".")
    siblings = [each.removeprefix(parent + dot) for each in known if each.rpartition(".")[0] == parent]
    close = [parent + dot + each for each in get_close_matches(last, siblings, 1, 0.7)]
    close += get_close_matches(key, [each for each in known if each.rpartition(".")[0] != parent], 1, 0.8)
    close += [each for each in known if each.endswith(f".{key}")]
    return f"; the nearest is {close[0]}" if close else ""


def _sections_in(values: dict[str, Any]) -> Iterator[Section]:
    for value in values.values():
        yield from [value] if isinstance(value, Section) else _sections_in(value) if isinstance(value, dict) else []


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {name: _plain(entry) for name, entry in value.items()}
    return [_plain(entry) for entry in value] if isinstance(value, list) else value
