"""A CIFAR-10 loop with FGSM from a random start, against the same loop converted with nothing but ε."""

import itertools
import statistics
from argparse import Namespace

import torch
from torch import nn
from torch.nn.functional import cross_entropy
from torch_minimax.recipes.data.images import Split

import torch_minimax as tm

from ..common.timing import print_table
from .trained import images_of, source_of

EPSILON, TRAINING, TEST, BATCH, LR = 8 / 255, 5000, 3000, 128, 1e-3
EPOCHS, SEEDS = (5, 20), range(3)
MEAN, STD = 0.5, 0.25


def _network(batch_norm: bool) -> nn.Module:
    layers: list[nn.Module] = []
    for inputs, outputs in itertools.pairwise((3, 16, 32, 64)):
        layers += [nn.Conv2d(inputs, outputs, 3, 2, 1), *[nn.BatchNorm2d(outputs)] * batch_norm, nn.ReLU()]
    return nn.Sequential(*layers, nn.Flatten(), nn.Linear(1024, 10)).to(memory_format=torch.channels_last)  # type: ignore[call-overload]


def _trained(train: Split, converted: bool, regularised: bool, epochs: int) -> nn.Module:
    model, (images, labels) = _network(regularised), train
    augment, fgsm = tm.CropFlip(2 * regularised, regularised), tm.FGSM(EPSILON, random_start=True, mean=MEAN, std=STD)
    adversary = tm.PerturbationPlayer(len(images), images.shape[1:], EPSILON, mean=MEAN, std=STD, augment=augment)
    game = tm.AdversarialGDA(model, adversary, LR, base=torch.optim.Adam)
    optimizer = game.primal if converted else torch.optim.Adam(model.parameters(), LR)
    batches = [rows for _ in range(epochs) for rows in torch.randperm(len(images)).split(BATCH)]
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, len(batches))
    for rows in batches:
        if converted:
            perturbed = adversary.visit(rows, images[rows])
            game.step(lambda: cross_entropy(model(perturbed), labels[rows]))
        else:
            attacked = fgsm(model, augment(images[rows]), labels[rows])
            optimizer.zero_grad()
            cross_entropy(model(attacked), labels[rows]).backward()
            optimizer.step()
        schedule.step()
    return model


def run(arguments: Namespace) -> None:
    data = images_of(source_of(arguments, "cifar10"))
    parts = data.train.sample(TRAINING).to("cpu"), data.test.sample(TEST).to("cpu")
    train, test = (Split((part.images - MEAN) / STD, part.labels) for part in parts)

    def percents(seed: int, converted: bool, regularised: bool, epochs: int) -> tuple[float, float]:
        torch.manual_seed(seed)
        model = _trained(train, converted, regularised, epochs)
        found = tm.evaluate(model, test, EPSILON, mean=MEAN, std=STD, attacks="race", progress=False)
        return 100 * found.robust_accuracy, 100 * found.clean_accuracy

    def row(regularised: bool, epochs: int) -> list[object]:
        found = [[percents(seed, converted, regularised, epochs) for seed in SEEDS] for converted in (False, True)]
        means = ["{:.1f} ({:.1f})".format(*map(statistics.fmean, zip(*each))) for each in found]
        return [regularised, epochs, *means, ", ".join(f"{ours[0] - fgsm[0]:+.1f}" for fgsm, ours in zip(*found))]

    header = ["BatchNorm, crops and flips", "epochs", "FGSM: robust (clean)", "converted", "each seed's gain"]
    print_table(header, itertools.starmap(row, itertools.product((False, True), EPOCHS)))
