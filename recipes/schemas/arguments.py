"""Sections that are the arguments of a call, and so may have keys that they do not declare."""

import re
from collections.abc import Mapping
from typing import Any

from ..runtime.building import parameters_of
from .kinds import FLAG, NAME, Maybe, as_flag, as_number
from .section import Key, Section

OURS = "torch_minimax."


class Arguments(Section):
    """For the library's own code, which checks them. It takes no text that looks like a fraction or a flag."""

    def __init__(self, given: Mapping[str, Any], prefix: str = "") -> None:
        super().__init__(given, prefix)
        read = {name: self._argument(name, value) for name, value in self.others.items()} | self.found
        self.found, self.others = {name: read[name] for name in given}, {}

    def _argument(self, name: str, value: Any) -> Any:
        if isinstance(value, Mapping):
            if "_target_" in value:
                return Target.of(value, f"{self.dotted}{name}.")
            return {key: self._argument(name, entry) for key, entry in value.items()}
        if isinstance(value, list):
            return [self._argument(name, entry) for entry in value]
        meant = as_flag(as_number(value))
        return meant if meant is not value and self._takes(name, type(meant)) else value

    def _takes(self, name: str, wanted: type) -> bool:
        """Whether a text that is given for ``name`` stands for a value of the type ``wanted``."""
        return True


class Target(Arguments):
    """A ``_target_`` and its arguments.

    For other people's code, values keep the types that Hydra gave them. Only where the signature declares a float or
    a bool, and no text, is ``8/255`` a number and ``no`` false.
    """

    _target_ = Key(Maybe(NAME), "the import path of what is called", None)

    def _takes(self, name: str, wanted: type) -> bool:
        if self._target_ is None or "${" in self._target_:
            return False
        return self._target_.startswith(OURS) or declares(parameters_of(self.found).get(name), wanted)


class Required(Target):
    """A target that cannot be left open."""

    _target_ = Key(NAME, "the import path of what is called")


class Factory(Required):
    """A base optimizer."""

    _partial_ = Key(FLAG, "true, so that the pair can call it with its parameters", False)
    fused = Key(Maybe(FLAG), "use torch's fused kernel", None)


def declares(parameter: Any, wanted: type) -> bool:
    """Whether the parameter's annotation or default has the type ``wanted``, and neither is text."""
    if parameter is None:
        return False
    names = {*re.findall(r"\w+", str(parameter.annotation)), type(parameter.default).__name__}
    return "str" not in names and (wanted.__name__ in names or (wanted is float and "int" in names))
