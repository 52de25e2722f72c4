"""The options that a group written for a stock optimizer brings along, such as ``momentum``.

A base reads its own. For a group with no base, plain steps take SGD's, and any other option is warned of.
"""

from __future__ import annotations

import inspect
from collections.abc import Collection
from functools import cache
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from ..errors import NoEffectWarning, warn
from ..tensors.vector import Vector

if TYPE_CHECKING:
    from ..players.groups import Grouped

#: Plain steps are SGD's, so they take these.
SGD_OPTIONS = frozenset({"weight_decay", "momentum", "dampening", "nesterov"})
#: The key of a group that named one of them itself. Others may get them from a base's defaults or a scheduler.
NAMES_SGD_OPTIONS = "names_sgd_options"
_OF_A_PAIR = {"average", "max_grad_norm", "max_grad_value", "check_finite", "p", "beta", "tau"}
_HARMLESS = {"params", "lr", "foreach", "fused", "capturable", "differentiable", "maximize"}


@cache
def stock_options() -> frozenset[str]:
    """Every option of torch's optimizers that has a bearing on the result."""
    classes = [each for each in vars(torch.optim).values() if isinstance(each, type) and issubclass(each, Optimizer)]
    return frozenset(name for each in classes for name in inspect.signature(each).parameters) - _HARMLESS


def warn_of_unread(given: dict[str, Any], base: Optimizer | None, own: Collection[str]) -> None:
    """``given`` is the group as the user wrote it. Keys that are nobody's option, such as a name, are fine."""
    if base is not None and not type(base).__module__.startswith("torch."):
        return  # Another library's optimizer may read any key.
    read = {*own, *(SGD_OPTIONS if base is None else base.defaults)}
    options = [key for key in given if key in stock_options() or key in _OF_A_PAIR or str(key).startswith("dual_")]
    if unread := [key for key in options if key not in read and (isinstance(given[key], Tensor) or given[key])]:
        taker = "plain steps" if base is None else f"steps of {type(base).__name__}"
        warn(
            f"a group's {', '.join(unread)} is ignored, since the group takes {taker}. "
            "Give it a base that has this option, or pass a pair's own option to the pair",
            NoEffectWarning,
        )


def sgd_direction(player: Grouped, group: dict[str, Any], params: Vector, grads: Vector) -> Vector:
    """``grads`` with the decay and the momentum of ``torch.optim.SGD``, whose ``momentum_buffer`` this keeps too."""
    descent = Vector([grad.to_dense() for grad in grads]).times(-player.sign)
    if decay := group.get("weight_decay"):
        descent.add_(params, decay)
    if momentum := group.get("momentum"):
        for param, grad in zip(params, descent):
            state = player.own_state[param]
            if (earlier := state.get("momentum_buffer")) is None:
                state["momentum_buffer"] = grad.clone()
            else:
                state["momentum_buffer"] = earlier.mul(momentum).add_(grad, alpha=1 - group.get("dampening", 0))
        buffers = player.buffer("momentum_buffer", params)
        descent = descent.add_(buffers, momentum) if group.get("nesterov") else buffers
    return descent.times(-player.sign)
