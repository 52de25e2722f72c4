"""Building the network that a config names, and calling any classifier."""

import copy
import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import nn

import torch_minimax as tm

from ..runtime.building import build


def logits(model: nn.Module, images: torch.Tensor) -> torch.Tensor:
    """The model's answer, without any auxiliary outputs."""
    return tm.robust.logits_of(model(images))


def device_of(model: nn.Module) -> torch.device:
    return next(itertools.chain(model.parameters(), model.buffers()), torch.empty(0)).device


def in_float32(model: nn.Module) -> nn.Module:
    """The model, or a float32 copy. In half precision, attacks lose gradients and part of their radius."""
    return model if all(p.dtype == torch.float32 for p in model.parameters()) else copy.deepcopy(model).float()


def build_network(spec: Mapping[str, Any], shape: Sequence[int], num_classes: int) -> Any:
    """Call ``spec``'s target, with ``in_channels``, ``image_size`` and ``num_classes`` if it names them."""
    return build(spec, in_channels=shape[0], image_size=tuple(shape[1:]), num_classes=num_classes)


def build_classifier(spec: Mapping[str, Any], shape: Sequence[int], num_classes: int) -> nn.Module:
    """The classifier that ``spec`` names, checked against the data's shape and classes, and ready to train.

    Parts that were put in eval mode stay there. Libraries return a whole model so, and then only frozen parts stay.
    """
    model = require_module(build_network(spec, shape, num_classes), spec)
    parts = [model] if model.training else filter(is_frozen, model.modules())
    in_eval_mode = [each for part in parts for each in part.modules() if not each.training]
    require_fit(model, shape, num_classes).train()
    for each in in_eval_mode:
        each.training = False
    return model


def is_frozen(module: nn.Module) -> bool:
    """Whether it has parameters, and none of them is trained."""
    return {each.requires_grad for each in module.parameters()} == {False}


def require_module(model: Any, spec: Mapping[str, Any]) -> nn.Module:
    if not isinstance(model, nn.Module):
        raise ValueError(f"model._target_={spec['_target_']} must build a torch.nn.Module, got {type(model).__name__}")
    return model


def answers_to_blanks(model: nn.Module, shape: Sequence[int]) -> torch.Tensor:
    """For two black images, in eval mode."""
    try:
        return logits(model.eval(), torch.zeros(2, *shape, requires_grad=torch.is_grad_enabled()).clone())
    except (RuntimeError, AssertionError) as error:
        raise ValueError(f"the model does not accept images of shape {tuple(shape)}: {error}") from error


def require_fit(model: nn.Module, shape: Sequence[int], num_classes: int) -> nn.Module:
    """``model`` in eval mode, if it classifies such images."""
    with torch.no_grad():
        found = tuple(answers_to_blanks(model, shape).shape)
    if len(found) != 2 or found[1] < num_classes:
        raise ValueError(f"the model returns shape {found} for 2 images, but the data has {num_classes} classes")
    return model
