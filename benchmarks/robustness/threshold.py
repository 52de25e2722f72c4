"""An attack made for the MNIST recipe's network: it starts behind the threshold, where gradients are exact."""

from argparse import Namespace
from functools import partial

import torch
from torch import Tensor, nn
from torch_minimax.recipes import load_model
from torch_minimax.recipes.data import idx

import torch_minimax as tm

from ..common.timing import print_table
from .recipes import SEEDS, evaluated

STEPS, RESTARTS = 20, 3


def _lead(outputs: Tensor, labels: Tensor, rank: int, clean: Tensor) -> Tensor:
    """Of the wrong class that was ``rank``-th likeliest on the clean image."""
    target = clean.scatter(1, labels[:, None], -torch.inf).argsort(dim=1, descending=True)[:, rank, None]
    return (outputs.gather(1, target) - outputs.gather(1, labels[:, None]))[:, 0]


def _withstood(model: nn.Sequential, images: Tensor, labels: Tensor, epsilon: float) -> int:
    threshold, rest = model[0], model[1:]
    for rank in [*range(9), *[0, 1, 2] * (RESTARTS - 1)]:
        # The threshold rises with each pixel, so it maps the ball onto exactly this box.
        box, point = (threshold(images - epsilon), threshold(images + epsilon)), None
        loss = partial(_lead, rank=rank, clean=model(images))
        for step in (0.5, 0.1):
            point = tm.PGD(1.0, STEPS, step, bounds=box, loss=loss)(rest, threshold(images), labels, point)
        right = rest(point).argmax(dim=1) == labels
        images, labels = images[right], labels[right]
    return len(labels)


def run(arguments: Namespace) -> None:
    images, labels = idx.load(dataset="MNIST", root=str(arguments.mnist)).test.sample(1000)
    rows = []
    for name in SEEDS:
        found = evaluated(arguments, "mnist", name)
        model = load_model(arguments.out / f"mnist_{name}").requires_grad_(False)
        assert isinstance(model, nn.Sequential)
        left = sum(_withstood(model, *batch, found["epsilon"]) for batch in zip(images.split(250), labels.split(250)))
        rows.append([name, 100 * found["robust_accuracy"], 100 * left / len(labels)])
    print_table(["run", "AutoAttack", "behind the threshold"], rows)
