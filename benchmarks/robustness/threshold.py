"""An attack made for the MNIST recipe's network: it starts behind the threshold, where gradients are exact."""

from argparse import Namespace
from functools import partial

import torch
from torch import Tensor, nn
from torch_minimax.recipes import load_model

import torch_minimax as tm

from ..common.timing import print_table
from .trained import SAMPLE, images_of, over_seeds, source_of

EPSILON, STEPS, RESTARTS = 0.3, 20, 3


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
    images, labels = images_of(source_of(arguments, "mnist")).test.divide(SAMPLE)[0].to("cpu")
    rows = []
    for seed, each in enumerate(over_seeds(arguments, "mnist")):
        model = load_model(each.folder).requires_grad_(False).to(memory_format=torch.channels_last)  # type: ignore[call-overload]
        left = sum(_withstood(model, *batch, EPSILON) for batch in zip(images.split(250), labels.split(250)))
        rows.append([seed, 100 * each.judged().robust_accuracy, 100 * left / len(labels)])
    print_table(["seed", "the race", "behind the threshold"], rows)
