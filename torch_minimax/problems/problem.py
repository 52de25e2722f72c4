"""A game with a known solution."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..constants import Constants
from ..constraints import Constraint
from ..pair import Pair


@dataclass(frozen=True)
class Problem:
    """``min_x max_y f(x, y)`` from ``(x0, y0)``, in float64 on the CPU.

    ``solution`` was found without any method of this library. ``gap`` is the exact duality gap of a
    feasible point, where it has a closed form. ``constants`` hold if the game is convex-concave.
    """

    name: str
    f: Callable[[Tensor, Tensor], Tensor]
    x0: Tensor
    y0: Tensor
    solution: tuple[Tensor, Tensor]
    constants: Constants | None = None
    constraint: Constraint | None = None
    dual_constraint: Constraint | None = None
    gap: Callable[[Tensor, Tensor], float] | None = None

    def distance(self, x: Tensor, y: Tensor) -> float:
        """The Euclidean distance to the solution."""
        with torch.no_grad():
            sides = [(own.to(best.device) - best).norm() for own, best in zip((x, y), self.solution)]
            return torch.hypot(*sides).item()

    def relative_error(self, x: Tensor, y: Tensor) -> float:
        """The distance to the solution over that of the start."""
        return self.distance(x, y) / self.distance(self.x0, self.y0)

    def start(self, method: Callable[..., Pair], **options: Any) -> tuple[Pair, Callable[[], Tensor], Tensor, Tensor]:
        """A pair at the start under this game's constraints, its closure, and its tensors x and y."""
        x, y = self.x0.clone().requires_grad_(), self.y0.clone().requires_grad_()
        options = {"constraint": self.constraint, "dual_constraint": self.dual_constraint} | options
        return method([x], [y], **options), partial(self.f, x, y), x, y
