"""What happens to a gradient between autograd and the update: the finite check, clipping, loss scaling."""

import math
from typing import Any

import torch
from torch import Tensor

from .ranks import is_sharded, local_part
from .vector import Gradient, Vector


def all_finite(tensors: list[Tensor]) -> bool:
    """One cheap reduction decides the usual case. It can overflow, so a failure is checked exactly."""
    if not tensors:
        return True
    if type(tensors[0]) is not Tensor:
        tensors = [local_part(tensor) for tensor in tensors]
    if _sums_are_cheap(tensors[0]):
        total = 0.0
        for tensor in tensors:
            total += (_summary(tensor) if tensor.ndim else tensor).item()
    else:
        total = Vector(each.coalesce().values() if each.is_sparse else each for each in tensors).norm().item()
    return math.isfinite(total) or all(bool(tensor.to_dense().isfinite().all()) for tensor in tensors)


def _sums_are_cheap(tensor: Tensor) -> bool:
    """On other devices each would wait for the device."""
    return tensor.is_cpu


def _summary(tensor: Tensor) -> Tensor:
    """A scalar that is finite if the tensor is. A sum's gradient is one number broadcast, so that one will do."""
    broadcast = not (tensor.is_sparse or any(tensor.stride())) and tensor.numel()
    return tensor.as_strided((), ()) if broadcast else tensor.sum()


def gradient_norm(gradient: Gradient) -> Tensor:
    """The norm of a player's whole gradient, the same on every rank."""
    used = gradient.used()
    parts = Vector([tensor.to_dense() for tensor in used if not is_sharded(tensor)])
    if shards := Vector([tensor for tensor in used if is_sharded(tensor)]):
        parts.append(shards.norm().full_tensor())  # type: ignore[attr-defined]
    return parts.norm() if parts else torch.zeros(())


def clipped(gradient: Gradient, max_norm: float | None, max_value: float | None) -> Gradient:
    """Clip as ``torch.nn.utils.clip_grad_value_`` and ``clip_grad_norm_`` do, in that order."""
    if max_value is not None:
        gradient = gradient.with_used([_clamped(grad, max_value) for grad in gradient.used()])
    if max_norm is not None:
        factor = (max_norm / (gradient_norm(gradient) + 1e-6)).clamp(max=1.0)
        gradient = gradient.with_used([grad * factor.to(grad.device) for grad in gradient.used()])
    return gradient


def _clamped(grad: Tensor, bound: float) -> Tensor:
    if not grad.is_sparse:
        return grad.clamp(-bound, bound)
    summed = grad.clone().coalesce()
    summed.values().clamp_(-bound, bound)
    return summed


def update_scale(scaler: Any, overflowed: bool, device: torch.device) -> None:
    """Tell a GradScaler how a whole game step went.

    A scaler learns of overflow only by unscaling an optimizer, once per update. A step has many passes,
    so their joint verdict is handed over as the gradient of a stand-in parameter.
    """
    stand_in = torch.zeros(1, device=device)
    stand_in.grad = torch.full_like(stand_in, math.inf if overflowed else 0.0)
    scaler.unscale_(torch.optim.SGD([stand_in]))
    scaler.update()
