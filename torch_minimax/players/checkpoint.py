"""The state-dict format of players and pairs.

Format 1 has torch.optim's ``state`` and ``param_groups``, numbered through the primal and then the dual,
plus ``format``, ``algorithm`` and one entry in ``players`` for each player. A parameter's base-optimizer
state sits under its ``"base"`` key. Constraints and factories are code, so they are not stored.
"""

from __future__ import annotations

import copy
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

FORMAT = 1
_NOT_STORED = ("params", "constraint")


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


def _storable(value: Any) -> bool:
    if isinstance(value, (dict, list, tuple)):
        return all(map(_storable, value.values() if isinstance(value, dict) else value))
    return value is None or isinstance(value, (Tensor, bool, int, float, str))


class Checkpointed(Optimizer):
    """Saving, loading and pickling for an optimizer made of one or two players."""

    _class_name: str

    def __new__(cls, *args: Any, **kwargs: Any) -> Any:
        # Recorded now, because Lightning later presents an optimizer through a subclass of its own making.
        optimizer = super().__new__(cls)
        optimizer._class_name = cls.__name__
        return optimizer

    def _players(self) -> Sequence[Any]:
        raise NotImplementedError

    @property
    def name(self) -> str:
        """Names the method in checkpoints and messages."""
        return self._class_name

    def state_dict(self) -> dict[str, Any]:
        """Tensors and primitives only. As in torch.optim, the tensors are the live ones, not copies."""
        for pre_hook in self._optimizer_state_dict_pre_hooks.values():
            pre_hook(self)
        saved: dict[str, Any] = {"format": FORMAT, "algorithm": self.name, "state": {}, "param_groups": []}
        saved["players"], index = [], 0
        for player in self._players():
            saved["players"].append(_describe(player) | {"memory": dict(player.memory)})
            for group in player.param_groups:
                options = {key: plain(value) for key, value in group.items() if key not in _NOT_STORED}
                options = {key: value for key, value in options.items() if _storable(value)}
                saved["param_groups"].append(options | {"params": [*range(index, index + len(group["params"]))]})
                for param in group["params"]:
                    state = dict(player.state.get(param, {}))
                    if player.base is not None and player.base.state.get(param):
                        state["base"] = plain(player.base.state[param])
                    if state:
                        saved["state"][index] = state
                    index += 1
        for post_hook in self._optimizer_state_dict_post_hooks.values():
            saved = post_hook(self, saved) or saved
        return saved

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Copy the state in. If it does not fit, raise and leave this optimizer as it was."""
        saved = dict(state_dict)
        for pre_hook in self._optimizer_load_state_dict_pre_hooks.values():
            saved = pre_hook(self, saved) or saved
        try:
            self._require_fit(saved)
            groups = iter(saved["param_groups"])
            commits = [
                _stage(player, entry["memory"], [next(groups) for _ in player.param_groups], saved["state"])
                for player, entry in zip(self._players(), saved["players"])
            ]
        except (KeyError, StopIteration) as error:
            raise ValueError(f"the checkpoint is incomplete: it lacks {str(error) or 'a group'}") from error
        for commit in commits:
            commit()
        for post_hook in self._optimizer_load_state_dict_post_hooks.values():
            post_hook(self)

    def _require_fit(self, saved: dict[str, Any]) -> None:
        if "format" not in saved:
            raise ValueError(f"the checkpoint has no format version, so it is not from {self.name}")
        if saved["format"] != FORMAT:
            raise ValueError(f"the checkpoint has format {saved['format']}; this release reads format {FORMAT}")
        if saved["algorithm"] != self.name:
            raise ValueError(f"the checkpoint is from {saved['algorithm']}, but this optimizer is {self.name}")
        for player, entry in zip(self._players(), saved["players"]):
            for key, own in _describe(player).items():
                if entry[key] != own:
                    raise ValueError(
                        f"the checkpoint does not fit the {player.role} player: it has {key} {entry[key]}, not {own}"
                    )

    def __getstate__(self) -> dict[str, Any]:
        # As in torch.optim, hooks and a scheduler's wrapper around `step` stay behind.
        return {key: value for key, value in vars(self).items() if key != "step" and "_optimizer_" not in key}


def _describe(player: Any) -> dict[str, Any]:
    base = None if player.base is None else type(player.base).__name__
    return {"role": player.role, "base": base, "shapes": player.shapes()}


def _copied(value: Any, device: torch.device | None) -> Any:
    if isinstance(value, Tensor):
        return value.detach().to(device or value.device, copy=True)
    return copy.deepcopy(value)


def _stage(player: Any, memory: dict[str, Any], groups: list[Any], states: dict[int, Any]) -> Callable[[], None]:
    """Do all the copying, and return the function that puts it in place."""
    params = [param for group in player.param_groups for param in group["params"]]
    indices = [index for group in groups for index in group["params"]]
    own: dict[Tensor, dict[str, Any]] = defaultdict(dict)
    of_base = {}
    for param, index in zip(params, indices):
        for key, value in states.get(index, {}).items():
            if key == "base":
                of_base[index] = {name: _laid_out(item, param, None) for name, item in value.items()}
            else:
                own[param][key] = _laid_out(value, param, param.device)
    new_memory = {key: _copied(value, player.memory_device) for key, value in memory.items()}
    options = [{key: copy.deepcopy(group[key]) for key in group if key not in _NOT_STORED} for group in groups]

    def commit() -> None:
        if player.base is not None:
            # The base knows where its own counters belong. Loading replaces its groups, so link them again.
            player.base.load_state_dict({"state": of_base, "param_groups": groups})
            player.base.param_groups = list(player.param_groups)
        for group, saved_options in zip(player.param_groups, options):
            group.update(saved_options)
        player.state, player.memory = own, new_memory

    return commit


def _laid_out(value: Any, param: Tensor, device: torch.device | None) -> Any:
    """A copy that, if it mirrors ``param``, has its device and strides: fused kernels assume both."""
    if isinstance(value, Tensor) and value.ndim and value.shape == param.shape:
        dtype = torch.promote_types(value.dtype, param.dtype)
        return torch.empty_like(param, dtype=dtype, requires_grad=False).copy_(value.detach())
    return _copied(value, device)
