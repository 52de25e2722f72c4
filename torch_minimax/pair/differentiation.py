"""The backward passes for the losses that a closure returned.

They use ``torch.autograd.grad``, so a loss moves only its own player and ``.grad`` is not touched. Gradients must be
enabled, and `graphs.py` must have inspected the losses.
"""

from collections.abc import Sequence
from itertools import filterfalse
from operator import attrgetter
from typing import Any

import torch
from torch import Tensor

from ..errors import GradientWarning, warn
from ..players import Player
from ..players.side import Side
from ..stock.external_gradients import ExternalGradients
from ..tensors.screening import unscaled
from ..tensors.vector import Gradient
from .core import TwoPlayers
from .graphs import INTO_THE_CLOSURE, Reach, StaleGraphError, reads
from .plan import Plan

Grads = Sequence[Tensor | None]
_requires_grad, _bases = attrgetter("requires_grad"), attrgetter("bases")


def differentiate(
    pair: TwoPlayers, plan: Plan, losses: list[Tensor], reach: Reach, retain: bool, external: ExternalGradients | None
) -> dict[Player, Gradient]:
    """Each wanted player's gradient of the objective, which is the primal's loss or the negative of the dual's.

    Args:
        retain: a later closure may use a part of the same graph.
        external: takes the gradients of the tensors outside both players, if the losses reach any.
    """
    sides, grads = plan.sides, list[Tensor | None]()
    if plan.owner is None and len(losses) == 1:
        # One backward pass through the objective serves both sides. For the tensors outside, it counts as the primal's.
        params = sides[0].params if len(sides) == 1 else sides[0].params + sides[1].params
        if not losses[0].requires_grad:
            raise ValueError(_DETACHED.format("the objective depends on no"))
        if external is not None and sides[0].sign < 0:
            grads += _grad_with_external(pair, plan, sides[0], losses[0], params, reach, retain, external)
        else:
            grads += _grad(pair, plan, losses[0], params, retain)
        return _split(pair, plan, grads, pair.dual_minimizes and not plan.request.observes)
    if plan.owner is None and not any(map(_requires_grad, losses)):
        raise ValueError(_DETACHED.format("neither loss depends on a"))
    for side in sides:
        loss, keep = losses[0] if side.sign < 0 else -losses[-1], retain or side is not sides[-1]
        grads += _grad_with_external(pair, plan, side, loss, side.params, reach, keep, external)
    return _split(pair, plan, grads, False)


def _split(pair: TwoPlayers, plan: Plan, grads: Grads, dual_minimizes: bool) -> dict[Player, Gradient]:
    """Each player's part, unscaled. A dual may minimise the objective too, as behind a gradient reversal."""
    gradients, start, scaler = {}, 0, plan.request.scaler
    for player in plan.players:
        gradient = Gradient.of(grads[start : (start := start + len(player.params))])
        if dual_minimizes and player.sign > 0:
            gradient = gradient.negated()
        gradients[player] = gradient if scaler is None else unscaled(gradient, scaler, pair.main_device)
    return gradients


def _grad_with_external(
    pair: TwoPlayers, plan: Plan, side: Side, loss: Tensor, params: Any, reach: Reach, retain: bool, external: Any
) -> Grads:
    """The gradient for ``params``. If the plan says so, the tensors outside both players get theirs on the way."""
    if external is None or side not in plan.serving or not loss.requires_grad:
        return _grad(pair, plan, loss, params, retain)
    leaves = external.wanted(reach.outside)
    # Their forward pass may be from before the step, and the user may differentiate it again.
    keep = reach.retainable and pair.graphs.read_earlier(reach, set(map(id, leaves)))
    try:
        grads = _grad(pair, plan, loss, params + leaves, retain or keep)
    except RuntimeError as error:
        if not keep:
            raise
        grads = _grad(pair, plan, loss, params, retain)
        warn(f"the tensors outside both players get no gradient, since: {error}", GradientWarning)
        return grads
    pair.graphs.has_outside = True
    external.add(side.role, leaves, grads[len(params) :], -side.sign)
    if side.sign > 0 and reads(loss, pair.primal):
        external.through_the_primal.update(leaves)
    return grads[: len(params)]


def _grad(pair: TwoPlayers, plan: Plan, loss: Tensor, params: list[Tensor], retain: bool) -> Grads:
    """The gradient of the scaled loss, with None for a parameter that it does not reach."""
    if not (params and loss.requires_grad):
        return [None] * len(params)
    if plan.request.scaler is not None:
        loss = plan.request.scaler.scale(loss)
    if pair.sharded:
        # FSDP computes with gathered copies, and hands the shards their gradients only through `.grad`.
        loss.backward(retain_graph=retain)
        grads = [param.grad for param in params]
        pair.clear_grads()
        return grads
    # The closure may have switched `requires_grad` off again after its forward pass.
    switched_off = list(filterfalse(_requires_grad, params))
    try:
        for param in switched_off:
            param.requires_grad_()
        found = torch.autograd.grad(loss, params, retain_graph=retain, allow_unused=True)
    except RuntimeError as error:
        explain_old_graph(error)
        raise
    finally:
        for param in switched_off:
            param.requires_grad_(False)
    return _unshared(found, params) if any(map(_bases, pair.members)) else found


def explain_old_graph(error: RuntimeError, remedy: str = "") -> None:
    """Raise autograd's two errors about an old graph again, with what they mean in a step."""
    if "modified by an inplace operation" in str(error):
        cause = "A step moves its players in place, so a forward pass made before that holds old values"
        raise StaleGraphError(f"{error}\n{cause}. {INTO_THE_CLOSURE}") from error
    if "through the graph a second time" in str(error):
        raise RuntimeError(_SHARED_GRAPH + remedy) from error


def _unshared(grads: Grads, params: list[Tensor]) -> Grads:
    """Autograd gives both terms of a sum the same tensor, and some base optimizers write to their gradient."""
    seen, result = set(), []
    for grad, param in zip(grads, params):
        # A gradient with other strides than its parameter is copied on its way to the base anyway.
        if grad is not None and not grad.is_sparse and grad.stride() == param.stride():
            place = grad.data_ptr() if type(grad) is Tensor else id(grad)
            if place in seen:
                grad = grad.clone()
            seen.add(place)
        result.append(grad)
    return result


_SHARED_GRAPH = (
    "the loss uses a forward pass that has been differentiated already. Move it into the closure, "
    "or, to share it between closures, make it just before the step"
)
_DETACHED = (
    "in the closure, {} trainable parameter. "
    "Look for .detach(), .item(), inference mode, or tensors without requires_grad=True"
)
