"""Import paths that have been released and whose code now lives elsewhere."""

from __future__ import annotations

import sys
from functools import partial
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

#: A released module, and the modules that hold its names now. Those still in the old place are not listed.
MOVED = {
    "algorithms.adversarial": ["robust.adversarial"],
    "attacks": ["robust.attacks", "robust.predictions"],
    "averaging": ["players.averaging"],
    "checkpoint": ["players.checkpoint"],
    "constraints.threat": ["robust.threat", "robust.normalisation"],
    "distributed": ["tensors.ranks"],
    "estimation": ["diagnostics.estimation"],
    "gradients": ["pair.oracle", "pair.passes"],
    "players": ["robust.perturbation"],
    "players.perturbation": ["robust.perturbation"],
    "screening": ["tensors.screening"],
    "support": ["pair.support"],
    "vector": ["tensors.vector"],
    "wrapper": ["pair.wrapper"],
}


def _look_up(old: str, name: str) -> Any:
    if not name.startswith("__"):
        if f"{old}.{name}" in MOVED:
            return import_module(f"{__package__}.{old}.{name}")
        for new in MOVED.get(old, ()):
            if hasattr(module := import_module(f"{__package__}.{new}"), name):
                return getattr(module, name)
    raise AttributeError(f"module '{__package__}.{old}' has no attribute {name!r}")


class _Finder:
    """Comes last in ``sys.meta_path``, so it is asked only about modules that have no file."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        package, _, old = name.partition(".")
        return ModuleSpec(name, self) if package == __package__ and old in MOVED else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        old = module.__name__.partition(".")[2]
        for new in MOVED[old]:
            names = vars(import_module(f"{__package__}.{new}"))
            vars(module).update({name: value for name, value in names.items() if not name.startswith("__")})


def keep_old_paths() -> None:
    """Make every path in the table importable, and reachable as an attribute of its parent."""
    sys.meta_path.append(_Finder())  # type: ignore[arg-type]
    for old in {*MOVED, *(old.rpartition(".")[0] for old in MOVED)}:
        if (module := sys.modules.get(f"{__package__}.{old}")) is not None:
            module.__getattr__ = partial(_look_up, old)  # type: ignore[method-assign]
