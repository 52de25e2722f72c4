"""Calling the closures, and turning what they return or leave in ``.grad`` into gradients.

It follows a ``Plan`` and decides nothing about the method. The gradients that it returns are the objective's, with any
loss scale divided out, and have not been checked.
"""

import weakref
from collections.abc import Collection, Sequence
from contextlib import AbstractContextManager
from functools import partial
from operator import attrgetter, is_not
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..errors import GradientWarning, UnsupportedError, warn
from ..players import Player
from ..players.side import Side
from ..stock.external_gradients import ExternalGradients, added
from ..tensors.precision import autocast_switched
from ..tensors.private import is_unscaled, retainable_graphs
from ..tensors.ranks import reshard
from ..tensors.screening import unscaled
from ..tensors.vector import Gradient
from .backward import Closure, watching_backward
from .core import TwoPlayers
from .differentiation import differentiate, explain_old_graph
from .graphs import awaits_backward
from .plan import Plan
from .request import Request
from .returned import losses_in, reported_losses

_grad, _is_cpu, _is_not_none = attrgetter("grad"), attrgetter("is_cpu"), partial(is_not, None)


class NothingToStepOn(Exception):
    """The closures returned None and left no gradient."""


class Pass(NamedTuple):
    """What a closure gave, or the mean over ``parts`` micro-batches."""

    #: What it returned, detached: one loss, two, or none.
    values: list[Tensor]
    gradients: dict[Player, Gradient]
    #: The gradients are in memory that a later pass may overwrite, as ``.grad``, DDP's buckets and CUDA graphs are.
    borrowed: bool
    #: The parameters whose gradients DDP has averaged over the ranks already.
    averaged: Collection[Tensor] = frozenset()
    parts: int = 1


class Passes:
    """Runs the closures of one request."""

    #: The gradients for the tensors outside both players, once a loss has reached any.
    external: ExternalGradients | None = None
    #: No closure has been called yet, so ``.grad`` may hold gradients from before the step.
    first_call = True

    def __init__(self, pair: TwoPlayers) -> None:
        self.pair = pair
        #: The gradients in borrowed memory that have been handed out. One that the method has dropped needs no copy.
        self.borrowed: list[weakref.ref[Gradient]] = []
        #: The tensors in the dicts that the latest pass's closures returned.
        self.outputs: list[dict[str, Tensor]] = []

    def run(self, plan: Plan, later: Sequence[Side]) -> Pass:
        """The mean over the micro-batches. ``later`` holds the sides whose closures follow before anything moves."""
        closures, total = plan.request.shared if plan.owner is None else plan.request.own[plan.owner], None
        self.outputs = []
        for position, closure in enumerate(closures, 1):
            if total is not None and total.borrowed:
                self.borrowed += map(weakref.ref, total.gradients.values())
            if self.borrowed:
                self.copy_borrowed()
            part = self._one(closure, plan, later if position == len(closures) else (*plan.sides, *later))
            if part is not None:
                total = part if total is None else _sum(total, part)
            elif plan.request.group is not None:
                raise UnsupportedError("a closure returned None, but one rank cannot skip a step that others take")
        if total is None:
            raise NothingToStepOn
        return total if total.parts == 1 else _mean(total)

    def copy_borrowed(self) -> None:
        """Move the gradients that someone still holds out of the memory that the next pass may overwrite."""
        while self.borrowed:
            if (gradient := self.borrowed.pop()()) is not None:
                gradient[:] = gradient.with_used(gradient.used().clone())

    def _one(self, closure: Closure, plan: Plan, later: Sequence[Side]) -> Pass | None:
        """One closure's pass, or None if it gave nothing."""
        pair = self.pair
        pair.primal.memory["grad_evals"] += 1
        unscaled_before = () if plan.request.scaler is None else _unscaled_by_user(pair, plan)
        grad_was_enabled = torch.is_grad_enabled()
        torch.set_grad_enabled(True)
        try:
            output, called_backward = self._call(closure, plan, bool(later))
            for player in () if plan.owner is None else plan.players:
                player.admit_thawed()
            if isinstance(output, dict) and "loss" in output:
                # Copies, since a CUDA graph returns the next pass's in the same memory.
                self.outputs.append({key: v.detach().clone() for key, v in output.items() if isinstance(v, Tensor)})
                output = output["loss"]
            if output is None and not called_backward:
                return None
            return self._from_output(output, called_backward, plan, later, unscaled_before)
        finally:
            torch.set_grad_enabled(grad_was_enabled)

    def _from_output(
        self, output: Any, called_backward: bool, plan: Plan, later: Sequence[Side], unscaled_before: Collection[Player]
    ) -> Pass:
        """Look for a stale graph, then differentiate the losses or take what the closure's backward pass left."""
        pair, graphs, own = self.pair, self.pair.graphs, plan.owner is not None
        losses = reported_losses(output, own or pair.dual_minimizes) if called_backward else losses_in(output, own)
        reach = graphs.inspect(losses, pair.players)
        if plan.moved:
            graphs.warn_if_made_before(reach, plan.moved)
        graphs.two_losses = graphs.two_losses if own else len(losses) == 2
        # A CUDA graph returns its value and its gradients in the same memory in every pass.
        borrowed = graphs.reuses_memory or not all(map(_is_cpu, losses))
        values = list(
            map(Tensor.detach, map(Tensor.clone, losses) if graphs.reuses_memory or called_backward else losses)
        )
        if called_backward:
            return self._take_grad(losses, plan, unscaled_before)._replace(values=values)
        retain = False
        for side in later:
            retain |= reach.retainable and graphs.read_earlier(reach, side.roster.ids)
        if reach.outside and self.external is None and not (pair.sharded or plan.request.observes):
            self.external = ExternalGradients(plan.request.group is not None)
        external = self.external if reach.outside else None
        return Pass(values, differentiate(pair, plan, losses, reach, retain, external), borrowed)

    def _take_grad(self, losses: list[Tensor], plan: Plan, unscaled_before: Collection[Player]) -> Pass:
        """As :meth:`read`, for a closure's own backward pass. ``.grad`` is empty afterwards."""
        if any(awaits_backward(loss.grad_fn, self.pair.players) for loss in losses):
            warn(_STRAY_BACKWARD, GradientWarning)
        result = self.read(plan, unscaled_before)
        self.pair.clear_grads()
        return result

    def read(self, plan: Plan, unscaled_before: Collection[Player] = ()) -> Pass:
        """The pass that the user made, from ``.grad``."""
        pair, scaler, group = self.pair, plan.request.scaler, plan.request.group
        gradients = {player: player.read_grad(plan.owner is not None or pair.dual_minimizes) for player in plan.players}
        if scaler is not None:
            for player in gradients.keys() - _unscaled_by_user(pair, plan).difference(unscaled_before):
                gradients[player] = unscaled(gradients[player], scaler, pair.main_device)
        return Pass([], gradients, True, () if group is None else pair.replicas.averaged_by_ddp(pair.members, group))

    def _call(self, closure: Closure, plan: Plan, may_share_graph: bool) -> tuple[Any, bool]:
        """The closure's output, and whether the gradient is in ``.grad``."""
        pair, graphs, request = self.pair, self.pair.graphs, plan.request
        torch.clear_autocast_cache()
        if pair.sharded:
            reshard()
        if request.group is not None:
            pair.replicas.disarm()
        graphs.mark = None
        contexts = [graphs.marking()] if may_share_graph or plan.moved or graphs.has_outside else []
        if len(plan.sides) == 2 and graphs.two_losses:
            contexts.append(retainable_graphs())
        if request.autocasting:
            contexts.append(autocast_switched(request.autocasting, True))
        params, first_call, self.first_call = pair.primal.params + pair.dual.params, self.first_call, False
        if first_call and any(map(_is_not_none, map(_grad, params))):
            return _call_on_old_gradients(pair, request, partial(_call_within, contexts, closure), params)
        return _call_within(contexts, closure), any(map(_is_not_none, map(_grad, params)))


