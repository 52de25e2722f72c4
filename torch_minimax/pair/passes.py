"""One call of one closure, in whichever form it comes, turned into losses and gradients."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..errors import UnsupportedError
from ..players import Player
from ..tensors.precision import autocast_switched
from ..tensors.private import is_unscaled, retainable_graphs
from ..tensors.ranks import reshard
from ..tensors.screening import unscaled
from ..tensors.vector import Gradient
from .core import TwoPlayers
from .graphs import StaleGraphError, awaits_backward, nodes_under
from .returned import losses_in, reported_losses

Closure = Callable[[], Any]


class Pass(NamedTuple):
    """``values`` is what the closure returned, detached: one loss, two, or none."""

    values: list[Tensor]
    #: The objective's gradient for each player that was asked for, with any loss scale divided out.
    gradients: list[Gradient]
    #: A later pass may write to the gradients' memory, as DDP's buckets and CUDA graphs do.
    borrowed: bool
    #: Parameters whose gradients are the mean over ranks already.
    averaged: set[Tensor]


class Passes:
    """Runs the closures of one step. ``one_pass`` says that it needs just one, at the point where it began."""

    def __init__(
        self, pair: TwoPlayers, scaler: Any, group: Any, one_pass: bool, autocasting: Sequence[str] = ()
    ) -> None:
        self.pair, self.scaler, self.group, self.one_pass = pair, scaler, group, one_pass
        self.autocasting, self._first = autocasting, True

    def run(self, closure: Closure, players: Sequence[Player], own: bool, later: Sequence[Player]) -> Pass | None:
        """None if the closure gave nothing.

        Args:
            own: the closure is that of the one player in ``players``, not of the game.
            later: the players that further closures serve before anything moves; they may share a graph.
        """
        try:
            return self._run(closure, players, own, later)
        except StaleGraphError as error:
            if error.node is None or self._uses_again(closure, error.node):
                raise
        self.pair.graphs.blind = True
        warnings.warn(
            "each call of the closure brings a graph that seems older than the last move, as one made on another "
            "thread does. If it was made before the step, move it into the closure. This is not checked any more",
            stacklevel=2,
        )
        return self._run(closure, players, own, later)

    def _uses_again(self, closure: Closure, node: Any) -> bool:
        """A node from a worker thread looks old too, but each call makes it anew."""
        try:
            with torch.enable_grad(), autocast_switched(self.autocasting, True):
                output = closure()
        except Exception:  # whatever it is, the first error says more
            return True
        finally:
            self.pair.clear_grads()
        losses = output if isinstance(output, (tuple, list)) else [output]
        return any(each is node for each in nodes_under([getattr(loss, "grad_fn", None) for loss in losses]))

    def _run(self, closure: Closure, players: Sequence[Player], own: bool, later: Sequence[Player]) -> Pass | None:
        pair = self.pair
        pair.primal.memory["grad_evals"] += 1
        was_unscaled = self._unscaled(players)
        with torch.enable_grad():
            output, called_backward = self._call(closure, may_return_two=len(players) == 2)
            if own:
                players[0].admit_thawed()
            if called_backward:
                losses = reported_losses(output, own or pair.dual.minimizes_grad)
                pair.graphs.inspect(losses)
                if pair.graphs.unfamiliar and any(awaits_backward(loss.grad_fn) for loss in losses):
                    warnings.warn(_STRAY_BACKWARD, stacklevel=2)
            elif output is None:
                return None
            else:
                losses = losses_in(output, own)
                retain = pair.graphs.inspect(losses, later)
                gradients = self._differentiate(losses, players, own, retain)
        # A CUDA graph returns its value and its gradients in the same memory in every pass.
        borrowed = pair.graphs.reuses_memory or not all(loss.is_cpu for loss in losses)
        values = [loss.detach().clone() if borrowed else loss.detach() for loss in losses]
        if not own:
            pair.graphs.two_losses = len(losses) == 2
        if called_backward:
            return self.read(players, own, was_unscaled, take=True)._replace(values=values)
        return Pass(values, [self._divided(gradient) for gradient in gradients], borrowed, set())

    def read(self, players: Sequence[Player], own: bool, unscaled_before: Sequence[Player], take: bool) -> Pass:
        """The pass that the user made, from ``.grad``. ``take`` leaves that empty."""
        divided = [player for player in self._unscaled(players) if player not in unscaled_before]
        gradients = [player.read_grad(own or player.minimizes_grad) for player in players]
        gradients = [found if player in divided else self._divided(found) for player, found in zip(players, gradients)]
        averaged = set() if self.group is None else self.pair.replicas.averaged_by_ddp(self.pair.players, self.group)
        if take:
            self.pair.clear_grads()
        return Pass([], gradients, True, averaged)

    def _unscaled(self, players: Sequence[Player]) -> list[Player]:
        if self.scaler is None:
            return []
        return [p for p in players if is_unscaled(self.scaler, p) or is_unscaled(self.scaler, self.pair)]

    def _divided(self, gradient: Gradient) -> Gradient:
        return gradient if self.scaler is None else unscaled(gradient, self.scaler, self.pair.main_device)

    def _call(self, closure: Closure, may_return_two: bool) -> tuple[Any, bool]:
        """The closure's output, and whether the gradient is in ``.grad``."""
        pair, first, self._first = self.pair, self._first, False
        torch.clear_autocast_cache()
        if pair.sharded:
            reshard()
        pair.replicas.disarm()
        params = pair.primal.params + pair.dual.params
        if not (first and any(param.grad is not None for param in params)):
            return self._guarded(closure, may_return_two), any(param.grad is not None for param in params)
        # As in torch.optim, a backward pass adds to what `.grad` holds. Lightning accumulates that way.
        with watching_backward(params) as added_to_earlier:
            output = self._guarded(closure, may_return_two)
        only_earlier = output is None and not added_to_earlier and any(param.grad is not None for param in params)
        if (only_earlier or any(added_to_earlier)) and not self.one_pass:
            raise UnsupportedError(
                f".grad holds gradients from before the step, but this step of {pair.name} takes several passes, or "
                "one at another point. To accumulate, give step a list of closures, or use MinimaxModule under "
                "Lightning. If they are left-overs, call zero_grad() in the closure"
            )
        if not (added_to_earlier or only_earlier):
            pair.clear_grads()
        return output, only_earlier or bool(added_to_earlier)

    def _guarded(self, closure: Closure, may_return_two: bool) -> Any:
        graphs = self.pair.graphs
        # On a GPU, a gradient penalty's nodes would otherwise be made by another thread, on another clock.
        one_clock = torch.autograd.set_multithreading_enabled(False)
        retainable = retainable_graphs() if may_return_two and graphs.two_losses else nullcontext()
        try:
            with one_clock, retainable, autocast_switched(self.autocasting, True):
                return closure()
        except RuntimeError as error:
            if "modified by an inplace operation" in str(error) and (player := graphs.suspect()):
                raise StaleGraphError.of(player) from error
            if "through the graph a second time" in str(error):
                raise RuntimeError(f"{_SHARED_GRAPH} and return the loss without calling backward") from error
            raise

    def _differentiate(
        self, losses: list[Tensor], players: Sequence[Player], own: bool, retain: bool
    ) -> list[Gradient]:
        if own or len(losses) == 2:
            if not (own or losses[0].requires_grad or losses[1].requires_grad):
                raise ValueError(_detached("neither loss depends on a"))
            gradients = []
            for player in players:
                loss = losses[0] if player.sign < 0 else -losses[-1]
                gradients.append(Gradient.of(self._grad(loss, player.params, retain or player is not players[-1])))
            return gradients
        if not losses[0].requires_grad:
            raise ValueError(_detached("the objective depends on no"))
        if len(players) == 1:
            return [Gradient.of(self._grad(losses[0], players[0].params, retain))]
        x, y = players[0].params, players[1].params
        grads = self._grad(losses[0], x + y, retain)
        return [Gradient.of(grads[: len(x)]), Gradient.of(grads[len(x) :])]

    def _grad(self, loss: Tensor, params: list[Tensor], retain: bool) -> Sequence[Tensor | None]:
        pair = self.pair
        if not (params and loss.requires_grad):
            return [None] * len(params)
        if self.scaler is not None:
            loss = self.scaler.scale(loss)
        if pair.sharded:
            # FSDP computes with gathered copies and hands the shards their gradients only through `.grad`.
            loss.backward(retain_graph=retain)
            grads = [param.grad for param in params]
            pair.clear_grads()
            return grads
        switched_off = [param for param in params if not param.requires_grad]
        try:
            for param in switched_off:
                param.requires_grad_()
            found = torch.autograd.grad(loss, params, retain_graph=retain, allow_unused=True)
        except RuntimeError as error:
            if "through the graph a second time" in str(error):
                raise RuntimeError(_SHARED_GRAPH) from error
            raise
        finally:
            for param in switched_off:
                param.requires_grad_(False)
        return _unshared(found, params) if pair.primal.bases or pair.dual.bases else found


