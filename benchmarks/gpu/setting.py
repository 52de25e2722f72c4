"""What the GPU benchmarks share: the device, the data, a trained model, and the form of a result."""

import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import torch

from ..common.recipe import BRIEF_EVALUATION, recipe

_SMALL = "scale=smoke", "train_size=24", "batch_size=2", "held_out=2", "watch_steps=1", "epochs=2", "optimizer=sgd"


class Row(NamedTuple):
    name: str
    #: None if it could not be measured.
    times_quicker: float | None
    target: float | None
    figures: dict[str, float]

    def details(self) -> str:
        return ", ".join(f"{name}: {value:.5g}" for name, value in self.figures.items())


class Setting(NamedTuple):
    device: str
    small: bool
    folder: Path
    mnist: Path | None
    cifar10: Path | None

    @property
    def digits(self) -> tuple[str, ...]:
        """The MNIST recipe as the loop by hand has it. The shipped images have the same shape."""
        data = ("data=mnist", f"data.root='{self.mnist}'") if self.mnist else ("preset=digits",)
        return *data, "priority=false"

    @property
    def digits_name(self) -> str:
        return "MNIST" if self.mnist else "the shipped sample"

    def trained(self, name: str, *keys: str) -> list[dict[str, float]]:
        """The history of a run in the folder ``name``."""
        sizes = _SMALL if self.small else ()
        recipe(self.folder / name, f"trainer.accelerator={self.device}", *keys, *BRIEF_EVALUATION, *sizes)
        (checkpoint,) = (self.folder / name).glob("checkpoints/*.ckpt")
        return torch.load(checkpoint, map_location="cpu")["history"]

    def timed(self, work: Callable[[], Any]) -> tuple[float, Any]:
        """Seconds until the device has finished too, and the result."""
        torch.zeros((), device=self.device).item()
        began, result = time.perf_counter(), work()
        torch.zeros((), device=self.device).item()
        return time.perf_counter() - began, result
