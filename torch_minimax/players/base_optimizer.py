"""Driving stock torch optimizers, the *bases*, from inside a player.

A base is built over the player's own group dicts, and is lent a gradient in ``.grad`` for the length of its step.
"""

import inspect
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from ..errors import NoEffectWarning, warn
from .advice import Inherited, advise, inherits
from .checkpoint import plain

Factory = Callable[..., Optimizer]


class Bases(list[Optimizer]):
    """A player's base optimizers: one for the groups that name none, and one for each group that names its own."""

    def __init__(self, name: str, factory: Factory | Inherited | None, lr: float, maximize: bool) -> None:
        self.name, self.lr, self.maximize = name, lr, maximize
        self.default: Optimizer | None = None
        self.inherited = isinstance(factory, Inherited)
        self._factory = factory.factory if isinstance(factory, Inherited) else factory
        self._by_param: dict[Tensor, Optimizer] = {}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.extend(state.pop("_all", ()))  # Earlier releases pickled the list as an attribute.
        vars(self).update(state)

    def of(self, params: list[Tensor]) -> Optimizer | None:
        """The base of the group that ``params`` come from; None for plain steps."""
        return self._by_param.get(params[0]) if params else None

    def shares(self, group: dict[str, Any]) -> bool:
        """Whether the group goes with the player's base."""
        return "base" not in group and (not self.inherited or inherits(group))

    def relink(self) -> None:
        """Find each tensor's base again, after the groups' lists of tensors have changed."""
        self._by_param = {p: base for base in self for group in base.param_groups for p in group["params"]}

    def attach(self, groups: list[dict[str, Any]]) -> None:
        """Give each new group its base, building that if it is the first to need it."""
        if shared := [group for group in groups if self.shares(group)]:
            if self.default is not None:
                for group in shared:
                    self.default.add_param_group(group)
                self._link(self.default, shared)
            elif self._factory is not None:
                # The factory is let go of, since a lambda would keep the player from being pickled.
                self.adopt(build_base(self.name, self._factory, shared, self.lr), shared)
                self._factory = None
        for group in groups:
            if group.get("base") is not None:
                self.append(build_base("a group's base", group["base"], [group], group["lr"]))
                self._link(self[-1], [group])

    def adopt(self, default: Optimizer | None, groups: list[dict[str, Any]]) -> None:
        """Make ``default`` the player's base, and that of ``groups``."""
        if default is not None:
            self.default = default
            self.append(default)
            self._link(default, groups)

    def _link(self, base: Optimizer, groups: list[dict[str, Any]]) -> None:
        for group in groups:
            if group.get("maximize") and not self.maximize:
                raise ValueError("base must not set maximize=True: the primal player minimises")
            if "maximize" in base.defaults:
                group["maximize"] = self.maximize
            advise(self.name, base, group, self.inherited and base is self.default)
            self._by_param.update(dict.fromkeys(group["params"], base))


def build_base(name: str, factory: Factory, groups: list[dict[str, Any]], lr: float) -> Optimizer:
    """A base optimizer over the player's own group dicts, so one scheduler drives both."""
    if isinstance(factory, Optimizer) or not callable(factory):
        raise TypeError(f"{name} must be a factory such as partial(torch.optim.Adam, ...), got {type(factory)}")
    if getattr(factory, "keywords", {}).get("lr", lr) != lr:
        warn(f"the lr in {name} is ignored: the player's own, {lr:g}, applies", NoEffectWarning)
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
            param.grad = _as_the_base_needs(base, param, grad)
        for group, lr in zip(base.param_groups, step_sizes):
            group["lr"] = lr * scale
        base.step()
        torch.autograd.graph.increment_version(params)  # Fused kernels leave this out.
    finally:
        for group, lr in zip(base.param_groups, step_sizes):
            group["lr"] = lr
        for param, old in before:
            param.grad = old


def _as_the_base_needs(base: Optimizer, param: Tensor, grad: Tensor) -> Tensor:
    """Sparse or dense, as the base takes it. Fused kernels also assume the parameter's strides."""
    if isinstance(base, torch.optim.SparseAdam):
        return grad if grad.is_sparse else grad.to_sparse(1)
    if grad.is_sparse and _takes_sparse(base):
        return grad
    grad = grad.to_dense() if grad.is_sparse else grad
    return grad if grad.stride() == param.stride() else torch.empty_like(param).copy_(grad)


def _takes_sparse(base: Optimizer) -> bool:
    options = [group.get(key) for group in base.param_groups for key in ("weight_decay", "fused", "momentum")]
    return isinstance(base, (torch.optim.SGD, torch.optim.Adagrad)) and not any(options)
