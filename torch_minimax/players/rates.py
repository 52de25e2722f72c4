"""Carrying something that was measured at one step size over to another, as a scheduler makes necessary."""

import torch


def is_comparable(lr: float, earlier_lr: float, dtype: torch.dtype) -> bool:
    """Whether a move made at ``earlier_lr`` still says anything at ``lr``.

    A very short move is mostly rounding, as at the end of a cosine, and a warm restart would magnify that.
    """
    return bool(earlier_lr > 0 and lr <= earlier_lr * torch.finfo(dtype).eps ** -0.25)
