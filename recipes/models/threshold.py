"""A layer that thresholds pixels, and what it means for the threat."""

import math

import torch
from torch import nn


class Threshold(nn.Module):
    """Pixels under 0.4 become 0 and those over 0.6 become 1, with a ramp between.

    Its backward pass is the identity, as in BPDA (Athalye, Carlini and Wagner, 2018). That suits L∞ attacks, which
    move each pixel by itself. An L2 attack would spend its radius on pixels that it cannot carry over the threshold.
    """

    #: How far a black or white pixel is from the ramp.
    MARGIN = 0.4

    def forward(self, images: torch.Tensor) -> torch.Tensor:
        fixed = images.detach()
        return (5 * fixed - 2).clamp_(0, 1) + (images - fixed)


def has_threshold(model: nn.Module) -> bool:
    return any(isinstance(layer, Threshold) for layer in model.modules())


def margin(model: nn.Module) -> float:
    """The largest change of a black or white pixel that training can teach the model to withstand."""
    return Threshold.MARGIN if has_threshold(model) else math.inf


def caveat(model: nn.Module, norm: str, training_radius: float = 0.0) -> str:
    """A line that warns of a threat which does not suit the model, or nothing."""
    if norm == "l2" and has_threshold(model):
        return "Note: the model thresholds its pixels, which misleads L2 attacks, so the figure is too high\n"
    if training_radius > margin(model):
        return f"Note: a radius of {training_radius:g} gets past the model's threshold. Lower train_radius.\n"
    return ""
