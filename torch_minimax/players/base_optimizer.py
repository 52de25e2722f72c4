"""Driving a stock torch optimizer from inside a player."""

import inspect
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from .checkpoint import plain

Factory = Callable[..., Optimizer]


def build_base(name: str, factory: Factory, groups: list[dict[str, Any]], lr: float) -> Optimizer:
    """A base optimizer over the player's own group dicts, so one scheduler drives both."""
    if isinstance(factory, Optimizer) or not callable(factory):
        raise TypeError(f"{name} must be a factory such as partial(torch.optim.Adam, ...), got {type(factory)}")
    if getattr(factory, "keywords", {}).get("lr", lr) != lr:
        warnings.warn(f"the lr in {name} is ignored: the player's own, {lr:g}, applies", stacklevel=2)
    base = factory(groups, lr=lr) if "lr" in inspect.signature(factory).parameters else factory(groups)
    if not isinstance(base, Optimizer) or isinstance(base, torch.optim.LBFGS):
        raise TypeError(f"{name} must build a torch optimizer that steps without a closure, got {type(base)}")
    if [*map(id, base.param_groups)] != [*map(id, groups)]:
        raise ValueError(f"{name} must pass the parameter groups it is given to the optimizer unchanged")
    base.defaults = plain(base.defaults)
    for group in groups:
        group.update({key: plain(group[key]) for key in base.defaults})
    return base


def step_base(base: Optimizer, params: list[Tensor], grads: list[Tensor], scale: float) -> None:
    """One step of ``base`` with its step sizes times ``scale``. ``.grad`` is as before afterwards."""
    # The base would also step on any other `.grad`, such as an old one on a parameter that is now frozen.
    before = [(param, param.grad) for group in base.param_groups for param in group["params"]]
    step_sizes = [group["lr"] for group in base.param_groups] if scale != 1 else []
    try:
        if len(before) > len(params):
            base.zero_grad()
        for param, grad in zip(params, grads):
            # Fused kernels assume the parameter's strides.
            fits = grad.is_sparse or grad.stride() == param.stride()
            param.grad = grad if fits else torch.empty_like(param).copy_(grad)
        for group, lr in zip(base.param_groups, step_sizes):
            group["lr"] = lr * scale
        base.step()
    finally:
        for group, lr in zip(base.param_groups, step_sizes):
            group["lr"] = lr
        for param, old in before:
            param.grad = old
