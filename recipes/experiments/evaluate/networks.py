"""A network from elsewhere, made into a module from pixels in [0, 1] to logits."""

import re
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from torch_minimax.robust import class_logits

from ...data.images import ImageData
from ...models.classifiers import answers_to_blanks, build_network, require_module
from ...models.pretrained import Preprocessing, preprocessing_of, spec_of
from ...models.weights import load_weights
from ...runtime.building import as_dict, build, parameters_of
from ...schemas.classifiers import Evaluate

_STATISTIC = re.compile(r"(^|[._])(mean|std|mu|sigma)$")

_OF_A_LAYER = re.compile(r"(weight|bias|(mean|std)[^.]*)$", re.IGNORECASE)


class Network:
    """One that brings its own weights is built at once, since it may say how the images are to be read."""

    def __init__(self, config: Evaluate) -> None:
        self.config = config
        self.spec = as_dict(config.model) if config.pretrained is None else spec_of(config.pretrained)
        self.model: nn.Module | None = None
        self.preprocessing: Preprocessing | None = None
        if config.weights is None and parameters_of(self.spec).keys().isdisjoint(
            ("in_channels", "image_size", "num_classes")
        ):
            self.model = self._trained(lambda: build(self.spec))
            self.preprocessing = preprocessing_of(self.model, self.spec)

    def fitted(self, data: ImageData) -> nn.Module:
        config, own = self.config, self.preprocessing
        model, steps = (self.model or self._built_for(data)).float(), []  # type: nn.Module, list[nn.Module]
        if own is not None and own.shape != data.shape:
            steps.append(_Resize(data.shape, own.shape))
            data.choice.notes.append(
                f"the attack is on images of {data.shape}, which are resized bilinearly to {own.shape}. The model's "
                "own crop and interpolation apply only to a folder of images, without data.size"
            )
        if own is not None and own.channels != sorted(own.channels):
            steps.append(_Reorder(own.channels))
        if config.mean is not None and config.std is not None:
            channels = (data if own is None else own).shape[0]
            steps.append(
                _Normalisation(_per_channel("mean", config.mean, channels), _per_channel("std", config.std, channels))
            )
        elif own is not None:
            steps.append(_Normalisation(own.mean, own.std))
        model = nn.Sequential(*steps, model) if steps else model
        with torch.enable_grad():  # the graph can tell a sigmoid's outputs from logits
            answers = answers_to_blanks(model, data.shape)
        if answers[0].numel() == 1 or config.get("outputs"):
            return _Logits(model, class_logits(answers.reshape(2, -1), config.get("outputs")))
        return model

    def _built_for(self, data: ImageData) -> nn.Module:
        config = self.config
        if config.weights is None:
            return self._trained(lambda: build_network(self.spec, data.shape, len(data.classes)))
        model = require_module(build_network(self.spec, data.shape, len(data.classes)), self.spec)
        if any(map(nn.parameter.is_lazy, model.parameters())):
            answers_to_blanks(model, data.shape)
        others = load_weights(model, Path(config.weights).expanduser(), config.weights_key)
        statistics = {name: each for name, each in others.items() if _STATISTIC.search(name) and each.numel() <= 4}
        if statistics and config.mean is None:
            shown = ", ".join(f"{k}={[round(v, 4) for v in each.flatten().tolist()]}" for k, each in statistics.items())
            raise ValueError(f"{config.weights} also holds {shown}. Give these as mean= and std=, or mean=0 std=1")
        if unused := [
            name for name, each in others.items() if each.ndim and _OF_A_LAYER.search(name) and name not in statistics
        ]:
            data.choice.notes.append(
                f"{len(unused)} tensors of {config.weights} are not used: {', '.join(unused[:6])}. "
                "If they are part of the classifier, these figures are another model's"
            )
        if config.mean is None and hasattr(model, "pretrained_cfg"):
            data.choice.notes.append("with weights=, timm's normalisation is not applied: give mean= and std=")
        return model

    def _trained(self, make: Any) -> nn.Module:
        """Weights that differ between two builds are random ones."""
        try:
            model, twin = (require_module(make(), self.spec) for _ in range(2))
        except (RuntimeError, KeyError) as error:
            raise ValueError(f"cannot build {self.config.pretrained or self.spec['_target_']}: {error}") from error
        for (name, first), second in zip(model.named_parameters(), twin.parameters()):
            if nn.parameter.is_lazy(first) or not torch.equal(first, second):
                raise ValueError(
                    f"the model's {name} is random, not trained. Give weights=FILE, or a model that loads its own, "
                    "such as pretrained=timm/resnet18.a1_in1k"
                )
        return model


class _Resize(nn.Module):
    """As two matrix products, since ``interpolate`` has no deterministic backward pass on CUDA."""

    rows: Tensor
    columns: Tensor

    def __init__(self, given: tuple[int, ...], shape: tuple[int, ...]) -> None:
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


def _per_channel(key: str, values: list[float], channels: int) -> Tensor:
    if len(values) not in (1, channels) or max(values) > 1:
        raise ValueError(f"{key}={values} must be one number or {channels}, for pixels in [0, 1]")
    return torch.tensor(values, dtype=torch.float32)


class _Logits(nn.Module):
    def __init__(self, model: nn.Module, read: Any) -> None:
        super().__init__()
        self.model, self.read = model, read

    def forward(self, images: Tensor) -> Tensor:
        both = images.expand(2, -1, -1, -1).clone() if len(images) == 1 else images  # a final squeeze() would lose one
        return self.read(self.model(both))[: len(images)]
