"""``optimizer.state`` as torch.optim has it, over the places where players and their bases keep it.

It is a view for users and frameworks, and holds nothing itself. A step never goes through it.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, MutableMapping, Sequence
from typing import TYPE_CHECKING, Any

from torch import Tensor

if TYPE_CHECKING:
    from ..players.groups import Grouped

_ABSENT = object()


class ParameterState(MutableMapping[str, Any]):
    """One parameter's state: the method's own entries and its base optimizer's, such as ``exp_avg``."""

    def __init__(self, own: dict[str, Any], of_base: dict[str, Any]) -> None:
        self._own, self._of_base = own, of_base

    def _holder(self, key: str) -> dict[str, Any]:
        return self._of_base if key in self._of_base and key not in self._own else self._own

    def __getitem__(self, key: str) -> Any:
        return self._holder(key)[key]

    def __setitem__(self, key: str, value: Any) -> None:
        self._holder(key)[key] = value

    def __delitem__(self, key: str) -> None:
        del self._holder(key)[key]

    def __iter__(self) -> Iterator[str]:
        return iter(self.copy())

    def __len__(self) -> int:
        return len(self.copy())

    def __repr__(self) -> str:
        return repr(self.copy())

    def __reduce__(self) -> Any:
        return dict, (self.copy(),)

    def copy(self) -> dict[str, Any]:
        return self._of_base | self._own

    def clear(self) -> None:
        for key in self.keys() - {"average"}:
            del self[key]


class StateView(MutableMapping[Tensor, Any]):
    """Each parameter's state. Removing it spares the running average, which a stock loop keeps elsewhere."""

    def __init__(self, players: Sequence[Grouped]) -> None:
        self._players = players

    def _stores(self) -> list[dict[Tensor, Any]]:
        return [store for player in self._players for store in (player.own_state, *(b.state for b in player.bases))]

    def _owner(self, param: Tensor) -> Grouped:
        for player in self._players:
            if param in player.own_state or player.bases.of([param]):
                return player
        for player in self._players:
            player.refresh()
            if id(param) in player.roster.ids:
                return player
        return self._players[0]

    def __getitem__(self, param: Tensor) -> ParameterState:
        player = self._owner(param)
        base = player.bases.of([param])
        return ParameterState(player.own_state[param], {} if base is None else base.state[param])

    def __setitem__(self, param: Tensor, entries: Mapping[str, Any]) -> None:
        entries, player = dict(entries), self._owner(param)
        self.pop(param, None)
        own, base = player.own_state[param], player.bases.of([param])
        for key, value in entries.items():
            (own if base is None or key in player.own_names else base.state[param])[key] = value

    def __delitem__(self, param: Tensor) -> None:
        if param not in self:
            raise KeyError(param)
        player = self._owner(param)
        own = player.own_state.get(param, {})
        player.own_names, player.fingerprint = player.own_names | own.keys(), None
        for store in self._stores():
            store.pop(param, None)
        if "average" in own:
            player.own_state[param]["average"] = own["average"]

    def __contains__(self, param: object) -> bool:
        return any(param in store for store in self._stores())

    def __iter__(self) -> Iterator[Tensor]:
        return iter(dict.fromkeys(param for store in self._stores() for param in store))

    def __len__(self) -> int:
        return sum(1 for _ in self)

    def __bool__(self) -> bool:
        # Adagrad has its state from the start, and torch.distributed.checkpoint must still ask for the method's.
        return bool(len(self)) and any(p.own_state or p.memory["steps"] or p.placeholders for p in self._players)

    def __repr__(self) -> str:
        return repr(self.copy())

    def __reduce__(self) -> Any:
        return dict, (self.copy(),)

    def copy(self) -> dict[Tensor, Any]:
        return dict(self)

    def get(self, param: Tensor, default: Any = None) -> Any:
        return self[param] if param in self else default  # noqa: SIM401

    def pop(self, param: Tensor, default: Any = _ABSENT) -> Any:
        found = self.get(param, default)
        if param in self or found is _ABSENT:
            del self[param]
        return found

    def clear(self) -> None:
        for param in self:
            del self[param]
