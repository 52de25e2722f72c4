"""Parameters that a forward pass writes to, as a data-dependent initialisation does."""

from typing import Any

import torch
from torch import Tensor
from torch.nn.parameter import is_lazy

from ...errors import StateWarning, warn
from ..player import Player


class FirstUse:
    """The values that new parameters have before a pass, kept only while it runs."""

    def __init__(self, pair: Any, undoes: bool) -> None:
        self.pair, self._before = pair, {}
        for player in pair.members:
            if not player.self_contained and (_holds_copies(player) or (undoes and player.module_buffers.modules)):
                fresh = ((place, p) for place, p in enumerate(player.params) if p in player.roster.fresh)
                self._before[player] = [(place, p, p.detach().clone()) for place, p in fresh if not is_lazy(p)]

    def keep(self) -> None:
        """Write what the pass changed into the method's copies of the point, which would otherwise wipe it."""
        for player in filter(_holds_copies, self._before):
            for place, param, old in self._before[player]:
                if not self.pair.keeps_initialisation:
                    if not (param.is_meta or torch.equal(param, old)):
                        return warn_of_lost_writes(self.pair.name)
                    continue
                start, changed = player.rollback.start, param != old
                for copy in [start and start[place], *player.own_state.get(param, {}).values()]:
                    if isinstance(copy, Tensor) and copy.shape == param.shape:
                        copy.copy_(torch.where(changed & (copy == old), param, copy))

    def take_back_if_not_finite(self) -> None:
        """After a failure. The flags that go with the values are known only for modules."""
        for player, entries in self._before.items():
            changed = {param: old for _, param, old in entries if not (param.is_meta or torch.equal(param, old))}
            if player.module_buffers.modules and not all(param.isfinite().all() for param in changed):
                player.module_buffers.reset = changed.keys()
                for param, old in changed.items():
                    param.copy_(old)
            elif player.rollback.start is not None:  # the undo will wipe them
                player.module_buffers.reset = changed.keys()


def _holds_copies(player: Player) -> bool:
    return player.looking_ahead or bool(player.own_state)


def warn_of_lost_writes(method: str) -> None:
    warn(
        f"the closure changes parameters in place, but {method} runs it at a point that it leaves again, so the change "
        "is lost. For an initialisation, call the model once before the step; for bounds, use a constraint",
        StateWarning,
    )
