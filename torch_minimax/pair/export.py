"""Taking a pair's running average from a saved state, with no pair to load it into.

A state dict numbers its tensors, so this relies on the names that ``MinimaxModule`` stores beside it.
"""

from typing import Any

import torch
from torch import nn

from ..players.module_buffers import ModuleBuffers
from .core import TwoPlayers


def state_names(pair: TwoPlayers, module: nn.Module) -> dict[str, list[Any]]:
    """What ``module`` calls the parameters and the statistics in the pair's state dict; None for others'."""
    names = {tensor: name for name, tensor in (*module.named_parameters(), *module.named_buffers())}
    return {
        "parameters": [names.get(param) for group in pair.param_groups for param in group["params"]],
        "statistics": [[names.get(each) for each in player.module_buffers.statistics()] for player in pair.members],
    }


@torch.no_grad()
def load_average(module: nn.Module, weights: Any, saved: dict[str, Any], names: dict[str, list[Any]]) -> None:
    """Load ``weights``, a state dict of ``module``, and then what ``averaged()`` would have put in it."""
    averages = {names["parameters"][i]: state["average"] for i, state in saved["state"].items() if "average" in state}
    if not averages:
        raise ValueError("the checkpoint holds no average: give the pair average='uniform' or an EMA decay")
    module.load_state_dict(weights)
    tensors = dict((*module.named_parameters(), *module.named_buffers()))
    averaged = {tensors[name] for name in averages if name is not None}
    for entry, statistics in zip(saved["players"], names["statistics"]):
        averages |= zip(statistics, entry["memory"].get("statistics", ()))
    for name, average in averages.items():
        if name is not None:
            tensors[name].copy_(average)
    buffers = ModuleBuffers()
    buffers.add(part for part in module.modules() if not averaged.isdisjoint(part.parameters()))
    buffers.refit_spectral_norms()
