"""The model's optimizer and its schedule in robust training."""

from functools import partial
from typing import Any

import torch
from torch import nn

from torch_minimax.errors import choice, number, positive

from ..training.loop import triangle
from ..training.muon import Muon


def groups_and_base(config: Any, model: nn.Module) -> tuple[list[dict[str, Any]], Any]:
    """A player's parameter groups, and the base of those that name none."""
    decay = number("weight_decay", config.weight_decay)
    adam = partial(torch.optim.Adam, decoupled_weight_decay=True, fused=True)
    if choice("optimizer", config.optimizer, ("adam", "sgd", "muon")) == "sgd":
        return [{"params": model}], partial(torch.optim.SGD, momentum=0.9, weight_decay=decay)
    if config.optimizer == "adam":
        return [{"params": model}], partial(adam, weight_decay=decay)
    hidden = [layer.weight for layer in model.modules() if isinstance(layer, (nn.Conv2d, nn.Linear))][1:-1]
    hidden = list(dict.fromkeys(weight for weight in hidden if isinstance(weight, nn.Parameter)))
    own = {"params": hidden, "lr": number("muon_lr", config.muon_lr), "base": partial(Muon, weight_decay=decay)}
    taken = set(hidden)
    return [{"params": [weight for weight in model.parameters() if weight not in taken]}, *[own] * bool(hidden)], adam


def lr_share(config: Any, progress: float) -> float:
    """The learning rate over ``lr``, with ``progress`` of training done."""
    if config.lr_drops is None:
        return triangle(progress, config.lr_peak)
    return 0.1 ** sum(progress >= positive("lr_drops", drop, 1) for drop in config.lr_drops)
