"""The state-dict format of players and pairs.

Format 2 has torch.optim's ``state`` and ``param_groups``, with each group's ``player`` named and a parameter's
base-optimizer state under its ``"base"`` key. The header is ``format``, ``algorithm`` and one entry in ``players``
for each player. In a list of dual players, those after the first are named ``dual_2`` and so on.
A player's ``laid_out`` says which of its states are only placeholders.
Constraints and factories are code, so they are not stored.
"""

import copy
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from ..stock.group_options import NAMES_SGD_OPTIONS
from ..stock.state_view import StateView
from ..tensors.private import hooks, without_hooks
from ..tensors.scalars import assign
from .migration import to_format_2, without_inherited_bases
from .stock_checkpoint import from_stock

FORMAT = 2
#: In a group and in a player's memory, the numbers that may be held in tensors. They are stored as plain numbers.
RATES, COUNTERS = {"lr", "epsilon"}, {"steps", "averaged", "grad_evals", "skipped"}
#: A player keeps its own entry if a checkpoint was saved without it.
_OPTIONAL = {"table"}
_NOT_STORED = ("params", "constraint", "base", "player", "header", NAMES_SGD_OPTIONS)


def plain(value: Any) -> Any:
    """``value`` in built-in types, so that Hydra's containers and NumPy's scalars reach no checkpoint."""
    if value is None or isinstance(value, Tensor) or type(value) in (bool, int, float, str):
        return value
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, Sequence):
        items = [plain(item) for item in value]
        return items if isinstance(value, list) else tuple(items)
    return value.tolist() if hasattr(value, "tolist") else value


def _as_numbers(entries: dict[str, Any], keys: set[str]) -> dict[str, Any]:
    return entries | {key: entries[key].item() for key in keys if isinstance(entries.get(key), Tensor)}


def _storable(value: Any) -> bool:
    if isinstance(value, (dict, list, tuple)):
        return all(map(_storable, value.values() if isinstance(value, dict) else value))
    return value is None or isinstance(value, (Tensor, bool, int, float, str))


class Checkpointed(Optimizer):
    """Saving, loading and pickling for an optimizer made of players."""

    #: Recorded when it is built, because Lightning later presents an optimizer through a subclass of its own making.
    _class_name: str

    def _players(self) -> Sequence[Any]:
        raise NotImplementedError

    @property
    def name(self) -> str:
        """Names the method in checkpoints and messages."""
        return getattr(self, "_class_name", type(self).__name__)

    @property  # type: ignore[override]
    def state(self) -> StateView:
        """Each parameter's state, a base optimizer's included. Changing it works as in torch.optim."""
        return StateView(self._players())

    @state.setter
    def state(self, entries: Mapping[Tensor, Mapping[str, Any]]) -> None:
        view, entries = self.state, {param: dict(entry) for param, entry in entries.items()}
        view.clear()
        view.update(entries)

    def zero_grad(self, set_to_none: bool = True) -> None:
        for player in self._players():
            player.layers.follow(player)
            player.forget_gradient()
        super().zero_grad(set_to_none)

    def _names(self) -> dict[Any, str]:
        return {player: player.role + f"_{place}" * (place > 1) for place, player in enumerate(self._players())}

    def _require_between_steps(self, action: str) -> None:
        """A pair can be in the middle of a step."""

    def state_dict(self) -> dict[str, Any]:
        """Tensors and primitives only. As in torch.optim, the tensors are the live ones, not copies."""
        self._require_between_steps("save the state")
        for player in self._players():
            player.refresh()
        for pre_hook in hooks(self, "state_dict_pre"):
            pre_hook(self)
        owners = {id(group): player for player in self._players() for group in player.param_groups}
        states: dict[int, Any] = {}
        groups, names = [], self._names()
        for group in self.param_groups:
            player, first = owners[id(group)], len(states)
            states |= {first + i: _state_of(player, param) for i, param in enumerate(group["params"])}
            options = {key: plain(value) for key, value in group.items() if key not in _NOT_STORED}
            options = {key: value for key, value in _as_numbers(options, RATES).items() if _storable(value)}
            groups.append(options | {"player": names[player], "params": [*range(first, len(states))]})
        header = {
            "format": FORMAT,
            "algorithm": self.name,
            "players": [_entry(player) for player in self._players()],
            "entries": sum(map(len, states.values())),
        }
        # torch.distributed.checkpoint passes on only `state` and `param_groups`, and keeps a tuple in one piece.
        groups[0]["header"] = (header,)
        saved = header | {"state": states, "param_groups": groups}
        for post_hook in hooks(self, "state_dict_post"):
            saved = post_hook(self, saved) or saved
        return saved

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Copy the state in, ours or a stock optimizer's. If it does not fit, raise and change nothing."""
        self._require_between_steps("load a state")
        for player in self._players():
            player.refresh()
        saved = dict(state_dict)
        for pre_hook in hooks(self, "load_state_dict_pre"):
            saved = pre_hook(self, saved) or saved
        try:
            saved = self._fitted(saved)
            commits = [_stage(*named, entry, saved) for named, entry in zip(self._names().items(), saved["players"])]
        except KeyError as error:
            raise ValueError(f"the checkpoint is incomplete: it lacks {error}") from error
        for commit in commits:
            commit()
        for post_hook in hooks(self, "load_state_dict_post"):
            post_hook(self)

    def _fitted(self, saved: dict[str, Any]) -> dict[str, Any]:
        """The checkpoint in the present format, if it is one of this optimizer."""
        for group in saved.get("param_groups", ()):
            saved = group.get("header", [{}])[0] | saved
        if "format" not in saved:
            header: dict[str, Any] = {"format": FORMAT, "algorithm": self.name, "entries": 0}
            saved = header | from_stock(saved, self, {p: _describe(p) for p in self._players()}, self._names())
        if saved["format"] not in range(1, FORMAT + 1):
            raise ValueError(f"the checkpoint has format {saved['format']}; this release reads formats 1 to {FORMAT}")
        if saved["algorithm"] != self.name:
            raise ValueError(f"the checkpoint is from {saved['algorithm']}, but this optimizer is {self.name}")
        if saved["format"] == 1:
            saved = without_inherited_bases(to_format_2(saved), self._players())
        if len(saved["players"]) != len(self._players()):
            raise ValueError(f"the checkpoint has {len(saved['players'])} players, not {len(self._players())}")
        for player, entry in zip(self._players(), saved["players"]):
            for key, own in _describe(player).items():
                if entry[key] != own:
                    raise ValueError(
                        f"the checkpoint does not fit the {player.role}{player.place} player: "
                        f"it has {key} {entry[key]}, not {own}"
                    )
        if sum(map(len, saved["state"].values())) < saved["entries"]:
            raise ValueError("the checkpoint is incomplete: part of its state is missing, as for a frozen parameter")
        return saved

    def __getstate__(self) -> dict[str, Any]:
        return without_hooks(vars(self))  # Hooks are not pickled in torch.optim either.


