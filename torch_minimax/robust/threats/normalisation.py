"""Between a model's inputs and the pixels in which a radius is measured."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ...constraints.box import Box
from ...errors import AttackWarning, warn
from .threat import fitted, rounded_inwards, widened

#: A number, one for each channel, or a tensor that broadcasts to a batch.
PerChannel = float | Sequence[float] | Tensor | None


class Normalisation:
    """Inputs that are ``(pixels - mean) / std``. With neither, they are the pixels, in whatever precision."""

    def __init__(self, mean: PerChannel = None, std: PerChannel = None) -> None:
        if (mean is None) != (std is None):
            raise ValueError("give mean and std together, as they were given to Normalize")
        self.mean, self.std = (
            None if each is None else torch.as_tensor(each, dtype=torch.float64, device="cpu").detach().clone()
            for each in (mean, std)
        )
        if self.mean is None or self.std is None:
            return
        if not (self.mean.isfinite().all() and self.std.isfinite().all() and (self.std > 0).all()):
            raise ValueError(f"mean must be finite and std above 0, got mean={mean} and std={std}")

    def pixels(self, inputs: Tensor) -> Tensor:
        """In at least float32."""
        wide = widened(inputs)
        if self.mean is None or self.std is None:
            return wide
        return wide * fitted("std", self.std, wide) + fitted("mean", self.mean, wide)

    def normalised(self, pixels: Tensor) -> Tensor:
        if self.mean is None or self.std is None:
            return pixels
        return (pixels - fitted("mean", self.mean, pixels)) / fitted("std", self.std, pixels)

    def inputs(self, points: Tensor, clean: Tensor) -> Tensor:
        """``points``, which are pixels near those of the inputs ``clean``, in the units and the dtype of ``clean``."""
        if self.std is not None:
            points = widened(clean) + (points - self.pixels(clean)) / fitted("std", self.std, points)
        return rounded_inwards(points, clean)

    def pixel_gradient(self, grad: Tensor) -> Tensor:
        return grad if self.std is None else (wide := widened(grad)) / fitted("std", self.std, wide)

    def require_in_range(self, inputs: Tensor, allowed: Box) -> None:
        """Clamping inputs that were normalised would quietly change what is measured."""
        if not inputs.is_floating_point():
            raise TypeError(f"inputs must be floating point, got {inputs.dtype}")
        if not inputs.numel():
            return
        pixels = self.pixels(inputs)
        # Normalising in half precision leaves black and white a little outside.
        slack: float | Tensor = 1e-5
        if self.mean is not None:
            sizes = (pixels.abs() + fitted("mean", self.mean, pixels).abs()).clamp(min=1)
            slack = (2 * torch.finfo(inputs.dtype).eps * sizes).clamp(min=1e-5)
        if not ((allowed.project(pixels) - pixels).abs() <= slack).all():
            if not inputs.isfinite().all():
                raise ValueError("the inputs hold NaN or infinite values: fill in or drop what is missing")
            span = f"[{pixels.min():g}, {pixels.max():g}], outside bounds=({allowed.low}, {allowed.high})"
            raise ValueError(
                f"inputs span {span}. If they are normalised, pass their mean= and std=, so that epsilon is in "
                "pixels. Other bounds are right only if epsilon is in the inputs' own units"
                if self.std is None
                else f"with mean and std undone, the pixels span {span}: are these the values that normalised them?"
            )
        if self.mean is not None and self.mean.any() and inputs.min() >= 0 and inputs.max() <= 1:
            warn(
                "mean and std say that the inputs are normalised already, but they all lie in [0, 1]. "
                "To attack pixels, leave mean and std out and normalise inside the model",
                AttackWarning,
            )


def require_in_range(inputs: Tensor, pixels: Box) -> None:
    """For inputs that are not normalised."""
    Normalisation().require_in_range(inputs, pixels)
