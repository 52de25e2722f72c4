"""Our PGD beside torchattacks' at equal steps, on a model that the generic preset trained."""

from argparse import Namespace
from collections.abc import Iterator, Sequence
from functools import partial

import torch
import torchattacks
from torch_minimax.recipes import load_model
from torch_minimax.recipes.data.npz import fashion_sample

import torch_minimax as tm

from ..common.recipe import recipe
from ..common.timing import print_table, side_by_side

STEPS = 20


def _rows(model: torch.nn.Module) -> Iterator[Sequence[object]]:
    images, labels = fashion_sample().test
    for norm, epsilon, peer in (("linf", 0.1, torchattacks.PGD), ("l2", 1.5, torchattacks.PGDL2)):
        attacks = {
            "torchattacks": peer(model, epsilon, epsilon / 4, STEPS),
            "ours": partial(tm.PGD(epsilon, STEPS, epsilon / 4, norm=norm), model),
            "ours, early_stop": partial(tm.PGD(epsilon, STEPS, epsilon / 4, norm=norm, early_stop=True), model),
        }
        times = side_by_side(
            [partial(attack, *fashion_sample().test.sample(100)) for attack in attacks.values()], 1, 11
        )
        for (name, attack), seconds in zip(attacks.items(), times):
            torch.manual_seed(0)
            attacked = torch.cat([attack(*batch) for batch in zip(images.split(100), labels.split(100))])
            yield norm, name, seconds / times[0], f"{(model(attacked).argmax(dim=1) == labels).float().mean():.1%}"


def run(arguments: Namespace) -> None:
    recipe(arguments.out / "attack_target", "preset=generic", "eval=pgd")
    print_table(["norm", "attack", "time", "accuracy left"], _rows(load_model(arguments.out / "attack_target")))
