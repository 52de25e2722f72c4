"""Noticing that a player's tensors were added, exchanged or resized between steps.

A stock optimizer reads its groups afresh in every step, so loops that grow or prune a model edit them directly.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import chain
from operator import itemgetter, methodcaller
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

if TYPE_CHECKING:
    from ..players.groups import Grouped

_params_of, _size = itemgetter("params"), methodcaller("size")


class Roster:
    """The tensors that a player's groups held when it last looked."""

    def __init__(self) -> None:
        self.ids: set[int] = set()
        #: Those that no step has finished with. Their first pass may initialise them.
        self.fresh: set[Tensor] = set()
        self._sizes: dict[Tensor, torch.Size] = {}
        self._seen: list[int | torch.Size] | None = None

    def __reduce__(self) -> Any:
        return Roster, ()

    def update(self, player: Grouped) -> None:
        """Drop the state of tensors that have gone or changed size. If none has, this costs one comparison."""
        params = list(chain.from_iterable(map(_params_of, player.param_groups)))
        if (seen := [*map(id, params), *map(_size, params)]) == self._seen:
            return
        sizes = dict(zip(params, map(_size, params)))
        resumed = self._seen is None and player.memory["steps"] > 0
        self.fresh = set() if resumed else {param for param in sizes if param in self.fresh or param not in self._sizes}
        player.bases.relink()
        for param, old in self._sizes.items():
            if sizes.get(param) != old:
                player.rollback.spare.pop(param, None)
                player.fingerprint = None
                if param in sizes:
                    _drop_state_of_size(old, param, [player.own_state, *(base.state for base in player.bases)])
                else:
                    player.own_state.pop(param, None)
        self.ids, self._sizes, self._seen = set(map(id, sizes)), sizes, seen


def _drop_state_of_size(size: torch.Size, param: Tensor, stores: Sequence[dict[Tensor, Any]]) -> None:
    """State that the user has resized along with the tensor stays."""
    for store in stores:
        if any(isinstance(value, Tensor) and value.shape == size for value in store.get(param, {}).values()):
            del store[param]
