"""What ``pretrained``, ``weights``, ``mean`` and ``std`` mean, for evaluation and for fine-tuning alike."""

import re
from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from typing import Any

import torch
from torch import nn

from ..data.images import ImageData
from ..schemas.classifiers import Source
from .checkpoints import stored_normalisation
from .classifiers import answers_to_blanks, require_module
from .preprocessing import Preprocessing
from .weights import load_weights

_STATISTIC = re.compile(r"(^|[._])(mean|std|mu|sigma)$")
_OF_A_LAYER = re.compile(r"(weight|bias|(mean|std)[^.]*)$", re.IGNORECASE)


def already_trained(make: Callable[[], Any], spec: Mapping[str, Any], source: Source) -> nn.Module:
    """What ``make`` builds from ``spec``. Weights that differ between two builds are random ones, and are refused."""
    try:
        model, twin = (require_module(make(), spec) for _ in range(2))
    except (RuntimeError, KeyError) as error:
        raise ValueError(f"cannot build {source.pretrained or spec['_target_']}: {error}") from error
    for (name, first), second in zip(model.named_parameters(), twin.parameters()):
        if nn.parameter.is_lazy(first) or not torch.equal(first, second):
            raise ValueError(
                f"the model's {name} is random, not trained. Give weights=FILE, or a model that loads its own, "
                "such as pretrained=timm/resnet18.a1_in1k"
            )
    return model


def load_given_weights(model: nn.Module, source: Source, data: ImageData, head: Collection[str] = ()) -> None:
    """Those of ``source.weights``, as :func:`load_weights` takes them. What may be amiss goes to the data's notes."""
    if any(map(nn.parameter.is_lazy, model.parameters())):
        answers_to_blanks(model, data.shape)
    others = load_weights(model, path := Path(str(source.weights)).expanduser(), source.weights_key, head)
    statistics = {name: each for name, each in others.items() if _STATISTIC.search(name) and each.numel() <= 4}
    if (statistics := statistics | stored_normalisation(path)) and source.mean is None:
        shown = ", ".join(f"{k}={[round(v, 4) for v in each.flatten().tolist()]}" for k, each in statistics.items())
        raise ValueError(f"{source.weights} also holds {shown}. Give these as mean= and std=, or mean=0 std=1")
    if unused := [
        name for name, each in others.items() if each.ndim and _OF_A_LAYER.search(name) and name not in statistics
    ]:
        data.choice.notes.append(
            f"{len(unused)} tensors of {source.weights} are not used: {', '.join(unused[:6])}. "
            "If they are part of the classifier, these figures are another model's"
        )
    if source.mean is None and hasattr(model, "pretrained_cfg"):
        data.choice.notes.append("with weights=, timm's normalisation is not applied: give mean= and std=")


def wanted_inputs(source: Source, own: Preprocessing | None, data: ImageData) -> dict[str, Any]:
    """For :class:`Preprocessed`: the steps from the data's pixels to the network. ``mean`` replaces its ``own``."""
    inputs: dict[str, Any] = {}
    if own is not None:
        inputs = {"mean": own.mean.tolist(), "std": own.std.tolist()}
        if own.channels != sorted(own.channels):
            inputs["channel_order"] = own.channels
        if own.shape != data.shape:
            inputs["resized_to"] = list(own.shape)
            data.choice.notes.append(
                f"the attack is on images of {data.shape}, which are resized bilinearly to {own.shape}. The model's "
                "own crop and interpolation apply only to a folder of images, without data.size"
            )
    if source.mean is not None and source.std is not None:
        channels = (data if own is None else own).shape[0]
        for key, values in (("mean", source.mean), ("std", source.std)):
            if len(values) not in (1, channels) or max(values) > 1:
                raise ValueError(f"{key}={values} must be one number or {channels}, for pixels in [0, 1]")
            inputs[key] = [float(each) for each in values]
    return inputs
