"""Which clipping limits apply to which of a player's gradients. Those are unscaled and known to be finite."""

from ..players import Player
from ..players.advice import holds_multipliers
from ..tensors.screening import clipped
from ..tensors.vector import Gradient
from .core import TwoPlayers


def clip(pair: TwoPlayers, player: Player, gradient: Gradient) -> Gradient:
    """The dual takes the primal's limits unless it has its own, but its multipliers and group weights never do.

    Their gradient is a constraint's violation or a group's loss, and clipping would change its mean.
    """
    norm, value = pair.max_grad_norm, pair.max_grad_value
    if player.sign < 0:
        return clipped(gradient, norm, value)
    if player.self_contained:
        return gradient
    own_norm, own_value = pair.dual_max_grad_norm, pair.dual_max_grad_value
    if value := value if own_value is ... else own_value:
        gradient = _clipped(player, gradient, None, value, inherited=own_value is ...)
    if norm := norm if own_norm is ... else own_norm:
        gradient = _clipped(player, gradient, norm, None, inherited=own_norm is ...)
    return gradient


def _clipped(player: Player, gradient: Gradient, norm: float | None, value: float | None, inherited: bool) -> Gradient:
    groups = [group for group in player.param_groups if inherited and holds_multipliers(group)]
    spared = {param for group in groups for param in group["params"]}
    rest = clipped(
        Gradient.of([None if p in spared else grad for p, grad in zip(player.params, gradient)]), norm, value
    )
    return Gradient.of([old if new is None else new for old, new in zip(gradient, rest)])
