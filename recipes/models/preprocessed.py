"""A network behind its preprocessing, as one module from pixels in [0, 1] to logits."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from .classifiers import build_network, logits
from .heads import replace_head


class Preprocessed(nn.Module):
    """Takes images of ``shape``. ``inputs`` says what ``network`` wants of them, and each of its entries is optional.

    They are resized to ``resized_to``, their channels are put in ``channel_order``, and they are normalised by ``mean``
    and ``std``. ``transform`` describes how photographs became such images, which is not done here.
    """

    def __init__(self, network: nn.Module, shape: Sequence[int], inputs: Mapping[str, Any]) -> None:
        super().__init__()
        self.inputs, self.steps, self.network = dict(inputs), nn.Sequential(), network
        self.training = network.training
        if "resized_to" in inputs:
            self.steps.append(_Resize(shape, inputs["resized_to"]))
        if "channel_order" in inputs:
            self.steps.append(_Reorder(inputs["channel_order"]))
        if "mean" in inputs:
            self.steps.append(_Normalisation(*(torch.tensor(inputs[key]).float() for key in ("mean", "std"))))

    def forward(self, images: Tensor) -> Tensor:
        return logits(self.network, self.steps(images))


def adapted(
    target: str,
    arguments: Mapping[str, Any],
    inputs: Mapping[str, Any],
    head: str | None,
    in_channels: int,
    image_size: Sequence[int],
    num_classes: int,
) -> nn.Module:
    """What ``target`` builds, with a new layer in place of ``head``, behind ``inputs``. Saved models name this."""
    shape = (in_channels, *image_size)
    network = build_network({"_target_": target, **arguments}, shape, num_classes)
    if head is not None:
        network = replace_head(network, head, num_classes)
    return Preprocessed(network, shape, inputs) if inputs else network


def network_and_inputs(model: nn.Module) -> tuple[nn.Module, dict[str, Any]]:
    """The module that its own class built, and what was put in front of it."""
    return (model.network, model.inputs) if isinstance(model, Preprocessed) else (model, {})


class _Resize(nn.Module):
    """As two matrix products, since ``interpolate`` has no deterministic backward pass on CUDA."""

    rows: Tensor
    columns: Tensor

    def __init__(self, given: Sequence[int], shape: Sequence[int]) -> None:
        super().__init__()
        self.shape = shape
        for name, old, new in zip(("rows", "columns"), given[1:], shape[1:]):
            weights = nn.functional.interpolate(torch.eye(old)[None, None], (new, old), mode="bilinear", antialias=True)
            self.register_buffer(name, weights[0, 0])

    def forward(self, images: Tensor) -> Tensor:
        resized = self.rows @ images @ self.columns.T
        return resized.mean(dim=1, keepdim=True) if self.shape[0] == 1 else resized.expand(-1, self.shape[0], -1, -1)


class _Reorder(nn.Module):
    def __init__(self, channels: list[int]) -> None:
        super().__init__()
        self.channels = channels

    def forward(self, images: Tensor) -> Tensor:
        return images[:, self.channels]


class _Normalisation(nn.Module):
    mean: Tensor
    std: Tensor

    def __init__(self, mean: Tensor, std: Tensor) -> None:
        super().__init__()
        self.register_buffer("mean", mean.view(-1, 1, 1))
        self.register_buffer("std", std.view(-1, 1, 1))

    def forward(self, images: Tensor) -> Tensor:
        return (images - self.mean) / self.std
