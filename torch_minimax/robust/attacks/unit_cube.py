"""A threat model as pyautoattack needs it: one radius, around points in [0, 1]."""

import math
from collections.abc import Callable
from itertools import count
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..threats.threat import Neighbourhood

Reshape = Callable[[Tensor], Tensor]
#: Square's L2 version tiles an image five times each way.
_SMALLEST_SIDE = 10
#: It works in float32, which resolves a smaller share of the range too coarsely.
_SMALLEST_RADIUS = 1e-4


class UnitCube(NamedTuple):
    centres: Tensor
    epsilon: float
    #: From points of the cube, and the examples that they are for, to pixels.
    pixels: Callable[[Tensor, Tensor], Tensor]


def is_rescaled_cube(around: Neighbourhood) -> bool:
    """Whether all features have one radius and one finite range, as the pixels of images do."""
    low, high = around.pixels.low, around.pixels.high
    if around.scale is not None or isinstance(low, Tensor) or isinstance(high, Tensor):
        return False
    return 0 < _SMALLEST_RADIUS * (high - low) <= around.epsilon


def in_unit_cube(around: Neighbourhood, for_square: bool) -> UnitCube:
    """Any other threat is centred on each example and measured in its radii, so that every allowed point is reached."""
    shape = around.clean.shape
    fold, unfold = _folding(shape, around.norm) if for_square else (_same, _same)
    # Under L2, Square would spend its radius on the padding.
    if is_rescaled_cube(around) and not (for_square and around.norm == "l2" and not _is_image(shape)):
        low, span = float(around.pixels.low), float(around.pixels.high - around.pixels.low)

        def rescaled(unit: Tensor, rows: Tensor) -> Tensor:
            return unfold(unit) if (low, span) == (0, 1) else low + span * unfold(unit).to(around.clean.dtype)

        return UnitCube(fold(((around.clean - low) / span).float()).contiguous(), around.epsilon / span, rescaled)

    def centred(unit: Tensor, rows: Tensor) -> Tensor:
        near, change = around.subset(rows), 2 * unfold(unit).to(around.clean.dtype) - 1
        if for_square:  # which stays on the ball's surface, so only its direction counts
            return near.farthest(change)
        return (near.clean + near.stretched(near.epsilon * change)).clamp(near.low, near.high)

    return UnitCube(torch.full_like(fold(around.clean), 0.5, dtype=torch.float32).contiguous(), 0.5, centred)


def _same(batch: Tensor) -> Tensor:
    return batch


def _is_image(shape: torch.Size) -> bool:
    return len(shape) == 4 and min(shape[2:]) >= _SMALLEST_SIDE


def _folding(shape: torch.Size, norm: str) -> tuple[Reshape, Reshape]:
    """To images that Square can take, which are not tiny and not taller than wide, and back."""
    if _is_image(shape):
        tall, (height, width) = shape[2] > shape[3], sorted(shape[2:])
        margins = _margins(height, width, norm)
        return (
            lambda batch: pad(batch.mT if tall else batch, margins),
            lambda images: (images[..., :height, :width].mT if tall else images[..., :height, :width]).contiguous(),
        )
    size = math.prod(shape[1:])
    side = max(_SMALLEST_SIDE, math.isqrt(size - 1) + 1)
    _, right, _, below = _margins(side + 1, side + 1, norm)  # its squares never reach the last row or column
    return (
        lambda batch: pad(
            pad(batch.flatten(1), (0, side**2 - size)).view(-1, 1, side, side), (0, right + 1, 0, below + 1)
        ),
        lambda images: images[..., :side, :side].flatten(1)[:, :size].reshape(-1, *shape[1:]),
    )


def _margins(height: int, width: int, norm: str) -> tuple[int, int, int, int]:
    """The least padding with which the tiles of Square's L2 start stay inside the image."""

    def fits(rows: int, length: int) -> bool:
        return norm != "l2" or rows % 5 // 2 <= length % (rows // 5)

    rows = next(rows for rows in count(height) if fits(rows, rows))
    columns = next(columns for columns in count(max(width, rows)) if fits(rows, columns))
    return 0, columns - width, 0, rows - height
