"""A run of the training recipe, and the race's verdicts on its model. Neither is repeated once it is in ``--out``."""

from argparse import Namespace
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import torch
from omegaconf import OmegaConf
from torch_minimax.recipes import load_model
from torch_minimax.recipes.data import load_images
from torch_minimax.recipes.data.images import ImageData

import torch_minimax as tm

from ..common.recipe import BRIEF_EVALUATION, composed, recipe

#: Curves are judged on up to so many test images, and settings on as many training images that were held out.
SAMPLE = 2000
SHIPPED = "fashion_sample"


@dataclass
class Trained:
    folder: Path
    source: tuple[str, ...]
    passes: float
    seconds: float

    def judged(self, part: str = "sample") -> tm.Evaluation:
        """On the ``sample`` of the test images, ``all`` of them, or the ``held_out`` ones."""
        if part == "all":
            return tm.Evaluation.joined([self.judged("sample"), self.judged("rest")])
        if not (file := self.folder.with_name(f"{self.folder.name}_{part}.pt")).exists():
            data, config = images_of(self.source), OmegaConf.load(self.folder / "config.yaml")
            parts = dict(zip(("sample", "rest"), data.test.divide(SAMPLE)))
            images = parts.get(part) or data.hold_out(config.held_out, None)[1]
            model = load_model(self.folder).to(memory_format=torch.channels_last)  # type: ignore[call-overload]
            tm.evaluate(model, images.to("cpu"), config.epsilon, attacks="race", progress=False).save(file)
        return tm.Evaluation.load(file)


@cache
def images_of(source: tuple[str, ...]) -> ImageData:
    return load_images(composed(*source).data, compact=True)


def source_of(arguments: Namespace, data: str) -> tuple[str, ...]:
    return (f"data={data}",) if data == SHIPPED else (f"data={data}", f"data.root='{getattr(arguments, data)}'")


def trained(arguments: Namespace, data: str, *settings: str) -> Trained:
    """With the defaults for ``data``, but for ``settings``."""
    folder = arguments.out / data / ("_".join(settings).replace("=", "-") or "defaults")
    found = recipe(folder, *(source := source_of(arguments, data)), *BRIEF_EVALUATION, *settings)
    return Trained(folder, source, found["passes"], found["train_seconds"])


def over_seeds(arguments: Namespace, data: str, *settings: str) -> list[Trained]:
    """One seed for CIFAR-10, which takes longest."""
    later = [] if data == "cifar10" else [trained(arguments, data, *settings, f"seed={seed}") for seed in (1, 2)]
    return [trained(arguments, data, *settings), *later]