def _call_on_old_gradients(pair: TwoPlayers, request: Request, call: Closure, params: list[Tensor]) -> tuple[Any, bool]:
    """As in torch.optim, a backward pass adds to what ``.grad`` holds. Lightning accumulates that way."""
    with watching_backward(params) as added_to_earlier:
        output = call()
    only_earlier = output is None and not added_to_earlier and any(param.grad is not None for param in params)
    closures = sum(map(len, (request.shared, *request.own.values())))
    one_pass = closures == 1 and (request.own or pair.simultaneous or request.resumed)
    if (only_earlier or any(added_to_earlier)) and not one_pass:
        raise UnsupportedError(
            f".grad holds gradients from before the step, but this step of {pair.name} takes several passes, or "
            "one at another point. To accumulate, give step a list of closures, or use MinimaxModule under "
            "Lightning. If they are left-overs, call zero_grad() in the closure"
        )
    if not (added_to_earlier or only_earlier):
        pair.clear_grads()
    return output, only_earlier or bool(added_to_earlier)


def _unscaled_by_user(pair: TwoPlayers, plan: Plan) -> set[Player]:
    """The players whose ``.grad`` has been through ``scaler.unscale_``."""
    return {each for each in plan.players if any(is_unscaled(plan.request.scaler, owner) for owner in (each, pair))}


def _call_within(contexts: Sequence[AbstractContextManager[Any]], closure: Closure) -> Any:
    """Most passes need no context, and an ``ExitStack`` would cost them more than all else in this file."""
    if contexts:
        with contexts[0]:
            return _call_within(contexts[1:], closure)
    try:
        return closure()
    except RuntimeError as error:
        explain_old_graph(error, " and return the loss without calling backward")
        raise


def _sum(total: Pass, part: Pass) -> Pass:
    gradients = {player: _plus(gradient, part.gradients[player]) for player, gradient in total.gradients.items()}
    # A sum is new memory, except where only one of the two micro-batches reached a parameter.
    has_gaps = any(each.unused for each in (*total.gradients.values(), *part.gradients.values()))
    values, averaged = [a + b for a, b in zip(total.values, part.values)], set(total.averaged) & set(part.averaged)
    return Pass(values, gradients, (total.borrowed or part.borrowed) and has_gaps, averaged, total.parts + 1)


def _plus(total: Gradient, part: Gradient) -> Gradient:
    if not (total.unused or part.unused or total.sparse):
        return Gradient(total.plus(part))
    return Gradient.of([b if a is None else a if b is None else added(a, b) for a, b in zip(total, part)])


def _mean(total: Pass) -> Pass:
    gradients = {player: each.with_used(each.used().times(1 / total.parts)) for player, each in total.gradients.items()}
    return total._replace(values=[value / total.parts for value in total.values], gradients=gradients, borrowed=False)


_STRAY_BACKWARD = (
    "the closure called backward, so .grad is taken as its gradient, but the loss that it returned seems not to "
    "have been part of that. Call backward on the loss too, or zero_grad() after a backward that was for something "
    "else. If all is as you meant, as with retain_graph=True, return the loss detached"
)
