"""The classifiers on which the race is compared with AutoAttack."""

from argparse import Namespace
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch_minimax.recipes import load_model
from torch_minimax.recipes.data import cifar, idx
from torch_minimax.recipes.data.images import ImageData
from torch_minimax.recipes.models import small

import torch_minimax as tm

from ..common.recipe import BRIEF_EVALUATION, recipe
from .trained import source_of


class Case(NamedTuple):
    model: str
    data: str
    norm: str
    epsilon: float
    #: As many as AutoAttack judges in a few minutes on one core.
    images: int
    #: The name of a way to hide the model's gradients, or what is known to hide them.
    hiding: str = ""
    #: Whether the race's settings were chosen on it.
    tuning: bool = False

    @property
    def name(self) -> str:
        return "_".join(filter(None, (self.model, self.hiding, self.norm)))


CASES = [
    Case("mnist_pgd", "mnist", "linf", 0.3, 500, tuning=True),
    Case("mnist_pgd", "mnist", "l2", 1.5, 500, "itself", tuning=True),
    Case("mnist_natural", "mnist", "linf", 0.12, 400, "rounded", tuning=True),
    Case("mnist_natural", "mnist", "linf", 0.12, 400, "rough", tuning=True),
    Case("cifar_pgd", "cifar10", "l2", 0.5, 500, tuning=True),
    Case("cifar_pgd", "cifar10", "linf", 2 / 255, 500, tuning=True),
    Case("mnist_natural", "mnist", "linf", 0.12, 500),
    Case("mnist_natural", "mnist", "l2", 1.2, 500),
    Case("cifar_sigmoid", "cifar10", "linf", 2 / 255, 500),
    Case("cifar_sigmoid", "cifar10", "l2", 0.5, 500),
    Case("mnist_natural", "mnist", "linf", 0.12, 400, "branch"),
    Case("mnist_pgd", "mnist", "linf", 0.3, 400, "saturated"),
    Case("mnist_fgsm", "mnist", "linf", 0.3, 400, "overfitted"),
    Case("cifar_pgd", "cifar10", "linf", 2 / 255, 200, "rough"),
    Case("mnist_natural", "mnist", "l2", 1.2, 400, "rounded", tuning=True),
    Case("our_mnist", "mnist", "linf", 0.3, 300),
    Case("our_fashion", "fashion_mnist", "linf", 0.1, 300, tuning=True),
    Case("our_fashion", "fashion_mnist", "l2", 1.0, 300, "itself", tuning=True),
    Case("our_fashion_weighted", "fashion_mnist", "l2", 1.0, 300, "itself", tuning=True),
    Case("our_fashion_again", "fashion_mnist", "l2", 0.8, 300, "itself"),
    Case("our_mnist_for_l2", "mnist", "l2", 1.5, 300),
    Case("our_cifar", "cifar10", "linf", 8 / 255, 100),
    Case("our_cifar", "cifar10", "l2", 0.5, 100),
]
#: Our networks have settings of their own, so that the cases stay the same whatever the presets are.
_SHARED = "lr=0.004", "muon_lr=0.03", "priority=false"
_DATA_KEYS = {
    "mnist": "epochs=20",
    "fashion_mnist": "epochs=12 weight_decay=0.05",
    "cifar10": "model=resnet batch_size=250 weight_decay=0.05 augment.padding=2 single_loop.step=0.75",
}
_OUR_KEYS = {
    "our_mnist_for_l2": ["norm=l2", "epsilon=1.5", "epochs=5"],
    "our_fashion_weighted": ["worst_class=true"],
    "our_fashion_again": ["seed=1"],
}


class _Hiding(nn.Module):
    def __init__(self, model: nn.Module, answer: Callable[[nn.Module, Tensor], Tensor]) -> None:
        super().__init__()
        self.model, self.answer = model, answer

    def forward(self, images: Tensor) -> Tensor:
        return self.answer(self.model, images)


_HIDING: dict[str, Callable[[nn.Module, Tensor], Tensor]] = {
    "rounded": lambda model, x: model((15 * x).round() / 15),
    "rough": lambda model, x: model(x + 0.001 * (5000 * x).sin()),
    "branch": lambda model, x: model(x.detach()) + 0.02 * x.flatten(1)[:, 400:410],
    "saturated": lambda model, x: (100 * model(x)).softmax(dim=1),
}


def loaded(case: Case, arguments: Namespace, images: int | None = None) -> tuple[nn.Module, Tensor, Tensor]:
    """The model, and test images with their labels: the first ones, or of CIFAR-10 the classes in turn."""
    data = _data(case.data, getattr(arguments, case.data))
    rows = torch.arange(images or case.images)
    inputs, labels = data.test.take(rows % 10 * 1000 + rows // 10 if case.data == "cifar10" else rows).to("cpu")
    if case.model.startswith("our_"):
        model = load_model(_trained(case.model, case.data, arguments))
    elif case.model == "mnist_fgsm":
        model = _overfitted(data)
    else:
        model = _outside(arguments.outside_models / f"{case.model}.npz")
    model = _Hiding(model, _HIDING[case.hiding]) if case.hiding in _HIDING else model
    return model.eval().requires_grad_(False), inputs, labels


def _trained(name: str, data: str, arguments: Namespace) -> Path:
    keys = *source_of(arguments, data), *_SHARED, *_DATA_KEYS[data].split(), *_OUR_KEYS.get(name, ())
    recipe(folder := arguments.out / name, *keys, *BRIEF_EVALUATION)
    return folder


@cache
def _data(name: str, root: Path) -> ImageData:
    if name == "cifar10":
        return cifar.load(str(root), compact=True)
    return idx.load({"mnist": "MNIST", "fashion_mnist": "FashionMNIST"}[name], str(root), compact=True)


def _outside(path: Path) -> nn.Module:
    """From the model collection of the α,β-CROWN team, stored as arrays: each layer's weights and its strides."""
    stored = np.load(path)
    mean, std = (torch.tensor(stored[key]).view(-1, 1, 1) for key in ("mean", "std"))
    layers: list[nn.Module] = []
    for i in range(int(stored["layers"])):
        weight, bias = torch.tensor(stored[f"weight{i}"]), torch.tensor(stored[f"bias{i}"])
        if weight.ndim == 4:
            stride, padding = stored["stride_and_padding"][i].tolist()
            layers += [nn.Conv2d(weight.shape[1], len(weight), weight.shape[2], stride, padding)]
        else:
            layers += [nn.Flatten(), nn.Linear(weight.shape[1], len(weight))]
        layers[-1].load_state_dict({"weight": weight, "bias": bias})
        layers.append(getattr(nn, str(stored["activation"]))())
    return _Hiding(nn.Sequential(*layers[:-1]), lambda model, x: model((x - mean) / std))


def _overfitted(data: ImageData) -> nn.Module:
    """FGSM with no random start, whose model learns to fool that attack alone (Wong, Rice and Kolter, 2020)."""
    torch.manual_seed(0)
    model, attack = small(), tm.FGSM(0.3)
    optimizer = torch.optim.Adam(model.parameters(), 2e-3)
    for rows in torch.randperm(60_000).repeat(2).split(100):
        images, labels = data.train.take(rows).to("cpu")
        optimizer.zero_grad()
        nn.functional.cross_entropy(model(attack(model, images, labels)), labels).backward()
        optimizer.step()
    return model
