"""Averaging a pass's gradients over the ranks, and refusing those that are not finite.

This comes before any player sees them. With several ranks, all must arrive here together.
"""

from typing import Any

from torch import Tensor

from ..errors import NonFiniteError, UndefinedError
from ..players import Player
from ..tensors.ranks import mean_gradient
from ..tensors.screening import all_finite
from ..tensors.vector import Vector
from .core import TwoPlayers
from .passes import Pass
from .request import Request


def pool_and_check(pair: TwoPlayers, request: Request, result: Pass) -> None:
    """Replace the gradients in ``result`` with their means over the ranks, and raise if one is not finite."""
    gradients, everything = result.gradients, Vector()
    if pair.check_value and any(map(Tensor.isnan, result.values)):
        raise UndefinedError(next(iter(gradients)).role)
    for player, gradient in gradients.items():
        if request.group is not None and not player.local:
            gradient = mean_gradient(gradient, player.params, request.group, result.averaged, pair.main_device)
            gradients[player] = gradient
        if gradient.unused or not gradient:
            player.warn_if_idle(gradient, _likely_cause(player, result))
            gradient = gradient.used()  # type: ignore[assignment]
        everything += gradient
    if pair.check_finite or request.scaler is not None:
        # An averaged gradient is the same on all ranks. On a shard or a perturbation they may disagree, so they vote.
        votes = request.group is not None and (pair.sharded or any(player.local for player in gradients))
        voters = (request.group, pair.main_device) if votes else ()
        # All players are checked together, so that the host waits for the device only once.
        if not all_finite(everything, *voters):
            _raise_non_finite(pair, result, voters)


def _likely_cause(player: Player, result: Pass) -> str:
    """Why a player may have got no gradient."""
    if len(result.values) == 2 and player.sign > 0:
        return "that the closure's second value, such as an accuracy, is taken for the dual's loss; or a .detach()"
    return "a leftover .detach() or torch.no_grad() between it and the loss"


def _raise_non_finite(pair: TwoPlayers, result: Pass, voters: tuple[Any, ...]) -> None:
    (first, gradient), *_ = result.gradients.items()
    culprit = "dual" if all_finite(gradient.used(), *voters) else first.role
    for player in pair.members:
        player.explain_non_finite()
    unrestored = dict.fromkeys(role for player in pair.members for role in player.with_unknown_buffers())
    raise NonFiniteError(culprit, list(unrestored))
