"""The player that is pulled towards a slow average of itself. That anchor moves only when a step has succeeded."""

from typing import Any

from ..errors import number
from ..tensors.vector import Vector
from .player import Params, Part, Player


class SmoothedPlayer(Player):
    """Adds a pull ``p·(x − anchor)`` to the gradient; the anchor then moves ``beta`` of the way to x.

    Groups may have their own ``p`` and ``beta``. The other arguments are those of :class:`~torch_minimax.Player`.
    """

    group_options, keeps_iterate = ("p", "beta"), True

    def __init__(self, params: Params, lr: float, p: float, beta: float, **options: Any) -> None:
        super().__init__(params, lr, **options)
        self.defaults |= {"p": number("p", p), "beta": number("beta", beta, high=1, above=True)}
        for group in self.param_groups:
            group["p"] = number("p", group.get("p", p))
            group["beta"] = number("beta", group.get("beta", beta), high=1, above=True)
        self._moved: list[tuple[float, Vector, Vector]] = []

    def begin(self) -> None:
        super().begin()
        self._moved = []

    def move(self, parts: list[Part], scale: float) -> None:
        pulled = []
        for group, params, grads in parts:
            anchor = self.buffer("anchor", params, wide=True)
            self._moved.append((group["beta"], anchor, params))
            if self.follows_gradient(group):
                params.lerp_(anchor, scale * group["lr"] * group["p"])
            else:
                pull = params.plus(anchor, -1.0).mul_(-self.sign * group["p"]).add_(grads)
                grads = Vector([tensor.to(param.dtype) for tensor, param in zip(pull, params)])
            pulled.append((group, params, grads))
        super().move(pulled, scale)

    def finish(self) -> None:
        for beta, anchor, params in self._moved:
            anchor.lerp_(params, beta)
        super().finish()
