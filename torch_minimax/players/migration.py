"""Reading the state dicts of earlier formats."""

from __future__ import annotations

from typing import Any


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
