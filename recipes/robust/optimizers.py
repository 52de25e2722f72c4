"""The model's optimizer and its schedule in robust training."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from torch import nn

from ..schemas.classifiers import Learning
from ..training.loop import triangle
from ..training.muon import Muon


def groups_and_base(
    config: Learning, model: nn.Module, head: Sequence[nn.Parameter] = ()
) -> tuple[list[dict[str, Any]], Any]:
    """A player's parameter groups, and the base of those that name none. A new ``head`` has a rate of its own."""
    decay, own = config.weight_decay, list[dict[str, Any]]()
    base: Any = partial(torch.optim.Adam, decoupled_weight_decay=True, fused=True)
    if config.optimizer == "sgd":
        base = partial(torch.optim.SGD, momentum=0.9, weight_decay=decay)
    elif config.optimizer == "adam":
        base = partial(base, weight_decay=decay)
    else:
        hidden = [layer.weight for layer in model.modules() if isinstance(layer, (nn.Conv2d, nn.Linear))][1:-1]
        hidden = [each for each in dict.fromkeys(hidden) if isinstance(each, nn.Parameter) and each not in {*head}]
        own += [{"params": hidden, "lr": config.muon_lr, "base": partial(Muon, weight_decay=decay)}] * bool(hidden)
    own += [{"params": list(head), "lr": config.lr * config.head_lr_factor}] * bool(head)
    taken = {weight for group in own for weight in group["params"]}
    rest = [weight for weight in model.parameters() if weight not in taken]
    return [{"params": rest if own else model}, *own], base


def lr_share(config: Learning, progress: float) -> float:
    """The learning rate over ``lr``, with ``progress`` of training done."""
    if config.lr_drops is None:
        return triangle(progress, config.lr_peak)
    return 0.1 ** sum(progress >= drop for drop in config.lr_drops)
