"""The optimistic player."""

from ..tensors.vector import Gradient, Vector
from .player import Part, Player


class OptimisticPlayer(Player):
    """Steps along ``2·gradient − previous gradient``; the first step takes them to be equal.

    Over a base optimizer the same holds for the base's updates, as in the optimistic Adam of
    Daskalakis et al. The arguments are those of :class:`Player`.
    """

    def detach_from_grad(self, gradient: Gradient) -> Gradient:
        if all(self.bases.of(group["params"]) for group in self.param_groups):
            return gradient
        return gradient.with_used(gradient.used().clone())

    def move(self, parts: list[Part], scale: float) -> None:
        based = []
        for group, params, grads in parts:
            if self.bases.of(params) is None:
                lr = self.sign * scale * group["lr"]
                params.add_(grads, 2 * lr).add_(self._exchange(params, grads), -lr)
            else:
                based.append((group, params, grads))
        starts = [self.scratch(params).copy_(params) for _, params, _ in based]
        super().move(based, scale)
        for (_, params, _), start in zip(based, starts):
            update = params.plus(start, -1.0)
            params.add_(update).add_(self._exchange(params, update), -1.0)

    def _exchange(self, params: Vector, newest: Vector) -> Vector:
        previous = Vector([self.state[param].get("previous", new) for param, new in zip(params, newest)])
        self.store("previous", newest, params)
        return previous
