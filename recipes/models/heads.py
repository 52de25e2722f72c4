"""A classifier's head: the last layer, which has one output for each class."""

from collections.abc import Sequence
from contextlib import ExitStack
from typing import Any

import torch
from torch import nn

from .classifiers import answers_to_blanks


def find_head(network: nn.Module, shape: Sequence[int]) -> tuple[str | None, int]:
    """Its name and the number of outputs. There is no name unless it is a plain linear layer or convolution."""
    names = {each: name for name, each in network.named_modules() if [*each.parameters(recurse=False)]}
    finished: list[nn.Module] = []
    with ExitStack() as hooks, torch.no_grad():
        for layer in names:
            if not isinstance(layer, torch.jit.ScriptModule):  # TorchScript takes no hooks.
                hooks.enter_context(layer.register_forward_hook(lambda layer, *_: finished.append(layer)))
        outputs = answers_to_blanks(network, shape)[0].numel()
    last: Any = finished[-1] if finished else None
    return names[last] if type(last) in (nn.Linear, nn.Conv2d) and len(last.weight) == outputs else None, outputs


def replace_head(network: nn.Module, name: str, num_classes: int) -> nn.Module:
    """``network``, whose layer ``name`` is now an untrained one with ``num_classes`` outputs."""
    old: Any = network.get_submodule(name)
    new: nn.Module
    if isinstance(old, nn.Linear):
        new = nn.Linear(old.in_features, num_classes, old.bias is not None)
    else:
        geometry = {key: getattr(old, key) for key in ("kernel_size", "stride", "padding", "dilation", "padding_mode")}
        new = nn.Conv2d(old.in_channels, num_classes, bias=old.bias is not None, **geometry)
    if not name:
        return new
    network.set_submodule(name, new)
    return network
