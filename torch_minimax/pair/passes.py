"""One call of one closure, in whichever form it comes, turned into losses and gradients."""

from collections.abc import Sequence
from contextlib import nullcontext
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..errors import GradientWarning, UnsupportedError, warn
from ..players import Player
from ..players.stock.external_gradients import Outside
from ..tensors.precision import autocast_switched
from ..tensors.private import is_unscaled, retainable_graphs
from ..tensors.ranks import reshard
from ..tensors.screening import unscaled
from ..tensors.vector import Gradient
from .backward import Closure, watching_backward
from .core import TwoPlayers
from .graphs import INTO_THE_CLOSURE, Reach, StaleGraphError, awaits_backward, reads
from .returned import losses_in, reported_losses


class Pass(NamedTuple):
    """``values`` is what the closure returned, detached: one loss, two, or none."""

    values: list[Tensor]
    #: The objective's gradient for each player that was asked for, with any loss scale divided out.
    gradients: list[Gradient]
    #: A later pass may write to the gradients' memory, as DDP's buckets and CUDA graphs do.
    borrowed: bool
    #: Parameters whose gradients are the mean over ranks already.
    averaged: set[Tensor]
    #: The micro-batches that it is the mean of.
    parts: int = 1


class Passes:
    """Runs the closures of one step. ``one_pass`` says that it needs just one, at the point where it began."""

    def __init__(
        self, pair: TwoPlayers, scaler: Any, group: Any, one_pass: bool, autocasting: Sequence[str] = ()
    ) -> None:
        self.pair, self.scaler, self.group, self.one_pass = pair, scaler, group, one_pass
        self.autocasting, self._first = autocasting, True
        #: A lone loss is one that the dual minimises too.
        self.both_minimize = pair.dual.minimizes_grad
        #: The players whose losses also serve the tensors outside both.
        self.serving: Sequence[Player] = ()
        self.outside: Outside | None = None
        #: The players that have moved in this step, if the closures have not been called before.
        self.moved: Sequence[Player] = ()

    def run(self, closure: Closure, players: Sequence[Player], own: bool, later: Sequence[Player]) -> Pass | None:
        """None if the closure gave nothing.

        Args:
            own: the closure is that of the one player in ``players``, not of the game.
            later: the players that further closures serve before anything moves; they may share a graph.
        """
        pair, graphs = self.pair, self.pair.graphs
        pair.primal.memory["grad_evals"] += 1
        was_unscaled = () if self.scaler is None else self._unscaled(players)
        moved = self.moved
        with torch.enable_grad():
            with graphs.marking(bool(later or moved or graphs.has_outside)):
                output, called_backward = self._call(closure, may_return_two=len(players) == 2)
            if own:
                for member in players[0].members:
                    member.admit_thawed()
            if called_backward:
                losses = reported_losses(output, own or pair.dual.minimizes_grad)
            elif output is None:
                return None
            else:
                losses = losses_in(output, own)
            reach = graphs.inspect(losses, pair.players)
            if moved:
                graphs.warn_if_made_before(reach, moved)
            if not called_backward:
                retain = any(graphs.read_earlier(reach, player.roster.ids) for player in later) and reach.retainable
                gradients = self._differentiate(losses, players, own, retain, reach)
            elif any(awaits_backward(loss.grad_fn, pair.players) for loss in losses):
                warn(_STRAY_BACKWARD, GradientWarning)
        # A CUDA graph returns its value and its gradients in the same memory in every pass.
        borrowed = graphs.reuses_memory or not all(loss.is_cpu for loss in losses)
        values = [loss.detach().clone() if borrowed else loss.detach() for loss in losses]
        if not own:
            graphs.two_losses = len(losses) == 2
        if called_backward:
            return self.read(players, own, was_unscaled, take=True)._replace(values=values)
        return Pass(values, gradients if self.scaler is None else [*map(self._divided, gradients)], borrowed, set())

    def read(self, players: Sequence[Player], own: bool, unscaled_before: Sequence[Player], take: bool) -> Pass:
        """The pass that the user made, from ``.grad``. ``take`` leaves that empty."""
        gradients = [player.read_grad(own or player.minimizes_grad) for player in players]
        if self.scaler is not None:
            divided = [player for player in self._unscaled(players) if player not in unscaled_before]
            gradients = [
                player.memberwise(lambda member, part: part if member in divided else self._divided(part), found)
                for player, found in zip(players, gradients)
            ]
        averaged = set() if self.group is None else self.pair.replicas.averaged_by_ddp(self.pair.members, self.group)
        if take:
            self.pair.clear_grads()
        return Pass([], gradients, True, averaged)

    def _unscaled(self, players: Sequence[Player]) -> list[Player]:
        members = (member for player in players for member in player.members)
        return [each for each in members if is_unscaled(self.scaler, each) or is_unscaled(self.scaler, self.pair)]

    def _divided(self, gradient: Gradient) -> Gradient:
        return unscaled(gradient, self.scaler, self.pair.main_device)

    def _call(self, closure: Closure, may_return_two: bool) -> tuple[Any, bool]:
        """The closure's output, and whether the gradient is in ``.grad``."""
        pair, first, self._first = self.pair, self._first, False
        torch.clear_autocast_cache()
        if pair.sharded:
            reshard()
        pair.replicas.disarm()
        params = pair.primal.params + pair.dual.params
        if not (first and _any_has_grad(params)):
            return self._guarded(closure, may_return_two), _any_has_grad(params)
        # As in torch.optim, a backward pass adds to what `.grad` holds. Lightning accumulates that way.
        with watching_backward(params) as added_to_earlier:
            output = self._guarded(closure, may_return_two)
        only_earlier = output is None and not added_to_earlier and _any_has_grad(params)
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
        retainable = retainable_graphs() if may_return_two and self.pair.graphs.two_losses else nullcontext()
        try:
            with retainable, autocast_switched(self.autocasting, True):
                return closure()
        except RuntimeError as error:
            _explain(error, " and return the loss without calling backward")
            raise

    def _differentiate(
        self, losses: list[Tensor], players: Sequence[Player], own: bool, retain: bool, reach: Reach
    ) -> list[Gradient]:
        if own or len(losses) == 2:
            if not (own or losses[0].requires_grad or losses[1].requires_grad):
                raise ValueError(_detached("neither loss depends on a"))
            gradients = []
            for player in players:
                loss = losses[0] if player.sign < 0 else -losses[-1]
                grads = self._served(player, loss, player.params, retain or player is not players[-1], reach)
                gradients.append(Gradient.of(grads))
            return gradients
        if not losses[0].requires_grad:
            raise ValueError(_detached("the objective depends on no"))
        x = players[0].params
        params = x if len(players) == 1 else x + players[1].params
        if players[0].sign < 0:
            grads = self._served(players[0], losses[0], params, retain, reach)
        else:
            grads = self._grad(losses[0], params, retain)
        gradients = (
            [Gradient.of(grads)] if params is x else [Gradient.of(grads[: len(x)]), Gradient.of(grads[len(x) :])]
        )
        if self.both_minimize and players[-1].sign > 0:
            gradients[-1] = gradients[-1].with_used(gradients[-1].used().times(-1.0))
        return gradients

    def _served(self, player: Player, loss: Tensor, params: list[Tensor], retain: bool, reach: Reach) -> Any:
        """The gradient for ``params``. The tensors outside both players get theirs on the way, if it is their turn."""
        pair = self.pair
        if not (reach.outside and player in self.serving and loss.requires_grad) or pair.sharded:
            return self._grad(loss, params, retain)
        outside = self.outside = self.outside or Outside(self.group is not None)
        leaves = outside.wanted(reach.outside)
        # A forward pass of theirs from before the step may serve again, in this step or after it.
        keep = reach.retainable and pair.graphs.read_earlier(reach, set(map(id, leaves)))
        try:
            grads = self._grad(loss, params + leaves, retain or keep)
        except RuntimeError as error:
            if not keep:
                raise
            grads = self._grad(loss, params, retain)
            warn(f"the tensors outside both players get no gradient, since: {error}", GradientWarning)
            return grads
        pair.graphs.has_outside = True
        outside.add(player.role, leaves, grads[len(params) :], -player.sign)
        if player.sign > 0 and reads(loss, pair.primal):
            outside.through_the_primal.update(leaves)
        return grads[: len(params)]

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
            _explain(error)
            raise
        finally:
            for param in switched_off:
                param.requires_grad_(False)
        return _unshared(found, params) if any(player.bases for player in pair.members) else found


def _any_has_grad(params: list[Tensor]) -> bool:
    for param in params:  # noqa: SIM110, as a generator is slower
        if param.grad is not None:
            return True
    return False


def _explain(error: RuntimeError, remedy: str = "") -> None:
    """Raise autograd's two errors about an old graph again, with what they mean in a step."""
    if "modified by an inplace operation" in str(error):
        cause = "A step moves its players in place, so a forward pass made before that holds old values"
        raise StaleGraphError(f"{error}\n{cause}. {INTO_THE_CLOSURE}") from error
    if "through the graph a second time" in str(error):
        raise RuntimeError(_SHARED_GRAPH + remedy) from error


_STRAY_BACKWARD = (
    "the closure called backward, so .grad is taken as its gradient, but the loss that it returned seems not to "
    "have been part of that. Call backward on the loss too, or zero_grad() after a backward that was for something "
    "else. If all is as you meant, as with retain_graph=True, return the loss detached"
)
_SHARED_GRAPH = (
    "the loss uses a forward pass that has been differentiated already. Move it into the closure, "
    "or, to share it between closures, make it just before the step"
)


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
