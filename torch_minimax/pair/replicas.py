"""Keeping the ranks' copies of a game equal.

Equal starts and averaged gradients are enough for that. It assumes that every rank builds the same pair, and takes
the same steps with the same number of passes.
"""

from collections.abc import Sequence
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor
from torch.nn.parallel import DistributedDataParallel

from ..players import Player
from ..tensors.private import is_flattened
from ..tensors.ranks import is_sharded


class _Reducer:
    """A forward hook on a DDP module. It notes whether the coming backward pass will be averaged."""

    def __init__(self) -> None:
        self.armed = False

    def __call__(self, module: DistributedDataParallel, *unused: Any) -> None:
        # An attack calls the inner module in place of DDP's own `forward`, and such a pass is not averaged.
        if torch.is_grad_enabled() and module.forward is not module.module:
            self.armed = module.require_backward_grad_sync


class Replicas:
    """Gives all ranks one start, and knows which gradients DDP has averaged already."""

    def __init__(self) -> None:
        self._aligned: set[Tensor] = set()
        self._reducers: dict[DistributedDataParallel, tuple[_Reducer, set[Tensor]]] = {}

    def __reduce__(self) -> Any:
        return Replicas, ()

    def align(self, players: Sequence[Player], group: Any, device: torch.device | None = None) -> None:
        """Give each parameter the first rank's value before its first step, as DDP does for its own."""
        for player in players:
            player.refresh()
        params = [p for player in players if not player.local for each in player.param_groups for p in each["params"]]
        if not self._aligned.issuperset(params):
            for param in params:
                if param not in self._aligned and not (is_sharded(param) or is_flattened(param)):
                    value = param.detach().to(device, copy=True).contiguous()
                    dist.broadcast(value, group=group, group_src=0)
                    param.data.copy_(value)  # Through `.data`, so that an earlier forward pass stays usable.
            self._aligned = set(params)

    def averaged_by_ddp(self, players: Sequence[Player], group: Any) -> set[Tensor]:
        """The parameters whose ``.grad`` DDP's reducer has just averaged, if the pair was given the wrapper.

        In doubt one is left out, since averaging it again changes nothing.
        """
        averaged = set().union(*(params for reducer, params in self._reducers.values() if reducer.armed))
        self.disarm()
        for module in (module for player in players for module in player.module_buffers.modules):
            is_new = isinstance(module, DistributedDataParallel) and module not in self._reducers
            if is_new and module.process_group is group:
                self._hook(module)
        return averaged

    def _hook(self, wrapper: Any) -> None:
        named = wrapper.module.named_parameters()
        own = {param for name, param in named if param.requires_grad and name not in wrapper.parameters_to_ignore}
        self._reducers[wrapper] = (reducer := _Reducer()), own
        wrapper.register_forward_hook(reducer)

    def disarm(self) -> None:
        """Forget the forward passes so far, before a closure makes its own."""
        for reducer, _ in self._reducers.values():
            reducer.armed = False
