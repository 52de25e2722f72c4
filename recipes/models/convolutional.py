"""Small convolutional classifiers."""

from collections.abc import Sequence

import torch
from torch import nn

from .threshold import Threshold


def _classifier(
    features: Sequence[nn.Module], in_channels: int, size: Sequence[int], hidden: int, classes: int
) -> nn.Module:
    try:
        width = nn.Sequential(*features)(torch.zeros(1, in_channels, *size)).numel()
    except RuntimeError as error:
        raise ValueError(f"images of size {tuple(size)} are too small for this model") from error
    return nn.Sequential(*features, nn.Flatten(), nn.Linear(width, hidden), nn.ReLU(True), nn.Linear(hidden, classes))


def small(in_channels: int = 1, image_size: Sequence[int] = (28, 28), num_classes: int = 10) -> nn.Module:
    """Two strided convolutions and 100 hidden units."""
    features = [nn.Conv2d(in_channels, 16, 4, 2, 1), nn.ReLU(True), nn.Conv2d(16, 32, 4, 2, 1), nn.ReLU(True)]
    return _classifier(features, in_channels, image_size, 100, num_classes)


def deep(in_channels: int = 1, image_size: Sequence[int] = (28, 28), num_classes: int = 10) -> nn.Module:
    """:func:`small` with a 3 x 3 convolution in the middle and 200 hidden units."""
    convolutions = nn.Conv2d(in_channels, 16, 4, 2, 1), nn.Conv2d(16, 32, 3, 1, 1), nn.Conv2d(32, 32, 4, 2, 1)
    features = [layer for convolution in convolutions for layer in (convolution, nn.ReLU(True))]
    return _classifier(features, in_channels, image_size, 200, num_classes)


def thresholded(in_channels: int = 1, image_size: Sequence[int] = (28, 28), num_classes: int = 10) -> nn.Module:
    """:func:`deep` behind a :class:`Threshold`, for images that are nearly black and white (Chen et al., 2019).

    Adversarial training on MNIST learns a threshold anyway (Madry et al., 2018), but that one hides gradients.
    """
    return nn.Sequential(Threshold(), *deep(in_channels, image_size, num_classes).children())


def slim(in_channels: int = 1, image_size: Sequence[int] = (28, 28), num_classes: int = 10) -> nn.Module:
    """:func:`deep` at half its cost: both strides come first, and there are 100 hidden units."""
    convolutions = nn.Conv2d(in_channels, 16, 4, 2, 1), nn.Conv2d(16, 32, 3, 2, 1), nn.Conv2d(32, 32, 3, 1, 1)
    features = [layer for convolution in convolutions for layer in (convolution, nn.ReLU(True))]
    return _classifier(features, in_channels, image_size, 100, num_classes)


class Patches(nn.Module):
    """Stacks each 4 x 4 patch into channels, after padding to a multiple of 4 and to at least 16."""

    def forward(self, images: torch.Tensor) -> torch.Tensor:
        below, right = (max(-side % 4, 16 - side) for side in images.shape[-2:])
        padded = nn.functional.pad(images, (0, right, 0, below)) if below or right else images
        return nn.functional.pixel_unshuffle(padded, 4).contiguous(memory_format=torch.channels_last)


def patches(in_channels: int = 1, image_size: Sequence[int] = (28, 28), num_classes: int = 10) -> nn.Module:
    """Two convolutions over patches. On a CPU, attacking it costs about half as much as attacking :func:`small`."""
    features = [Patches(), nn.Conv2d(16 * in_channels, 64, 2), nn.ReLU(True), nn.Conv2d(64, 32, 3), nn.ReLU(True)]
    return _classifier(features, in_channels, image_size, 128, num_classes)


def thresholded_patches(in_channels: int = 1, image_size: Sequence[int] = (28, 28), num_classes: int = 10) -> nn.Module:
    return nn.Sequential(Threshold(), *patches(in_channels, image_size, num_classes).children())


def lenet(in_channels: int = 1, image_size: Sequence[int] = (28, 28), num_classes: int = 10) -> nn.Module:
    """The finite-max papers' network. Pooling before ReLU gives the same function for less work."""
    convolutions = nn.Conv2d(in_channels, 20, 5), nn.Conv2d(20, 50, 5)
    features = [layer for convolution in convolutions for layer in (convolution, nn.MaxPool2d(2), nn.ReLU(True))]
    return _classifier(features, in_channels, image_size, 500, num_classes)