def _describe(player: Any) -> dict[str, Any]:
    bases = [player.bases.of(group["params"]) for group in player.param_groups]
    return {"role": player.role, "shapes": player.shapes(), "bases": [base and type(base).__name__ for base in bases]}


def _entry(player: Any) -> dict[str, Any]:
    # Of one length throughout, since torch.distributed.checkpoint matches lists entry by entry.
    placeholders = list(player.placeholders) or [False for _ in (player, *player.bases)]
    memory = {key: value for key, value in player.memory.items() if key not in player.unsaved}
    return _describe(player) | {"memory": _as_numbers(memory, COUNTERS), "laid_out": placeholders}


def _state_of(player: Any, param: Tensor) -> dict[str, Any]:
    state, base = dict(player.own_state.get(param, {})), player.bases.of([param])
    if base is not None and base.state.get(param):
        state["base"] = plain(base.state[param])
    return state


def _copied(value: Any, device: torch.device | None) -> Any:
    if isinstance(value, Tensor):
        return value.detach().to(device or value.device, copy=True)
    return [_copied(item, device) for item in value] if isinstance(value, list) else copy.deepcopy(value)


def _stage(player: Any, name: str, entry: dict[str, Any], saved: dict[str, Any]) -> Callable[[], None]:
    """Do all the copying, and return the function that puts it in place."""
    groups = [group for group in saved["param_groups"] if group["player"] == name]
    if len(groups) != len(player.param_groups):
        raise ValueError(f"the checkpoint is incomplete: it lacks a group of the {player.role} player")
    own: dict[Tensor, dict[str, Any]] = defaultdict(dict)
    of_base: dict[Any, dict[str, Any]] = {base: {"state": {}, "param_groups": []} for base in player.bases}
    options = [{key: copy.deepcopy(group[key]) for key in group if key not in _NOT_STORED} for group in groups]
    for live, group, group_options in zip(player.param_groups, groups, options):
        # This option says how the present process steps, and tells the base where its counters belong.
        group_options |= {"capturable": live["capturable"]} if "capturable" in live else {}
        if (base := player.bases.of(live["params"])) is not None:
            of_base[base]["param_groups"].append(group_options | {"params": group["params"]})
        for param, index in zip(live["params"], group["params"]):
            for key, value in saved["state"].get(index, {}).items():
                if key == "base":
                    of_base[base]["state"][index] = {k: _like(item, param, None) for k, item in value.items()}
                else:
                    own[param][key] = _like(value, param, param.device)
    new_memory = {key: _copied(value, player.memory_device) for key, value in entry["memory"].items()}
    new_memory |= {key: player.memory[key] for key in (player.memory.keys() & _OPTIONAL) - new_memory.keys()}

    def commit() -> None:
        for base, state in of_base.items():
            # The base knows where its own counters belong. Loading replaces its groups, so link them again.
            linked = base.param_groups
            base.param_groups = [group for group in linked if group["params"]]
            base.load_state_dict(state)
            base.param_groups = linked
        for live, group_options in zip(player.param_groups, options):
            live.update({key: value for key, value in group_options.items() if key not in RATES})
            assign(live, **{key: group_options[key] for key in RATES & group_options.keys()})
        player.own_state, player.memory, player.fingerprint = own, new_memory, None
        if new_memory["steps"]:
            player.roster.fresh.clear()
        player.placeholders = list(entry["laid_out"]) if any(entry["laid_out"]) else ()

    return commit


def _like(value: Any, param: Tensor, device: torch.device | None) -> Any:
    """A copy that, if it mirrors ``param``, has its device and strides: fused kernels assume both."""
    if isinstance(value, Tensor) and value.ndim and value.shape == param.shape:
        dtype = torch.promote_types(value.dtype, param.dtype)
        return torch.empty_like(param, dtype=dtype, requires_grad=False).copy_(value.detach())
    return _copied(value, device)
