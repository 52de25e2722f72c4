"""The robust-training recipe beside a bare loop of the same work, and variations on that loop."""

import statistics
import tempfile
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path

import torch
from torch import nn
from torch_minimax.recipes import models
from torch_minimax.recipes.data.npz import fashion_sample

from ..common.recipe import BRIEF_EVALUATION, recipe
from ..common.timing import print_table, side_by_side


def bare_epoch(
    model: nn.Module, channels_last: bool = True, batch_size: int = 100, bf16: bool = False, compiled: bool = False
) -> Callable[[], None]:
    """One epoch with kept perturbations, on the shipped sample, in plain PyTorch."""
    (images, labels), _ = fashion_sample().hold_out(500, None)
    model = model.to(memory_format=torch.channels_last) if channels_last else model  # type: ignore[call-overload]
    forward = torch.compile(model) if compiled else model
    adam, table = torch.optim.Adam(model.parameters(), 1e-3, fused=True), torch.zeros_like(images)

    def loss(inputs: torch.Tensor, answers: torch.Tensor) -> torch.Tensor:
        with torch.autocast("cpu", enabled=bf16):
            return nn.functional.cross_entropy(forward(inputs), answers)

    def epoch() -> None:
        for rows in torch.randperm(len(labels)).split(batch_size):
            clean, answers = images[rows], labels[rows]
            low, high = (clean - 0.1).clamp_(min=0), (clean + 0.1).clamp_(max=1)
            fresh = clean + torch.empty_like(clean).uniform_(-0.1, 0.1)
            inputs = torch.where(torch.rand(len(rows), 1, 1, 1) < 0.05, fresh, clean + table[rows])
            inputs.clamp_(low, high).requires_grad_()
            (grad,) = torch.autograd.grad(loss(inputs, answers), inputs)
            inputs.detach().add_(grad.sign(), alpha=0.04).clamp_(low, high)
            adam.zero_grad()
            loss(inputs, answers).backward()
            adam.step()
            assert inputs.grad is not None
            table[rows] = inputs.detach().add_(inputs.grad.sign(), alpha=0.04).clamp_(low, high) - clean

    return epoch


def _relu_first() -> nn.Module:
    layers = list(models.lenet().children())
    return nn.Sequential(*(layers[i] for i in (0, 2, 1, 3, 5, 4)), *layers[6:])


def run(arguments: Namespace) -> None:
    ratios, bare = [], bare_epoch(models.deep())
    for _ in range(3):
        with tempfile.TemporaryDirectory() as folder:
            ours = recipe(Path(folder), "preset=generic", "epochs=3", *BRIEF_EVALUATION)
        ratios.append(ours["train_seconds"] / 3 / side_by_side([bare], 1, 3)[0])
    spread = f"{min(ratios):.2f} to {max(ratios):.2f}"
    print(f"\nThe recipe takes {statistics.median(ratios):.2f} times the bare loop ({spread}).")
    variations = {
        "the recipe's settings": bare,
        "without channels_last": bare_epoch(models.deep(), channels_last=False),
        "batch 50": bare_epoch(models.deep(), batch_size=50),
        "batch 250": bare_epoch(models.deep(), batch_size=250),
        "bf16 autocast": bare_epoch(models.deep(), bf16=True),
        "torch.compile": bare_epoch(models.deep(), compiled=True),
        "lenet": bare_epoch(models.lenet()),
        "lenet without channels_last": bare_epoch(models.lenet(), channels_last=False),
        "lenet with ReLU before pooling": bare_epoch(_relu_first()),
    }
    times = side_by_side(list(variations.values()), 1, 3)
    print_table(["bare loop", "time over the first row"], [(name, t / times[0]) for name, t in zip(variations, times)])
