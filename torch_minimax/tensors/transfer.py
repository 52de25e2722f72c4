"""Copies between the host and a device."""

import torch
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from .private import writes_to

#: For each constant on the host, its copies by device and dtype, with the count of writes that they reflect.
_uploads = WeakIdKeyDictionary()


def sent(tensor: Tensor, device: torch.device | str) -> Tensor:
    """``tensor`` on ``device``. The host waits for the copy only where it must.

    A copy towards the CPU could be read before it is whole, and MPS reads its source later, when it may be gone.
    """
    return tensor.to(device, non_blocking=tensor.is_cpu and torch.device(device).type not in ("cpu", "mps"))


def constant_like(constant: Tensor, like: Tensor) -> Tensor:
    """``constant`` on the device and in the dtype of ``like``. It is uploaded once, and again if it is changed."""
    if like.is_cpu or not constant.is_cpu or constant.requires_grad or constant.is_inference():
        return constant.to(like)
    copies, key, writes = _uploads.setdefault(constant, {}), (like.device, like.dtype), writes_to([constant])
    if key not in copies or copies[key][0] != writes:
        with torch.inference_mode(False):  # or autograd could not use it later
            copies[key] = writes, sent(constant.to(like.dtype), like.device)
    return copies[key][1]
