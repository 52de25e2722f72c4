"""Reading the state dict of the stock optimizer that a player has replaced.

Such a dict names no class, so it is matched by its groups, its options and the shapes of its state.
"""

from typing import Any

from torch import Tensor

from ..stock.group_options import NAMES_SGD_OPTIONS, SGD_OPTIONS, stock_options


def from_stock(saved: dict[str, Any], optimizer: Any, entries: dict[Any, Any], names: dict[Any, str]) -> dict[str, Any]:
    """``saved`` in our format. ``entries`` describes each player. A dual's moments need no change of sign."""
    _require_same_groups(saved, optimizer)
    owners = {id(group): player for player in entries for group in player.param_groups}
    states: dict[Any, Any] = {}
    groups, steps = [], dict.fromkeys(entries, 0)
    for live, group in zip(optimizer.param_groups, saved["param_groups"]):
        player = owners[id(live)]
        base = player.bases.of(live["params"])
        _require_same_rule(player, live, group, base)
        for param, index in zip(live["params"], group["params"]):
            if state := {key: value for key, value in saved["state"].get(index, {}).items() if value is not None}:
                _require_same_shape(player, param, state)
                states[index] = state if base is None else {"base": state}
                steps[player] = max(steps[player], int(state.get("step", 1)))
        kept = {key: value for key, value in group.items() if key != "maximize"}
        groups.append({key: value for key, value in live.items() if key != "params"} | kept | {"player": names[player]})
    players = [entry | {"memory": _memory(player, steps[player]), "laid_out": []} for player, entry in entries.items()]
    return {"state": states, "param_groups": groups, "players": players}


def _memory(player: Any, steps: int) -> dict[str, Any]:
    """Fresh counters. A stock optimizer knows nothing of a self-contained player's variables, so those stay."""
    counters = {key: 0 for key in ("averaged", "grad_evals") if key in player.memory} | {"steps": steps}
    return (player.memory if player.self_contained else {}) | counters


def _require_same_groups(saved: dict[str, Any], optimizer: Any) -> None:
    sizes = [len(group["params"]) for group in optimizer.param_groups]
    if "state" not in saved or (found := [len(group["params"]) for group in saved["param_groups"]]) != sizes:
        raise ValueError(
            f"the checkpoint has no format version, so it is not from {optimizer.name}, nor from a stock optimizer "
            f"with groups of {sizes} tensors{f' (it has {found})' if 'state' in saved else ''}. "
            "Those of two optimizers go into game.primal and game.dual"
        )


def _require_same_rule(player: Any, live: dict[str, Any], group: dict[str, Any], base: Any) -> None:
    if "base" in getattr(player.vet_group, "refused", ()):
        raise ValueError(f"the checkpoint has no format version, and {player.vet_group.method} takes no stock one")
    if group.get("maximize") and player.sign < 0:
        raise ValueError("the checkpoint is from an optimizer that maximises, so it is not the primal player's")
    options = stock_options() & group.keys()
    if base is not None:
        foreign = options - base.defaults.keys()
    elif NAMES_SGD_OPTIONS in live:
        foreign = options - SGD_OPTIONS
    else:
        foreign = {key for key in options if key not in SGD_OPTIONS or group[key]}
    if foreign:
        raise ValueError(
            f"the checkpoint is from a stock optimizer with {', '.join(sorted(foreign))}, but the {player.role} player "
            f"takes {'plain steps' if base is None else f'those of {type(base).__name__}'}: pass that one as its base"
        )


def _require_same_shape(player: Any, param: Tensor, state: dict[str, Any]) -> None:
    """Factored moments, as Adafactor's, have ones in their shape."""
    for key, value in state.items():
        shape = value.shape if isinstance(value, Tensor) and value.ndim == param.ndim else ()
        if any(size not in (1, wanted) for size, wanted in zip(shape, param.shape)):
            raise ValueError(
                f"the checkpoint does not fit the {player.role} player: "
                f"its {key} has shape {tuple(shape)} for a tensor of {tuple(param.shape)}"
            )
