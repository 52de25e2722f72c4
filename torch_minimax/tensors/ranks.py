"""Communication between ranks.

A pair's own passes use ``torch.autograd.grad``, which DistributedDataParallel's reducer never sees.
Averaging here instead lets a step take any number of passes, each for one player or both.
"""

import sys
from collections import defaultdict
from collections.abc import Collection
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from .private import fully_sharded_modules, is_flattened
from .transfer import sent
from .vector import Gradient, Vector

_AVAILABLE = dist.is_available()


def in_process_group() -> bool:
    return _AVAILABLE and dist.is_initialized()


def process_group(setting: Any) -> Any:
    """The group that ``distributed=setting`` selects, or None when there is nobody to talk to."""
    if setting is False or not in_process_group():
        return None
    group = dist.group.WORLD if setting is True else setting
    return group if dist.get_world_size(group) > 1 else None


def is_sharded(tensor: Tensor) -> bool:
    module = sys.modules.get("torch.distributed.tensor")
    return module is not None and isinstance(tensor, module.DTensor)


def local_part(tensor: Tensor) -> Tensor:
    return tensor.to_local() if is_sharded(tensor) else tensor  # type: ignore[attr-defined]


def shard_like(whole: Tensor, sharded: Any) -> Tensor:
    """This rank's part of ``whole``, broadcast to the shape of ``sharded``. Nothing is communicated."""
    from torch.distributed.tensor import distribute_tensor

    spread = whole.expand(sharded.shape)
    return distribute_tensor(spread, sharded.device_mesh, sharded.placements, src_data_rank=None).to_local()


def gathers_in_forward(module: torch.nn.Module) -> bool:
    """Whether FSDP, of either kind, makes each pass through the module a collective."""
    fsdp = sys.modules.get("torch.distributed.fsdp")
    return fsdp is not None and isinstance(module, (fsdp.FSDPModule, fsdp.FullyShardedDataParallel))


def reshard() -> None:
    """Drop FSDP's gathered copies. After a forward with no backward they stay, and would hide a write to the shards."""
    for module in fully_sharded_modules():
        module.reshard()


def mean_over_ranks(tensors: list[Tensor], group: Any, device: torch.device | None = None) -> list[Tensor]:
    """New tensors with the mean over ranks, using one all-reduce per device and dtype.

    NCCL takes no tensor from the host, so all go by way of ``device``.
    """
    buckets = defaultdict(list)
    for position, tensor in enumerate(tensors):
        buckets[tensor.device, tensor.dtype].append(position)
    means = list(tensors)
    for (home, dtype), positions in buckets.items():
        bucket = Vector([tensors[i].to_dense() for i in positions])
        flat = sent(bucket.flatten(), device or home).div_(dist.get_world_size(group))
        dist.all_reduce(flat, group=group)
        for position, mean in zip(positions, bucket.unflatten(flat.to(home, dtype))):
            means[position] = mean
    return means


def mean_gradient(
    gradient: Gradient,
    params: Vector,
    group: Any,
    averaged: Collection[Tensor] = (),
    device: torch.device | None = None,
) -> Gradient:
    """Average a gradient over ranks, but for the parameters in ``averaged``.

    A parameter stays unused only if no rank used it.
    """
    # FSDP has already averaged the gradients of its own parameters.
    shared = [
        i for i, param in enumerate(params) if not (param in averaged or is_sharded(param) or is_flattened(param))
    ]
    if not shared:
        return gradient
    dense = gradient.filled(params)
    usage = params[shared[0]].new_ones(len(shared))
    for slot, position in enumerate(shared):
        if position in gradient.unused:
            usage[slot].zero_()
    *means, usage = mean_over_ranks([*(dense[i] for i in shared), usage], group, device)
    used = usage.tolist() if gradient.unused else [True] * len(shared)
    result: list[Tensor | None] = list(gradient)
    for position, mean, by_some_rank in zip(shared, means, used):
        if by_some_rank:
            result[position] = mean
    return Gradient.of(result)


def true_on_all_ranks(verdict: bool, device: torch.device | None, group: Any) -> bool:
    vote = torch.full((), int(verdict), device=device)
    dist.all_reduce(vote, op=dist.ReduceOp.MIN, group=group)
    return bool(vote)


def gather_rows(indices: Tensor, rows: Tensor, group: Any) -> list[tuple[Tensor, Tensor]]:
    """Every rank's indices and rows, in rank order. Ranks may hold different numbers of them."""

    def gather(tensor: Tensor) -> list[Tensor]:
        parts = [torch.empty_like(tensor) for _ in range(dist.get_world_size(group))]
        dist.all_gather(parts, tensor, group=group)
        return parts

    lengths = torch.cat(gather(torch.full((1,), len(indices), device=rows.device))).tolist()

    def padded(tensor: Tensor) -> Tensor:
        return torch.cat([tensor, tensor.new_zeros(max(lengths) - len(tensor), *tensor.shape[1:])]).contiguous()

    everyone = zip(gather(padded(sent(indices, rows.device))), gather(padded(rows)), lengths)
    return [(their_indices[:n], their_rows[:n]) for their_indices, their_rows, n in everyone]
