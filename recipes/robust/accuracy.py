"""Accuracy, clean and under attack."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn

import torch_minimax as tm
from torch_minimax.errors import choice, count

from ..data.images import Split
from ..models.classifiers import device_of, in_float32, logits
from ..models.preprocessed import Preprocessed

Attack = Callable[[nn.Module, Tensor, Tensor], Tensor]
_BATCH, _MOST_VALUES = 250, 100 * 3 * 64 * 64
_NAMES = {"apgd-ce": "apgd", "apgd-dlr": "apgd_dlr", "apgd-t": "apgd_targeted", "fab-t": "fab_targeted"}
_NAMES |= {"fab": "fab", "square": "square"}


def rank_and_count() -> tuple[int, int]:
    return (dist.get_rank(), dist.get_world_size()) if dist.is_initialized() else (0, 1)


def with_first_ranks_buffers(model: nn.Module) -> nn.Module:
    """Each rank has statistics of its own batches, but all must judge the model that the first one saves."""
    for buffer in model.buffers() if dist.is_initialized() else ():
        dist.broadcast(values := buffer.detach().contiguous(), 0)
        buffer.detach().copy_(values)
    return model


def batch_size_for(model: nn.Module, split: Split) -> int:
    """Fewer of larger images, whose passes would not fit in memory. The model may enlarge them."""
    enlarged = [each.inputs.get("resized_to", ()) for each in model.modules() if isinstance(each, Preprocessed)]
    return max(4, min(_BATCH, _MOST_VALUES // max(map(math.prod, (split.images.shape[1:], *enlarged)))))


def accuracy(model: nn.Module, split: Split, attack: Attack | None = None, seed: int = 0) -> float:
    """The share classified correctly."""
    return verdicts(model, split, attack, seed).sum().item() / len(split.labels)


def worst_class_accuracy(right: Tensor, labels: Tensor) -> float:
    return min(right[labels == label].double().mean().item() for label in labels.unique())


def verdicts(model: nn.Module, split: Split, attack: Attack | None = None, seed: int = 0) -> Tensor:
    """1 for each image that is classified correctly. Ranks divide the batches, each of which has its own seed."""
    model = in_float32(model)
    device = device_of(model)
    rank, ranks = rank_and_count()
    correct = torch.zeros(len(split.labels), dtype=torch.long, device=device)
    with tm.robust.eval_mode(model), tm.robust.full_precision():
        for start in range(0, len(split.labels), size := batch_size_for(model, split))[rank::ranks]:
            images, labels = split.take(slice(start, start + size)).to(device)
            with tm.robust.seeded(seed + start, device):
                attacked = images.clone() if attack is None else attack(model, images, labels)
                with torch.no_grad():
                    best, answers = logits(model, attacked).max(dim=1)
            correct[start : start + size] = (answers == labels) & ~best.isnan()
    if ranks > 1:
        dist.all_reduce(correct)
    return correct.cpu()


def pgd(epsilon: float, norm: str, steps: int = 50, restarts: int = 1) -> Attack:
    # Short steps stall on a network that has learnt to threshold its pixels, and would flatter it.
    step_size = epsilon * max(0.25, 2.5 / count("steps", steps))
    return tm.PGD(epsilon, steps, step_size, norm=norm, restarts=restarts, early_stop=True)


class AutoAttack:
    """AutoAttack (Croce and Hein, 2020): the standard version, or just ``attacks``, by its own names for them."""

    def __init__(self, epsilon: float, norm: str, attacks: Sequence[str] | None = None, queries: int = 5000) -> None:
        names = [
            _NAMES[choice("attacks", name, _NAMES)] for name in attacks or ("apgd-ce", "apgd-t", "fab-t", "square")
        ]
        #: For :func:`torch_minimax.evaluate`.
        self.options: dict[str, Any] = {"epsilon": epsilon, "norm": norm, "attacks": names, "queries": queries}

    def __call__(self, model: nn.Module, images: Tensor, labels: Tensor) -> Tensor:
        seed = int(torch.randint(2**31, ()))
        found: Any = tm.evaluate(model, (images, labels), seed=seed, progress=False, keep_inputs=True, **self.options)
        return found.inputs.to(images.device)
