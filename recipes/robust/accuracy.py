"""Accuracy, clean and under attack."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
import torch.distributed as dist
from pyautoattack import AutoAttack
from torch import Tensor, nn

import torch_minimax as tm
from torch_minimax.errors import count

from ..data.images import Split
from ..models.classifiers import device_of, in_float32, logits

Attack = Callable[[nn.Module, Tensor, Tensor], Tensor]
_BATCH = 250


def rank_and_count() -> tuple[int, int]:
    return (dist.get_rank(), dist.get_world_size()) if dist.is_initialized() else (0, 1)


def accuracy(model: nn.Module, split: Split, attack: Attack | None = None, seed: int = 0) -> float:
    """The share classified correctly. Ranks divide the batches, so each image counts once, with the same seed."""
    model = in_float32(model)
    device = device_of(model)
    rank, ranks = rank_and_count()
    correct = torch.zeros((), dtype=torch.long, device=device)
    with tm.robust.eval_mode(model), tm.robust.full_precision():
        for start in range(0, len(split.labels), _BATCH)[rank::ranks]:
            images, labels = split.take(slice(start, start + _BATCH)).to(device)
            with tm.robust.seeded(seed + start, device):
                attacked = images if attack is None else attack(model, images, labels)
                with torch.no_grad():
                    best, answers = logits(model, attacked).max(dim=1)
            correct += ((answers == labels) & ~best.isnan()).sum()
    if ranks > 1:
        dist.all_reduce(correct)
    return correct.item() / len(split.labels)


def pgd(epsilon: float, norm: str, steps: int = 50, restarts: int = 1) -> Attack:
    # Short steps stall on a network that has learnt to threshold its pixels, and would flatter it.
    step_size = epsilon * max(0.25, 2.5 / count("steps", steps))
    return tm.PGD(epsilon, steps, step_size, norm=norm, restarts=restarts, early_stop=True)


def autoattack(epsilon: float, norm: str, attacks: Sequence[str] | None = None, queries: int = 5000) -> Attack:
    """AutoAttack (Croce and Hein, 2020): the standard version, or just ``attacks`` with one run each."""

    def autoattack(model: Any, images: Tensor, labels: Tensor) -> Tensor:
        if images.shape[-2] > images.shape[-1]:  # Square's L2 start fails on images that are taller than wide
            return autoattack(lambda wide: model(wide.mT.contiguous()), images.mT.contiguous(), labels).mT.contiguous()
        chosen = AutoAttack(
            partial(logits, model),
            attacks=attacks and list(attacks),
            version="custom" if attacks else "standard",
            norm={"linf": "Linf", "l2": "L2"}[norm],
            eps=epsilon,
            device=images.device,
            seed=int(torch.randint(2**31, ())),
        )
        chosen.apgd.n_restarts, chosen.square.n_queries = 1, queries
        with torch.no_grad():
            classes = logits(model, images[:1]).shape[1]
        chosen.apgd_targeted.n_target_classes = chosen.fab.n_target_classes = min(9, classes - 1)
        if classes < 4:  # the targeted loss compares the four largest logits
            chosen.attacks_to_run = [name for name in chosen.attacks_to_run if name != "apgd-t"]
        return chosen.run_standard_evaluation(images, labels, batch_size=len(images))[0] if epsilon else images

    return autoattack
