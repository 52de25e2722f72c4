"""Networks, and loading their weights. Configs and saved models name these."""

from .convolutional import deep, lenet, patches, small, thresholded, thresholded_patches
from .residual import preact_resnet18, resnet

__all__ = ["deep", "lenet", "patches", "preact_resnet18", "resnet", "small", "thresholded", "thresholded_patches"]
