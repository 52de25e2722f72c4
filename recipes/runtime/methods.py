"""The methods that an experiment compares, from its config."""

from __future__ import annotations

import copy
import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

from omegaconf import ListConfig

import torch_minimax as tm

from .building import as_dict, build, parameters_of, read_group, target_of


@dataclass(frozen=True)
class Method:
    """A name, and a ``_target_`` with its settings. Those left out or null are the experiment's to fill."""

    name: str
    spec: dict[str, Any]

    def pair(self, primal: Any, dual: Any, offers: Mapping[str, Any] | None = None, **options: Any) -> tm.Pair:
        """``offers`` go to a target that names them; ``options`` go to any, unless the spec has its own."""
        spec = {key: value for key, value in options.items() if value is not None} | self.spec
        wrapper = spec.pop("wrapper", None)
        try:
            pair = build(spec, primal, dual, **(offers or {}))
            return build(wrapper, pair) if wrapper else pair
        except (TypeError, ValueError) as error:
            error.args = (f"method {self.name}: {error}",)
            raise

    def lacks(self, setting: str) -> bool:
        """Whether the target takes ``setting`` and the spec leaves it open."""
        return setting in parameters_of(self.spec) and self.spec.get(setting) is None

    def refuses(self, feature: str) -> bool:
        return feature in getattr(target_of(self.spec), "refuses", ())

    def base(self, default: Any) -> Any:
        """The experiment's base optimizer, for a method that takes one."""
        return None if self.refuses("base") else as_dict(default)

    def simplex(self) -> tm.Simplex:
        """Multiplicative steps for a method that takes them."""
        return tm.Simplex(geometry="euclidean" if self.refuses("entropy") else "entropy")

    def with_settings(self, **settings: Any) -> Method:
        return replace(self, spec=self.spec | settings)

    def candidates(self, grid: Mapping[str, Sequence[Any]]) -> list[Method]:
        """The method at each point of the grid, over those settings that are open."""
        keys = [key for key in grid if self.lacks(key)]
        points = itertools.product(*(grid[key] for key in keys))
        return [self.with_settings(**dict(zip(keys, values))) for values in points]

    def step_sizes(self) -> dict[str, float]:
        return {key: self.spec[key] for key in ("lr", "dual_lr") if self.spec.get(key) is not None}


def method_names(value: Any) -> list[str]:
    """One name, a list of them, or null."""
    return [] if value is None else list(map(str, value)) if isinstance(value, (list, ListConfig)) else [str(value)]


def catalogue() -> dict[str, dict[str, Any]]:
    """The configs in conf/algorithm, by name."""
    return copy.deepcopy(_catalogue())


@cache
def _catalogue() -> dict[str, dict[str, Any]]:
    return {spec.pop("name"): spec for spec in read_group("algorithm")}


def tuned_settings(config: Mapping[str, Any], name: str) -> dict[str, Any]:
    """A method's entry in ``tuned``. A key of the experiment's own, such as ``lr``, replaces it unless that is null."""
    entry = as_dict(config.get("tuned") or {}).get(name, {})
    return {key: value for key, value in entry.items() if config.get(key) is None}


def rates(config: Mapping[str, Any], like: str) -> dict[str, float]:
    """For a method that has none of its own: the experiment's, or those tuned for the method ``like``."""
    return {"lr": config["lr"], "dual_lr": config["dual_lr"]} | {
        key: value for key, value in tuned_settings(config, like).items() if key in ("lr", "dual_lr")
    }


def chosen_methods(config: Mapping[str, Any]) -> list[Method]:
    """Those that ``method`` names, and ``algorithm``. A setting comes from ``methods``, ``tuned`` or the catalogue."""
    known, own = catalogue(), as_dict(config["methods"])
    specs = {}
    for name in method_names(config["method"]):
        entry = dict(own.get(name) or {})
        source = entry.pop("algorithm", name)
        if source not in known and "_target_" not in entry:
            raise ValueError(f"unknown method {source!r}; choose from {', '.join(sorted({*own, *known}))}")
        specs[name] = entry if "_target_" in entry else known[source] | tuned_settings(config, name) | entry
    if config.get("algorithm"):
        extra = as_dict(config["algorithm"])
        if "_target_" not in extra:
            raise ValueError("algorithm needs a name, as in algorithm=extragradient, or a _target_")
        name = extra.pop("name", None) or extra["_target_"].rpartition(".")[2]
        extra |= {key: value for key, value in specs.pop(name, {}).items() if extra.get(key) is None}
        specs = {name: extra} | specs  # first, so that a mistake in it shows before the others have run
    if not specs:
        raise ValueError("method names nothing to run")
    return [Method(name, spec) for name, spec in specs.items()]
