"""Which groups take a base that was meant for the opponent, and warnings about bases that change the answer.

This runs when a group is added, and judges a group by its constraint and its shapes alone.
"""

from typing import Any, NamedTuple

import torch
from torch.optim import Optimizer

from ..constraints import Box, Penalty, Simplex
from ..errors import ConvergenceWarning, warn


class Inherited(NamedTuple):
    """The primal's base, handed to a dual that names none."""

    factory: Any


def inherits(group: dict[str, Any]) -> bool:
    """Weights on a simplex do not: Adam would even out their gradients, whose differences are the whole signal."""
    return not isinstance(group["constraint"], Simplex)


def holds_multipliers(group: dict[str, Any]) -> bool:
    """Whether its set is that of Lagrange multipliers or of group weights."""
    constraint = group["constraint"]
    non_negative = isinstance(constraint, Box) and isinstance(constraint.low, float) and constraint.low == 0
    return non_negative or isinstance(constraint, Simplex)


def advise(name: str, base: Optimizer, group: dict[str, Any], inherited: bool) -> None:
    constraint = group["constraint"]
    # Those of equality constraints are vectors where a network has matrices.
    multipliers = holds_multipliers(group) or all(param.size()[1:].numel() == 1 for param in group["params"])
    decay = group.get("weight_decay")
    if inherited and multipliers and decay and decay == base.defaults.get("weight_decay"):
        warn(
            f"the dual inherits weight decay of {decay:g} from base. If it holds multipliers, that leaves their "
            "constraints violated: pass dual_base=None. To keep the decay, pass dual_base yourself",
            ConvergenceWarning,
        )
    if constraint is None or isinstance(base, (torch.optim.SGD, torch.optim.ASGD)):
        return
    # Scaling each entry by itself keeps the fixed points on a box, and on nothing else.
    if isinstance(constraint, Penalty) or not constraint.elementwise or "ns_steps" in base.defaults:
        warn(
            f"{type(base).__name__} rescales the gradient, so with {constraint!r} it settles at another point than "
            f"the game's solution. Pass {name}=None or torch.optim.SGD; bounds given as tm.Box are safe under Adam",
            ConvergenceWarning,
        )
