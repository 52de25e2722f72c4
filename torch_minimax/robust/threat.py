"""What an attacker may do to a batch: an L∞ or L2 ball around each input, cut to the pixel range."""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..constraints.balls import unit_rows
from ..constraints.base import matched
from ..constraints.box import Box
from ..errors import choice, number
from ..tensors.vector import wide_dtype

Bounds = Sequence[float | Tensor] | None


def norm_name(norm: Any) -> str:
    """``"linf"`` or ``"l2"``, from the usual spellings."""
    names = {"inf": "linf", "2": "l2", "2.0": "l2"}
    return choice("norm", names.get(str(norm).lower(), str(norm).lower()), ("linf", "l2"))


def radius(epsilon: Any) -> float:
    if isinstance(epsilon, (list, tuple)) or (isinstance(epsilon, Tensor) and epsilon.numel() != 1):
        raise ValueError("epsilon must be one number, in pixels; for normalised images, pass their mean= and std=")
    return number("epsilon", epsilon)


def pixel_range(bounds: Bounds) -> Box:
    if bounds is not None and (not hasattr(bounds, "__len__") or len(bounds) != 2):
        raise TypeError(f"bounds must be (low, high) or None, got {bounds!r}")
    return Box() if bounds is None else Box(*bounds)


def widened(inputs: Tensor) -> Tensor:
    """Ascent runs in at least float32: in half precision a short step would be rounded away."""
    return inputs.to(wide_dtype(inputs.dtype))


def rounded_inwards(points: Tensor, clean: Tensor) -> Tensor:
    """In ``clean``'s dtype. Rounding to the nearest half would leave the ball by a good part of its radius."""
    if points.dtype == clean.dtype:
        return points
    rounded, center = points.to(clean.dtype), clean.float()
    return torch.where((rounded - center).abs() > (points - center).abs(), rounded.nextafter(clean), rounded)


class Neighbourhood:
    """The allowed points around ``clean``, one set per example along the first dimension.

    Without ``exact``, the L2 projection skips its sort and may land a little inside the ball.
    """

    def __init__(self, clean: Tensor, epsilon: float, norm: str, pixels: Box, exact: bool = True) -> None:
        self.clean, self.epsilon, self.norm, self.exact = clean, epsilon, norm, exact
        wide = clean.to(wide_dtype(clean.dtype))
        self.low = rounded_inwards((wide - epsilon).clamp_(min=matched(pixels.low, wide)), clean)
        self.high = rounded_inwards((wide + epsilon).clamp_(max=matched(pixels.high, wide)), clean)

    def subset(self, keep: Tensor) -> Neighbourhood:
        part = copy.copy(self)
        part.clean, part.low, part.high = self.clean[keep], self.low[keep], self.high[keep]
        return part

    def sample(self) -> Tensor:
        """A point drawn uniformly from each ball, then cut to the range."""
        if self.norm == "linf":
            return self.project_(torch.empty_like(self.clean).uniform_(-1, 1).mul_(self.epsilon).add_(self.clean))
        direction, _ = unit_rows(_rows(torch.randn_like(self.clean)))
        radius = self.epsilon * torch.rand_like(direction[:, :1]) ** (1 / direction.shape[1])
        return self.project_(self.clean + (direction * radius).view(self.clean.shape).to(self.clean.dtype))

    def ascend_(self, points: Tensor, grad: Tensor, step: float) -> Tensor:
        """One projected steepest-ascent step of length ``step`` for each example."""
        direction = grad.sign() if self.norm == "linf" else unit_rows(_rows(grad))[0].view(grad.shape)
        return self.project_(points.add_(direction, alpha=step))

    def project_(self, points: Tensor) -> Tensor:
        if self.norm == "l2":
            offset = points.to(wide_dtype(points.dtype)) - self.clean
            room = torch.where(offset > 0, self.high - self.clean, self.clean - self.low)
            shrink = _shrink_factor(_rows(offset).square(), _rows(room).square(), self.epsilon**2, self.exact)
            points.copy_(rounded_inwards(self.clean + offset * shrink.view(-1, *[1] * (points.ndim - 1)), self.clean))
        return points.clamp_(self.low, self.high)


def _rows(batch: Tensor) -> Tensor:
    return batch.reshape(len(batch), math.prod(batch.shape[1:])).to(wide_dtype(batch.dtype))


def _shrink_factor(offset: Tensor, room: Tensor, budget: float, exact: bool) -> Tensor:
    """The largest t <= 1 with sum(min(t² offset, room)) <= budget per row; all three are squared lengths.

    Scaling by t and then clipping is the exact projection onto the ball and the box together. The sum is
    concave and piecewise linear in t², so its root is the largest root of its pieces, and any one is feasible.
    """
    inside = torch.minimum(offset, room).sum(dim=1) <= budget
    if exact:
        order = torch.where(offset > 0, room / offset, math.inf).argsort(dim=1)
        offset, room = offset.gather(1, order), room.gather(1, order)
        clipped, free = room.cumsum(dim=1) - room, offset.flip(1).cumsum(dim=1).flip(1)
        roots = torch.where(free > 0, (budget - clipped) / free, 0.0).amax(dim=1)
    else:  # the piece on which only entries with no room at all are clipped
        roots = budget / (offset * room.sign()).sum(dim=1)
    return torch.where(inside, 1.0, roots.clamp(0, 1).sqrt())
