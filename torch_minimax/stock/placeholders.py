"""Showing torch.distributed.checkpoint what state there will be.

To learn which tensors to load into, it steps a fresh optimizer on zero gradients at a zero rate.
That step creates the state here too, but does not count: the first real one starts afresh.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

from torch.optim import Optimizer

from ..tensors.ranks import local_part

if TYPE_CHECKING:
    from ..players import Player


def is_probe(optimizer: Optimizer) -> bool:
    """Whether every step size and every gradient is zero."""
    groups = optimizer.param_groups
    if any(group["lr"] for group in groups):
        return False
    grads = [param.grad for group in groups for param in group["params"] if param.requires_grad]
    return bool(grads) and all(grad is not None and not local_part(grad).any() for grad in grads)


def create_placeholders(players: Sequence[Player], step: Callable[[], None]) -> None:
    """Take ``step`` for the state that it creates, unless there is some already."""
    if any(player.memory["steps"] or any(player.placeholders) for player in players):
        return
    before = []
    for player in players:
        player.collect()
        # Some bases, such as Adagrad, have their state from the start.
        ready = [(base, copy.deepcopy(list(base.state.values()))) for base in player.bases if base.state]
        before.append((player.params.clone(), dict(player.memory), ready))
        player.begin()
    try:
        step()
        for player in players:
            player.finish()
    finally:
        for player, (start, memory, ready) in zip(players, before):
            player.rollback.reset()
            player.params.copy_(start)
            player.fingerprint = None
            for base, states in ready:
                base.state.update(zip(list(base.state), states))
            player.memory, player.placeholders = memory, [True, *(base not in dict(ready) for base in player.bases)]


def drop_placeholders(player: Player) -> None:
    """Clear that state before the first real step."""
    for state, is_placeholder in zip((player.own_state, *(base.state for base in player.bases)), player.placeholders):
        if is_placeholder:
            state.clear()
    player.placeholders = ()
