"""The optimistic player."""

from ..tensors.vector import Gradient, Vector
from .player import Part, Player


class OptimisticPlayer(Player):
    """Steps along ``2·gradient − previous gradient``; the first step takes them to be equal.

    Over a base optimizer the same holds for the base's updates, as in the optimistic Adam of
    Daskalakis et al. The arguments are those of :class:`Player`.
    """

    def detach_from_grad(self, gradient: Gradient) -> Gradient:
        return gradient.with_used(gradient.used().clone())

    def move(self, parts: list[Part], scale: float) -> None:
        if self.base is None:
            for group, params, grads in parts:
                lr = self.sign * scale * group["lr"]
                params.add_(grads, 2 * lr).add_(self._exchange(params, grads), -lr)
            return
        params = Vector([param for _, group_params, _ in parts for param in group_params])
        before = self.scratch(params).copy_(params)
        super().move(parts, scale)
        update = params.plus(before, -1.0)
        params.add_(update).add_(self._exchange(params, update), -1.0)

    def _exchange(self, params: Vector, newest: Vector) -> Vector:
        previous = Vector([self.state[param].get("previous", new) for param, new in zip(params, newest)])
        self.store("previous", newest, params)
        return previous
