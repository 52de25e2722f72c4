"""The recipes' classifiers, and saving and loading a trained one."""

from __future__ import annotations

import copy
import itertools
import json
import pickle
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from torch import nn

import torch_minimax as tm

from ..runtime.building import build

MODEL_FORMAT = 1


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


def thresholded(in_channels: int = 1, image_size: Sequence[int] = (28, 28), num_classes: int = 10) -> nn.Module:
    """:func:`deep` behind a :class:`Threshold`, for images that are nearly black and white (Chen et al., 2019).

    Adversarial training on MNIST learns a threshold anyway (Madry et al., 2018), but that one hides gradients.
    """
    return nn.Sequential(Threshold(), *deep(in_channels, image_size, num_classes).children())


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


def logits(model: nn.Module, images: torch.Tensor) -> torch.Tensor:
    """The model's answer, without any auxiliary outputs."""
    return tm.robust.logits_of(model(images))


def device_of(model: nn.Module) -> torch.device:
    return next(itertools.chain(model.parameters(), model.buffers()), torch.empty(0)).device


def in_float32(model: nn.Module) -> nn.Module:
    """The model, or a float32 copy. In half precision, attacks lose gradients and part of their radius."""
    return model if all(p.dtype == torch.float32 for p in model.parameters()) else copy.deepcopy(model).float()


def build_network(spec: dict[str, Any], shape: Sequence[int], num_classes: int) -> Any:
    """Call ``spec``'s target, with ``in_channels``, ``image_size`` and ``num_classes`` if it names them."""
    return build(spec, in_channels=shape[0], image_size=tuple(shape[1:]), num_classes=num_classes)


def build_classifier(spec: dict[str, Any], shape: Sequence[int], num_classes: int) -> nn.Module:
    """The classifier that ``spec`` names, checked against the data's shape and classes."""
    model = build_network(spec, shape, num_classes)
    if not isinstance(model, nn.Module):
        raise ValueError(f"model._target_={spec['_target_']} must build a torch.nn.Module, got {type(model).__name__}")
    return require_fit(model, shape, num_classes).train()


def require_fit(model: nn.Module, shape: Sequence[int], num_classes: int) -> nn.Module:
    """``model`` in eval mode, if it classifies such images."""
    try:
        with torch.no_grad():
            found = tuple(logits(model.eval(), torch.zeros(2, *shape)).shape)
    except RuntimeError as error:
        raise ValueError(f"the model does not accept images of shape {tuple(shape)}: {error}") from error
    if len(found) != 2 or found[1] < num_classes:
        raise ValueError(f"the model returns shape {found} for 2 images, but the data has {num_classes} classes")
    return model


def model_record(model: nn.Module, spec: dict[str, Any], shape: Sequence[int], num_classes: int) -> dict[str, Any]:
    """What :func:`load_model` reads: tensors and primitives only."""
    weights = {name: tensor.cpu().contiguous() for name, tensor in model.state_dict().items()}
    return {"format": MODEL_FORMAT, "model": spec, "shape": list(shape), "num_classes": num_classes, "weights": weights}


def read_weights_only(path: Path) -> Any:
    try:
        return torch.load(path, map_location="cpu", weights_only=True)
    except pickle.UnpicklingError as error:
        reason = (
            "holds more than tensors and numbers; save a state_dict()"
            if "GLOBAL" in str(error)
            else "is not a checkpoint"
        )
        raise ValueError(f"cannot read {path}: it {reason}") from error
    except (RuntimeError, EOFError, OSError) as error:
        raise ValueError(
            f"cannot read {path}: it is cut short or is not a checkpoint ({type(error).__name__})"
        ) from error


def load_model(out_dir: str | Path, method: str | None = None) -> nn.Module:
    """The network that a finished run trained, on the CPU in eval mode. Classifiers take N x C x H x W in [0, 1].

    ``method`` defaults to the run's first. The file is read with ``weights_only=True``, but the model's
    ``_target_`` is imported and called, so load only folders you trust.
    """
    folder = Path(out_dir)
    saved = sorted(path.stem for path in (folder / "models").glob("*.pt"))
    if not saved:
        raise FileNotFoundError(f"{folder} holds no trained model; finish an interrupted run with resume=true")
    if method is None:
        summary = folder / "summary.json"
        method = next(iter(json.loads(summary.read_text())["results"])) if summary.exists() else saved[0]
    if method not in saved:
        raise ValueError(f"{folder} has no model for {method!r}; it has {', '.join(saved)}")
    record = read_weights_only(folder / "models" / f"{method}.pt")
    if record["format"] != MODEL_FORMAT:
        raise ValueError(f"the model has format {record['format']}; this release reads format {MODEL_FORMAT}")
    with torch.random.fork_rng(devices=[]):
        model = build_network(record["model"], record["shape"], record["num_classes"])
    model.load_state_dict(record["weights"])
    return model.eval()
