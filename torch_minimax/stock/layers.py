"""Following the modules that a player was given, when their layers are replaced.

A stock loop would build a new optimizer then. Only a player that was given modules can notice, between steps.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import chain
from typing import TYPE_CHECKING, Any

from torch import Tensor, nn

from ..errors import GradientWarning, warn
from ..tensors.private import is_flattened, members
from ..tensors.ranks import is_sharded

if TYPE_CHECKING:
    from ..players.groups import Grouped


class Members:
    """Tells at little cost whether some modules' own parameters, buffers or children are still the same objects."""

    def __init__(self, modules: Iterable[nn.Module] | None = None, *kinds: str) -> None:
        self._views = [members(module, kind).values() for module in modules or () for kind in kinds]
        self._alive = list(chain.from_iterable(self._views))  # Holding them keeps their ids from being reused.
        self._ids = None if modules is None else list(map(id, self._alive))

    def __reduce__(self) -> Any:
        return Members, ()

    def changed(self) -> bool:
        return list(map(id, chain.from_iterable(self._views))) != self._ids


@dataclass
class _Given:
    group: dict[str, Any]
    module: nn.Module
    named: dict[str, nn.Parameter]
    parts: list[nn.Module]


class Layers:
    """A parameter that takes another's name in a module takes its place in the player, with a fresh state."""

    def __init__(self) -> None:
        self._given: list[_Given] = []
        self._members = Members()

    def add(self, group: dict[str, Any], module: nn.Module) -> None:
        self._given.append(_Given(group, module, dict(module.named_parameters()), list(module.modules())))
        self._members = Members()

    def follow(self, player: Grouped) -> None:
        """Bring the player's groups and buffers in line with its modules, if those have changed."""
        if not (self._given and self._members.changed()):
            return
        before = [part for given in self._given for part in given.parts]
        in_use = {param for given in self._given for param in given.module.parameters()}
        for given in self._given:
            # FSDP exchanges a module's parameters for gathered copies and back.
            if not any(is_sharded(param) or is_flattened(param) for param in given.named.values()):
                _adopt_replacements(player, given, in_use)
            given.parts = list(given.module.modules())
        parts = [part for given in self._given for part in given.parts]
        if parts != before:
            player.module_buffers.exchange(before, parts)
        self._members = Members(parts, "parameters", "modules")


def _adopt_replacements(player: Grouped, given: _Given, in_use: set[nn.Parameter]) -> None:
    named, params, strangers = dict(given.module.named_parameters()), given.group["params"], []
    claimed: set[Tensor] = getattr(player.vet_group, "claimed", set())
    known = {*claimed, *given.named.values(), *(param for group in player.param_groups for param in group["params"])}
    places = {param: place for place, param in enumerate(params) if param not in in_use}
    for name, new in named.items():
        if new in known:
            continue
        if (old := given.named.get(name)) is not None and old in places:
            player.admit(new, given.group)
            params[places[old]] = new
            claimed.discard(old)
            for base in player.bases:
                base.state.pop(old, None)
        elif new.requires_grad:
            strangers.append(name)
    given.named = named
    if strangers:
        warn(
            f"the {player.role} player's module has gained parameters that the player does not hold, so it does not "
            f"train them: {', '.join(strangers[:5])}. If it should, give them to add_param_group",
            GradientWarning,
        )
