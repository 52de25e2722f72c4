"""What the further adversaries cost."""

import tempfile
from argparse import Namespace
from collections.abc import Callable
from functools import partial
from pathlib import Path

import torch
from torch_minimax.recipes import models

import torch_minimax as tm

from ..common.recipe import BRIEF_EVALUATION, recipe
from ..common.timing import paired_ratios, print_ratios, print_table

WEIGHTED, RADIUS = "worst_class=true", "weight_radius=0.02"


def _stepper(worst_class: bool = False, weight_radius: float = 0.0, size: int = 200) -> Callable[[], object]:
    model = models.deep().to(memory_format=torch.channels_last)  # type: ignore[call-overload]
    images, labels = torch.rand(size, 1, 28, 28), torch.arange(size) % 10
    inputs, classes = tm.PerturbationPlayer(size, images.shape[1:], 0.1), tm.GroupWeights(10)
    duals = [inputs, classes] if worst_class else inputs
    game = tm.AdversarialGDA(model, duals, 1e-5, base=torch.optim.Adam, weight_radius=weight_radius)

    def objective(points: torch.Tensor) -> torch.Tensor:
        losses = torch.nn.functional.cross_entropy(model(points), labels, reduction="none")
        return classes(losses, labels) if worst_class else losses.mean()

    return lambda: game.step(partial(objective, inputs.visit(range(size), images)))


def cost(arguments: Namespace, rounds: int = 41) -> None:
    steps = {"default again": _stepper(), WEIGHTED: _stepper(worst_class=True), RADIUS: _stepper(weight_radius=0.02)}
    _, ratios = paired_ratios([_stepper(), *steps.values()], calls=1, seconds=90)
    print_table(["step", "time over the default's"], zip(steps, ratios))

    def seconds(*extra: str) -> float:
        with tempfile.TemporaryDirectory() as folder:
            short = "preset=fashion", "priority=false", "epochs=1", "watch_steps=1", *BRIEF_EVALUATION
            return recipe(Path(folder), *short, *extra)["train_seconds"]

    print_ratios({"default": seconds} | {key: partial(seconds, key) for key in (WEIGHTED, RADIUS)}, rounds)
