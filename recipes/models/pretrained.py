"""Classifiers of timm, torchvision and Hugging Face, with the preprocessing and class names that they come with."""

import sys
from collections.abc import Callable
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
import torch
from PIL import Image
from safetensors.torch import load_file
from torch import Tensor, nn

from ..runtime.building import target_of

Transform = Callable[[Image.Image], Tensor]


def timm_model(name: str) -> nn.Module:
    timm = _imported("timm")
    # Some versions of timm would read this with torch.load, which older torch cannot. Given as a state dict, it still
    # goes through the model's own filter of keys.
    if name.startswith("local-dir:") and (file := Path(name.partition(":")[2], "model.safetensors")).is_file():
        weights = {"source": "", "file": None, "state_dict": load_file(file)}
        return timm.create_model(name, pretrained=True, pretrained_cfg_overlay=weights)
    return timm.create_model(name if ":" in name or timm.is_model(name) else f"hf-hub:timm/{name}", pretrained=True)


def hugging_face_model(name: str) -> nn.Module:
    return _imported("transformers").AutoModelForImageClassification.from_pretrained(name)


def spec_of(name: str) -> dict[str, Any]:
    """The model config that ``pretrained=name`` stands for. A version of the weights follows a dot."""
    library, _, rest = name.partition("/")
    if (folder := Path(name).expanduser()).is_dir():
        of_timm = (folder / "config.json").is_file() and '"pretrained_cfg"' in (folder / "config.json").read_text(
            "utf-8"
        )
        library, rest, name = "timm" if of_timm else "", f"local-dir:{folder}", str(folder)
    if library == "timm":
        return {"_target_": f"{__name__}.timm_model", "name": rest}
    if library == "torchvision":
        model, _, version = rest.partition(".")
        return {"_target_": "torchvision.models.get_model", "name": model, "weights": version or "DEFAULT"}
    return {"_target_": f"{__name__}.hugging_face_model", "name": name}


def _imported(library: str) -> Any:
    try:
        return import_module(library)
    except ImportError as error:
        raise ImportError(f"this model needs {library}: pip install {library}") from error


@dataclass
class Preprocessing:
    """A model's own transform, parted into what makes the pixels and the normalisation that follows."""

    transform: Transform
    #: The names that each output goes by. The first is shown.
    names: list[list[str]]
    mode: str = "RGB"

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
        return _of_timm(model)
    if "transformers" in sys.modules and isinstance(model, sys.modules["transformers"].PreTrainedModel):
        processor = sys.modules["transformers"].AutoImageProcessor.from_pretrained(model.name_or_path)
        names = [model.config.id2label[output] for output in range(model.config.num_labels)]
        return Preprocessing(lambda image: processor(image, return_tensors="pt")["pixel_values"][0], _known_as(names))
    if spec["_target_"].startswith("torchvision.models.") and isinstance(spec.get("weights"), str):
        versions = _imported("torchvision.models").get_model_weights(spec.get("name") or target_of(spec))
        weights = versions.verify(spec["weights"])
        return Preprocessing(weights.transforms(), _known_as(weights.meta["categories"]))
    return None


def _of_timm(model: Any) -> Preprocessing:
    data = import_module("timm.data")
    settings, names = data.resolve_model_data_config(model), _known_as(model.pretrained_cfg.get("label_names") or [])
    if not names and (subset := data.infer_imagenet_subset(model)) is not None:
        names = _known_as(data.ImageNetInfo(subset).label_descriptions(), subset)
    return Preprocessing(data.create_transform(**settings), names, "L" if settings["input_size"][0] == 1 else "RGB")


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
