"""Reasons to distrust a figure that show before any attack has run."""

from collections.abc import Iterator

import torch
from torch import Tensor

from ..attacks.margins import Classifier, lead_of, rivals, rounding_of, slope
from ..threats.threat import WHOLE_RANGE, Neighbourhood, Radii

#: The examples on which the gradient is checked, and the share of the radius over which it is.
_CHECKED, _STRETCH = 32, 0.02


def doubts_of_threat(around: Neighbourhood, radii: Radii) -> Iterator[str]:
    high, pixels = around.pixels.high, around.clean
    if radii.cover(around.pixels, around.norm, pixels):
        yield WHOLE_RANGE
    in_bytes = pixels.ndim == 4 and pixels.numel() and pixels.min() >= 0 and 100 < pixels.max() <= 255
    if 0 < around.epsilon < 1 and (in_bytes or (not isinstance(high, Tensor) and high == 255)):
        yield (
            f"pixels run up to 255, so epsilon={around.epsilon:g} is less than one grey level. "
            f"If it is meant for pixels in [0, 1], pass {255 * around.epsilon:g}"
        )


def doubts_of_gradient(classify: Classifier, around: Neighbourhood, labels: Tensor) -> Iterator[str]:
    """Compares it with a finite difference, along a short random stretch inside each ball.

    A few examples are tried several times each, so that the kinks of an honest network are outvoted.
    """
    rows = torch.arange(_CHECKED, device=labels.device) % len(labels)
    near, labels = around.subset(rows), labels[rows]
    middle, other = near.sample(), near.sample()
    middle, half = (near.clean + middle + other) / 3, _STRETCH * (middle - other) / 2
    gain = lead_of(rivals(classify(near.clean), labels)[:, 0], labels)
    _, grad, logits = slope(classify, middle, gain, 1)
    ahead, behind = middle + half, middle - half
    found, expected = gain(classify(ahead)) - gain(classify(behind)), (grad * (ahead - behind)).flatten(1).sum(dim=1)
    # A gradient of zero has a doubt of its own, and a difference that is lost in rounding says nothing.
    telling = grad.flatten(1).any(dim=1) & (found.abs().maximum(expected.abs()) > rounding_of(logits))
    if telling.sum() >= _CHECKED // 4 and ((found - expected) / found)[telling].abs().median() > 0.3:
        yield (
            "the model masks its gradients, or replaces them: they do not match finite differences. Unless that is a "
            "stand-in that you chose, as in BPDA, look for a branch under no_grad or detach(). Attacks that follow "
            "gradients may be far too weak"
        )
