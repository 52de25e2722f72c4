"""The race's two ways to raise a wrong class's lead: by gradients, and by random search.

Each works on one batch, and neither makes the host wait at every step.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..threats.threat import Neighbourhood, per_row
from .margins import Classifier, lead_of, slope, wrong_lead

#: A search looks this often for examples that it has broken, and drops them.
_QUERIES_BETWEEN_LOOKS = 25
#: With few examples left, a search tries several changes to each at once, so that a batch has about so many rows.
_ROWS, _MOST_AT_ONCE = 64, 4

#: The share of an input that a search changes at first. It shrinks to one pixel.
_FIRST_SHARE = 0.1


class Best(NamedTuple):
    """For each row, the point with the highest margin so far. A margin above 0 means that the model is fooled."""

    points: Tensor
    margins: Tensor

    def with_better(self, points: Tensor, margins: Tensor) -> "Best":
        """A tie goes to the new point, so that a search can cross a plateau."""
        better = margins >= self.margins
        return Best(points.where(per_row(better, points), self.points), margins.where(better, self.margins))


def ascend(
    classify: Classifier, around: Neighbourhood, labels: Tensor, aims: Tensor, start: Tensor | None, steps: int
) -> tuple[Best, Tensor]:
    """Steepest ascent on the lead of the class ``aims``. Also returns the highest that lead has been.

    The step falls along a cosine. Without a ``start`` it begins at random. Under L2 it then also begins in a ball
    that holds the whole L∞ one, and shrinks that over half the steps, which finds where to gather the change. Croce
    and Hein (2021) shrink the radius for L1 attacks in this way.
    """
    gain, first_step = lead_of(aims, labels), 2 if start is None else 1
    widest = math.sqrt(around.clean[0].numel()) if start is None and around.norm == "l2" else 1
    points = around.corner() if start is None else start.clone()
    leads = torch.full_like(labels, -math.inf, dtype=points.dtype)
    best, ball = Best(points.clone(), leads), around
    for step in range(steps + 1):
        if step < steps:
            lead, grad, logits = slope(classify, points, gain, 1)
        else:
            lead = gain(logits := classify(points))
        if ball is around:
            best, leads = best.with_better(points, wrong_lead(logits, labels).to(leads)), leads.fmax(lead.to(leads))
        if step < steps:
            left = 1 - 2 * step / steps
            ball = around.with_radius(around.epsilon * widest**left) if left > 0 and widest > 1 else around
            share = 0.015 + 0.985 * (1 + math.cos(math.pi * step / steps)) / 2
            ball.project_(points.add_(ball.steepest_inside(points, grad), alpha=first_step * share * ball.epsilon))
    return best, leads


def search(classify: Classifier, around: Neighbourhood, labels: Tensor, start: Tensor, queries: int) -> Best:
    """Random search in the manner of Square (Andriushchenko et al., 2020): change one block, and keep what gains."""
    found, spent = Best(start.clone(), wrong_lead(classify(start), labels).to(start)), 0
    size = math.prod(around.clean.shape[2:] if around.clean.ndim == 4 else around.clean.shape[1:])
    while spent < queries and len(rows := (found.margins <= 0).nonzero().flatten()):
        copies = max(1, min(_MOST_AT_ONCE, _ROWS // len(rows), queries - spent))
        near, own = around.subset(rows.repeat(copies)), labels[rows].repeat(copies)
        best = Best(found.points[rows], found.margins[rows])
        for _ in range(min(_QUERIES_BETWEEN_LOOKS, (queries - spent) // copies)):
            share = _FIRST_SHARE * min(1, 1 / (_FIRST_SHARE * size)) ** (spent / queries)
            points = _changed(near, torch.cat([best.points] * copies), share)
            margins = wrong_lead(classify(points), own).to(best.margins)
            for tried in zip(points.chunk(copies), margins.chunk(copies)):
                best = best.with_better(*tried)
            spent += copies
        found.points[rows], found.margins[rows] = best
    return found


def _changed(around: Neighbourhood, points: Tensor, share: float) -> Tensor:
    block, is_image = _block(points, share), points.ndim == 4
    upwards = torch.rand((*points.shape[:2], 1, 1) if is_image else points.shape, device=points.device) < 0.5
    face = around.high.where(upwards, around.low)
    if around.norm == "linf":
        changed = face.where(block, points)
        # A change that changes nothing would waste its query, so that block goes to the opposite face.
        same = per_row((changed == points).flatten(1).all(dim=1), points)
        return around.low.where(upwards, around.high).where(block & same, changed)
    # Under L2 the block gets a tenth to a third of the radius, and the whole change is scaled back to the sphere.
    towards = around.stretched((face - points).sign() * block)
    length = around.epsilon * 0.1 * 3 ** torch.rand(len(points), device=points.device)
    change = (points + _of_length(around, towards, length)).clamp_(around.low, around.high) - around.clean
    return (around.clean + _of_length(around, change, around.epsilon)).clamp_(around.low, around.high)


def _of_length(around: Neighbourhood, change: Tensor, length: Tensor | float) -> Tensor:
    return change * per_row(length / around.length(change), change).nan_to_num(0.0, 0.0)


def _block(points: Tensor, share: float) -> Tensor:
    """A mask for each row: a square of an image, or else any features, with about that share of them."""
    if points.ndim != 4:
        draws = torch.rand_like(points)
        return draws <= per_row(draws.flatten(1).amin(dim=1).clamp(min=share), points)
    sides = []
    for length in points.shape[2:]:
        side = max(1, round(length * math.sqrt(share)))
        offsets = torch.arange(length, device=points.device) - torch.randint(
            length - side + 1, (len(points), 1), device=points.device
        )
        sides.append((offsets >= 0) & (offsets < side))
    return sides[0][:, None, :, None] & sides[1][:, None, None, :]