_STRAY_BACKWARD = (
    "the closure called backward, so .grad is taken as its gradient, but the loss that it returned seems not to "
    "have been part of that. Call backward on the loss too, or zero_grad() after a backward that was for something "
    "else. If all is as you meant, as with retain_graph=True, return the loss detached"
)
_SHARED_GRAPH = (
    "the loss uses a forward pass that has been differentiated already. Move it into the closure, "
    "or, to share it between closures, make it just before the step"
)


@contextmanager
def watching_backward(params: list[Tensor]) -> Iterator[list[bool]]:
    """Fills a list with an entry for each ``.grad`` that a backward pass writes: whether it added to an earlier one."""
    earlier, writes = {param: param.grad for param in params}, []

    def record(param: Tensor) -> None:
        writes.append(param.grad is earlier[param])

    handles = [param.register_post_accumulate_grad_hook(record) for param in params if param.requires_grad]
    try:
        yield writes
    finally:
        for handle in handles:
            handle.remove()
    if not writes:  # a parameter that was switched off takes no hook
        writes += [False for param, old in earlier.items() if param.grad is not None and param.grad is not old]


def _unshared(grads: Sequence[Tensor | None], params: list[Tensor]) -> list[Tensor | None]:
    """Autograd gives both terms of a sum the same tensor, and some base optimizers write to their gradient."""
    seen, result = set(), []
    for grad, param in zip(grads, params):
        # One with other strides is copied on its way to the base anyway.
        if grad is not None and not grad.is_sparse and grad.stride() == param.stride():
            place = grad.data_ptr() if type(grad) is Tensor else id(grad)
            if place in seen:
                grad = grad.clone()
            seen.add(place)
        result.append(grad)
    return result


def _detached(subject: str) -> str:
    return (
        f"in the closure, {subject} trainable parameter. "
        "Look for .detach(), .item(), inference mode, or tensors without requires_grad=True"
    )
