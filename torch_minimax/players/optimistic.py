"""The player that corrects each step by its gradient's latest change.

It keeps the gradient that it is handed, so it copies one whose memory a later pass may reuse.
"""

from ..tensors.vector import Gradient, Vector
from .player import Part, Player
from .rates import is_comparable


class OptimisticPlayer(Player):
    """Steps along ``2·gradient − previous gradient``; the first step takes them to be equal.

    Over a base optimizer the same holds for the base's updates, as in the optimistic Adam of
    Daskalakis et al., each taken at the present step size. The arguments are those of :class:`~torch_minimax.Player`.
    """

    def detach_from_grad(self, gradient: Gradient) -> Gradient:
        if not any(map(self.follows_gradient, self.param_groups)):
            return gradient
        return gradient.with_used(gradient.used().clone())

    def move(self, parts: list[Part], scale: float) -> None:
        based = []
        for group, params, grads in parts:
            if self.follows_gradient(group):
                lr = self.sign * scale * group["lr"]
                params.add_(grads, 2 * lr).add_(self._exchange(params, grads), -lr)
            else:
                based.append((group, params, grads))
        starts = [self.scratch(params).copy_(params) for _, params, _ in based]
        super().move(based, scale)
        for (group, params, _), start in zip(based, starts):
            update = params.plus(start, -1.0)
            self._rescale_previous(params, float(scale * group["lr"]))
            params.add_(update).add_(self._exchange(params, update), -1.0)

    def _rescale_previous(self, params: Vector, lr: float) -> None:
        """A base's update carries its step size. Left at a larger one, it would outweigh the new update."""
        by_ratio: dict[float, Vector] = {}
        for param in params:
            state = self.own_state[param]
            earlier, state["previous_lr"] = state.get("previous_lr", lr), lr
            if earlier == lr or "previous" not in state:
                continue
            if is_comparable(lr, earlier, param.dtype):
                by_ratio.setdefault(lr / earlier, Vector()).append(state["previous"])
            else:
                del state["previous"]
        for ratio, previous in by_ratio.items():
            previous.mul_(ratio)

    def _exchange(self, params: Vector, newest: Vector) -> Vector:
        previous = Vector([self.own_state[param].get("previous", new) for param, new in zip(params, newest)])
        self.store("previous", newest, params)
        return previous
