"""The preprocessing and class names that a classifier of timm, torchvision or Hugging Face comes with."""

import json
import sys
from collections.abc import Callable
from dataclasses import dataclass, field
from importlib import import_module
from typing import Any

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from ..runtime.building import target_of
from .pretrained import library_named

Transform = Callable[[Image.Image], Tensor]


@dataclass
class Preprocessing:
    """A model's own transform, parted into what makes the pixels and the normalisation that follows."""

    transform: Transform
    #: The names that each output goes by. The first is shown.
    names: list[list[str]]
    mode: str = "RGB"
    #: The ``library`` and its own settings of the transform, in JSON's types.
    description: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        black, grey, white = (self._centre((level,) * 3) for level in (0, 51, 255))
        self.shape = tuple(self.transform(Image.new(self.mode, (64, 64))).shape)
        if not (
            (white > black).all()
            and torch.allclose(grey, black.lerp(white, 0.2), atol=1e-3 * float((white - black).max()))
        ):
            raise ValueError("this model's preprocessing is no fixed mean and std: wrap it in a module of your own")
        self.std = 1 / (white - black)
        self.mean = -black * self.std
        #: For each of the model's channels, the image's. Some take blue first.
        self.channels = (self._centre((0, 100, 200)) * self.std + self.mean).argsort().argsort().tolist()

    def _centre(self, colour: tuple[int, ...]) -> Tensor:
        inputs = self.transform(Image.new("RGB", (64, 64), colour).convert(self.mode))
        return inputs[:, inputs.shape[1] // 2, inputs.shape[2] // 2]

    def prepare(self, image: Image.Image) -> Image.Image:
        """Resized and cropped."""
        pixels = self.transform(image.convert(self.mode)).movedim(0, -1) * self.std + self.mean
        pixels = pixels[..., np.argsort(self.channels).tolist()].squeeze(-1)
        return Image.fromarray(np.ascontiguousarray((255 * pixels).round().clamp(0, 255).byte().numpy()))


def preprocessing_of(model: Any, spec: dict[str, Any]) -> Preprocessing | None:
    """None if the model is from none of the three libraries."""
    if hasattr(model, "pretrained_cfg") and "timm" in sys.modules:
        data, names = import_module("timm.data"), _known_as(model.pretrained_cfg.get("label_names") or [])
        if not names and (subset := data.infer_imagenet_subset(model)) is not None:
            names = _known_as(data.ImageNetInfo(subset).label_descriptions(), subset)
        return described({"library": "timm", **json.loads(json.dumps(data.resolve_model_data_config(model)))}, names)
    if "transformers" in sys.modules and isinstance(model, sys.modules["transformers"].PreTrainedModel):
        processor = sys.modules["transformers"].AutoImageProcessor.from_pretrained(model.name_or_path)
        names = _known_as([model.config.id2label[output] for output in range(model.config.num_labels)])
        description = {"library": "transformers", **json.loads(processor.to_json_string())}
        return Preprocessing(_by_processor(processor), names, description=description)
    if spec["_target_"].startswith("torchvision.models.") and isinstance(spec.get("weights"), str):
        versions = library_named("torchvision.models").get_model_weights(spec.get("name") or target_of(spec))
        weights = versions.verify(spec["weights"])
        own = weights.transforms()
        description = {"library": "torchvision", "weights": str(weights), "interpolation": own.interpolation.value}
        description |= {"resize_size": own.resize_size, "crop_size": own.crop_size}
        return described(description, _known_as(weights.meta["categories"]))
    return None


def described(description: dict[str, Any], names: list[list[str]] | None = None) -> Preprocessing:
    """From its :attr:`Preprocessing.description`, without a hub."""
    settings, mode = dict(description), "RGB"
    if (library := settings.pop("library")) == "timm":
        transform = library_named("timm").data.create_transform(**settings)
        mode = "L" if settings["input_size"][0] == 1 else mode
    elif library == "transformers":
        transform = _by_processor(getattr(library_named(library), settings["image_processor_type"]).from_dict(settings))
    else:
        transform = library_named("torchvision.models").get_weight(settings["weights"]).transforms()
    return Preprocessing(transform, names or [], mode, description)


def _by_processor(processor: Any) -> Transform:
    return lambda image: processor(image, return_tensors="pt")["pixel_values"][0]


def _known_as(descriptions: list[str], subset: str = "imagenet-1k") -> list[list[str]]:
    """Each one's synonyms, and for ImageNet its WordNet id, which is what its folders are called."""
    names = [list(dict.fromkeys([*text.split(", "), text])) for text in descriptions]
    if subset == "imagenet-1k" and not (len(names) == 1000 and names[0][0] == "tench"):
        return names
    try:
        ids = import_module("timm.data").ImageNetInfo(subset).label_names()
    except ImportError:
        return names
    return [[*each, wordnet] for each, wordnet in zip(names, ids)]
