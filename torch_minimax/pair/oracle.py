"""Turning the user's closure into gradients that are ready to use."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from ..errors import NonFiniteError
from ..players import Player
from ..tensors.ranks import mean_gradient, mean_over_ranks, process_group, reshard, true_on_all_ranks
from ..tensors.screening import clipped, gradient_norm
from ..tensors.vector import Gradient, Vector

if TYPE_CHECKING:
    from .base import Pair

Closure = Callable[[], Tensor | Sequence[Tensor]]

_CALLED_BACKWARD = (
    "the closure called backward(). Remove that call and return the objective: "
    "the pair differentiates it for whichever player needs it"
)


class Oracle:
    """The gradients of one step, each taken at the parameters' present values.

    Both players get the gradient of the objective: the dual's points uphill. On its way here a gradient
    has been averaged over micro-batches and ranks, unscaled, checked and clipped.
    """

    def __init__(self, pair: Pair, closures: Sequence[Closure], scaler: Any) -> None:
        self.pair, self.closures, self.scaler = pair, closures, scaler
        self.group = process_group(pair.distributed)
        #: What the closure first returned, detached.
        self.value: Tensor | None = None
        #: Positions in each player's ``params`` that no pass has reached. Kept for dense methods only.
        self.never_used: dict[Player, frozenset[int]] = {}

    def primal(self) -> Gradient:
        return self._evaluate((self.pair.primal,))[0]

    def dual(self) -> Gradient:
        return self._evaluate((self.pair.dual,))[0]

    def of(self, player: Player) -> Gradient:
        return self._evaluate((player,))[0]

    def both(self) -> list[Gradient]:
        return self._evaluate(self.pair.players)

    def _evaluate(self, players: Sequence[Player]) -> list[Gradient]:
        if not self.closures:
            return [self._screened(p, p.detach_from_grad(Gradient.of([t.grad for t in p.params]))) for p in players]
        value, gradients = self._one_pass(self.closures[0], players)
        if len(self.closures) > 1 or self.scaler is not None or self.group is not None:
            value, gradients = self._combined(value, gradients, players)
        if self.value is None:
            self.value = value
        return [self._screened(player, gradient) for player, gradient in zip(players, gradients)]

    def _one_pass(self, closure: Closure, players: Sequence[Player]) -> tuple[Tensor, list[Gradient]]:
        pair = self.pair
        pair.primal.memory["grad_evals"] += 1
        torch.clear_autocast_cache()
        if pair.sharded:
            reshard()
        torch._C._set_grad_enabled(True)
        try:
            output = closure()
            if pair.clear_grads():
                raise RuntimeError(_CALLED_BACKWARD)
            if isinstance(output, (tuple, list)) and len(output) == 2:
                first, second = _scalar(output[0], "primal loss"), _scalar(output[1], "dual loss")
                if not (first.requires_grad or second.requires_grad):
                    raise ValueError(_detached("neither loss depends on a"))
                gradients = [
                    Gradient.of(self._differentiate(first if p.sign < 0 else -second, p.params, p is not players[-1]))
                    for p in players
                ]
                return first.detach(), gradients
            value = _scalar(output, "objective")
            if not value.requires_grad:
                raise ValueError(_detached("the objective depends on no"))
            if len(players) == 1:
                return value.detach(), [Gradient.of(self._differentiate(value, players[0].params, False))]
            x, y = players[0].params, players[1].params
            grads = self._differentiate(value, x + y, False)
            return value.detach(), [Gradient.of(grads[: len(x)]), Gradient.of(grads[len(x) :])]
        finally:
            torch._C._set_grad_enabled(False)

    def _differentiate(self, loss: Tensor, params: list[Tensor], again: bool) -> Sequence[Tensor | None]:
        if not (params and loss.requires_grad):
            return [None] * len(params)
        if torch._C._is_any_autocast_enabled() and torch.is_autocast_enabled(loss.device.type):
            with torch.autocast(loss.device.type, enabled=False):
                return self._differentiate(loss, params, again)
        if self.scaler is not None:
            loss = self.scaler.scale(loss)
        if not self.pair.sharded:
            found = torch.autograd.grad(loss, params, retain_graph=again, allow_unused=True)
            return found if self.pair.primal.base is None and self.pair.dual.base is None else _unshared(found, params)
        # FSDP computes with gathered copies and hands the shards their gradients only through `.grad`.
        loss.backward(retain_graph=again)
        grads = [param.grad for param in params]
        self.pair.clear_grads()
        return grads

    def _combined(
        self, value: Tensor, gradients: list[Gradient], players: Sequence[Player]
    ) -> tuple[Tensor, list[Gradient]]:
        for closure in self.closures[1:]:
            more_value, more = self._one_pass(closure, players)
            value = value + more_value
            gradients = [_sum(total, part) for total, part in zip(gradients, more)]
        value = value / len(self.closures)
        divisor = len(self.closures) * (1.0 if self.scaler is None else self.scaler.get_scale())
        if divisor != 1:
            gradients = [gradient.with_used(gradient.used().times(1 / divisor)) for gradient in gradients]
        if self.group is not None:
            value = mean_over_ranks([value], self.group)[0] if self.value is None else value
            gradients = [g if p.local else mean_gradient(g, p.params, self.group) for p, g in zip(players, gradients)]
        return value, gradients

    def _screened(self, player: Player, gradient: Gradient) -> Gradient:
        pair = self.pair
        if pair.check_finite or self.scaler is not None:
            finite = player.is_finite(gradient)
            if self.group is not None and pair.sharded:
                finite = true_on_all_ranks(finite, player.memory_device, self.group)
            if not finite:
                raise NonFiniteError(player.role)
        if pair.grad_norms is not None and player.role not in pair.grad_norms:
            pair.grad_norms[player.role] = gradient_norm(gradient)
        if (pair.max_grad_norm is not None or pair.max_grad_value is not None) and not player.local:
            gradient = clipped(gradient, pair.max_grad_norm, pair.max_grad_value)
        if pair.dense:
            self.never_used[player] = self.never_used.get(player, gradient.unused) & gradient.unused
            if gradient.unused:
                gradient = gradient.filled(player.params)
        return gradient

    def put_back_unused(self) -> None:
        """Dense methods move every parameter; those that took no part return to where the step began."""
        for player, positions in self.never_used.items():
            if positions:
                start = player.save()
                Vector([player.params[i] for i in positions]).copy_([start[i] for i in positions])


def _unshared(grads: Sequence[Tensor | None], params: list[Tensor]) -> list[Tensor | None]:
    """Autograd gives both terms of a sum the same tensor, and some base optimizers write to their gradient."""
    seen, result = set(), []
    for grad, param in zip(grads, params):
        # One with other strides is copied on its way to the base anyway.
        if grad is not None and not grad.is_sparse and grad.stride() == param.stride():
            place = id(grad if grad._base is None else grad._base), grad.storage_offset()
            if place in seen:
                grad = grad.clone()
            seen.add(place)
        result.append(grad)
    return result


def _scalar(value: Any, what: str) -> Tensor:
    if not isinstance(value, Tensor):
        raise TypeError(f"the closure must return a scalar tensor or (primal_loss, dual_loss); its {what} is {value!r}")
    if value.numel() != 1:
        raise ValueError(f"the closure's {what} must be a scalar, got shape {tuple(value.shape)}; take its mean or sum")
    return value


def _detached(subject: str) -> str:
    return (
        f"in the closure, {subject} trainable parameter. "
        "Look for .detach(), .item(), inference mode, or tensors without requires_grad=True"
    )


def _sum(total: Gradient, part: Gradient) -> Gradient:
    if not (total.unused or part.unused):
        return Gradient(total.plus(part))
    return Gradient.of([b if a is None else a if b is None else a + b for a, b in zip(total, part)])
