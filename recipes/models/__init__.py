"""Networks, and loading their weights. Configs and saved models name these."""

from .convolutional import deep, lenet, patches, slim, small, thresholded, thresholded_patches
from .residual import preact_resnet18, resnet, strided

__all__ = [
    "deep",
    "lenet",
    "patches",
    "preact_resnet18",
    "resnet",
    "slim",
    "small",
    "strided",
    "thresholded",
    "thresholded_patches",
]
