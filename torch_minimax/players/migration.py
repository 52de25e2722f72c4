"""Reading what earlier releases stored: state dicts of earlier formats, once they are known to be this method's."""

from collections.abc import Sequence
from typing import Any

from ..errors import StateWarning, warn
from .advice import inherits


def to_format_2(saved: dict[str, Any]) -> dict[str, Any]:
    """Format 1 has one base for each player, and lists the primal's groups and then the dual's without naming them."""
    roles = [entry["role"] for entry in saved["players"] for _ in entry["shapes"]]
    groups = [group | {"player": role} for group, role in zip(saved["param_groups"], roles)]
    players = []
    for entry in saved["players"]:
        own = [group for group in groups if group["player"] == entry["role"]]
        bases = [entry["base"] if group["params"] else None for group in own]
        players.append(entry | {"laid_out": [], "bases": bases + [entry["base"]] * (len(entry["shapes"]) - len(own))})
    return saved | {"format": 2, "players": players, "param_groups": groups, "entries": 0}


def without_inherited_bases(saved: dict[str, Any], players: Sequence[Any]) -> dict[str, Any]:
    """In format 1 a simplex dual inherited the primal's base. It goes on with plain steps."""
    state = dict(saved["state"])
    for player, entry in zip(players, saved["players"]):
        groups = [group for group in saved["param_groups"] if group["player"] == player.role]
        for position, (live, group) in enumerate(zip(player.param_groups, groups)):
            if player.bases.inherited and not inherits(live) and (base := entry["bases"][position]):
                entry["bases"][position] = None
                for index in state.keys() & group["params"]:
                    state[index] = {key: value for key, value in state[index].items() if key != "base"}
                warn(
                    f"the checkpoint's simplex dual used {base}, which changes the solution; it now takes plain steps, "
                    "so check dual_lr. To go on as before, pass dual_base yourself",
                    StateWarning,
                )
    return saved | {"state": state}
