"""The model's optimizer and its schedule in robust training."""

from functools import partial
from typing import Any

import torch
from torch import nn

from ..schemas.classifiers import Learning
from ..training.loop import triangle
from ..training.muon import Muon


def groups_and_base(config: Learning, model: nn.Module) -> tuple[list[dict[str, Any]], Any]:
    """A player's parameter groups, and the base of those that name none."""
    decay = config.weight_decay
    adam = partial(torch.optim.Adam, decoupled_weight_decay=True, fused=True)
    if config.optimizer == "sgd":
        return [{"params": model}], partial(torch.optim.SGD, momentum=0.9, weight_decay=decay)
    if config.optimizer == "adam":
        return [{"params": model}], partial(adam, weight_decay=decay)
    hidden = [layer.weight for layer in model.modules() if isinstance(layer, (nn.Conv2d, nn.Linear))][1:-1]
    hidden = list(dict.fromkeys(weight for weight in hidden if isinstance(weight, nn.Parameter)))
    own = {"params": hidden, "lr": config.muon_lr, "base": partial(Muon, weight_decay=decay)}
    taken = set(hidden)
    return [{"params": [weight for weight in model.parameters() if weight not in taken]}, *[own] * bool(hidden)], adam


def lr_share(config: Learning, progress: float) -> float:
    """The learning rate over ``lr``, with ``progress`` of training done."""
    if config.lr_drops is None:
        return triangle(progress, config.lr_peak)
    return 0.1 ** sum(progress >= drop for drop in config.lr_drops)
