"""Many copies of a tiny game as one pair.

A step on a few numbers costs only Python's overhead, so a batch of them is as quick as one. The sum of the copies'
objectives gives each copy its own gradient, and a method that moves each entry by itself then gives it its own path.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

import torch_minimax as tm

from ..runtime.building import target_of
from ..runtime.methods import Method

_ENTRYWISE = (
    *(tm.GDA, tm.OptimisticGDA, tm.AlternatingGDA, tm.SmoothedAGDA, tm.EGDA),
    *(tm.ExtraGradient, tm.ExtraAnchoredGradient, tm.FastExtraGradient),
    *(torch.optim.SGD, torch.optim.Adam, torch.optim.RMSprop),
)
#: Another setting, such as clipping by norm, may tie the entries together.
_HARMLESS = {"_target_", "_partial_", "lr", "dual_lr", "dual_first", "dual_steps", "p", "beta", "tau", "rho", "betas"}


def is_entrywise(spec: Mapping[str, Any]) -> bool:
    """Whether the method, with its base optimizer, is known to move each entry by that entry's gradients alone."""
    return target_of(spec) in _ENTRYWISE and all(
        is_entrywise(value) if key == "base" else key in _HARMLESS for key, value in spec.items() if value is not None
    )


def step_sizes(method: Method) -> tuple[float, float]:
    """The primal's and the dual's."""
    given = method.step_sizes()
    return given["lr"], given.get("dual_lr", given["lr"])


class Scalars:
    """One player's scalar in each copy. ``groups`` has a parameter group for each step size."""

    def __init__(self, start: Tensor, rates: Sequence[float]) -> None:
        self.groups: list[dict[str, Any]] = [
            {"params": [start.expand(rates.count(rate)).clone().requires_grad_()], "lr": rate}
            for rate in sorted(set(rates))
        ]
        self._places = torch.tensor(rates, dtype=torch.float64).argsort(stable=True).argsort()

    def values(self) -> Tensor:
        """In the order of the copies."""
        return torch.cat([group["params"][0] for group in self.groups])[self._places]
