"""Keeping the ranks' copies of a game equal."""

import gc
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
        if torch.is_grad_enabled() and module.forward is not module.module:  # an attack goes round the wrapper
            self.armed = module.require_backward_grad_sync


class Replicas:
    """Gives all ranks one start, and knows which gradients DDP has averaged already."""

    def __init__(self) -> None:
        self._aligned: set[Tensor] = set()
        self._reducers: list[tuple[_Reducer, set[Tensor]]] | None = None

    def __reduce__(self) -> Any:
        return Replicas, ()

    def align(self, players: Sequence[Player], group: Any, device: torch.device | None = None) -> None:
        """Give each parameter the first rank's value before its first step, as DDP does for its own."""
        params = [p for player in players if not player.local for each in player.param_groups for p in each["params"]]
        if len(params) > len(self._aligned):
            for param in params:
                if param not in self._aligned and not (is_sharded(param) or is_flattened(param)):
                    value = param.detach().to(device, copy=True).contiguous()
                    dist.broadcast(value, group=group, group_src=0)
                    param.data.copy_(value)  # through `.data`, so that a forward pass made before stays usable
            self._aligned = set(params)

    def averaged_by_ddp(self, players: Sequence[Player], group: Any) -> set[Tensor]:
        """The parameters whose ``.grad`` DDP's reducer has just averaged. In doubt, one is left out."""
        if self._reducers is None:
            self._reducers = _hook_reducers({param for player in players for param in player.params}, group)
        averaged = set().union(*(params for reducer, params in self._reducers if reducer.armed))
        self.disarm()
        return averaged

    def disarm(self) -> None:
        for reducer, _ in self._reducers or ():
            reducer.armed = False


def _hook_reducers(params: set[Tensor], group: Any) -> list[tuple[_Reducer, set[Tensor]]]:
    """Nothing leads from a parameter to its DDP wrapper, and Lightning's wraps the pair's owner: so search, once."""
    reducers = []
    for module in gc.get_objects():
        if issubclass(type(module), DistributedDataParallel) and getattr(module, "process_group", None) is group:
            named = module.module.named_parameters()
            if own := params & {p for name, p in named if p.requires_grad and name not in module.parameters_to_ignore}:
                reducers.append((_Reducer(), own))
                module.register_forward_hook(reducers[-1][0])
    return reducers
