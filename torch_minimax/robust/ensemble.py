"""The attacks of AutoAttack (Croce and Hein, 2020), from pyautoattack, fitted to any inputs and number of classes."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from itertools import count
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from .augmentation import seeded
from .threat import Neighbourhood

#: From pixels to logits, N x classes.
Classifier = Callable[[Tensor], Tensor]
ATTACKS = ("apgd", "apgd_dlr", "apgd_targeted", "fab", "fab_targeted", "square")
STANDARD = ("apgd", "apgd_targeted", "fab_targeted", "square")
#: Square's L2 version tiles an image five times each way.
_SMALLEST_SIDE = 10
_ITERATIONS = 100


@dataclass(frozen=True)
class Ensemble:
    """The effort that the attacks make."""

    targets: int
    queries: int
    draws: int

    def attack(self, name: str, classify: Classifier, around: Neighbourhood, labels: Tensor) -> Tensor:
        """Points that try to fool ``classify``. They may lie outside ``around``."""
        from pyautoattack import AutoAttack  # so that importing the library loads only torch

        # pyautoattack works in [0, 1].
        low = float(around.low.min())
        span = float(around.high.max()) - low
        fold, unfold = _folding(around.clean.shape, around.norm) if name == "square" else (_same, _same)

        def model(unit: Tensor) -> Tensor:
            points = unfold(unit) if (low, span) == (0, 1) else low + span * unfold(unit)
            logits = _InputsOnly.apply(classify, points) if name.startswith("fab") else classify(points)
            return _four_or_more(logits) if name in ("apgd_dlr", "apgd_targeted") else logits

        suite = AutoAttack(
            model,
            attacks=[],
            version="custom",
            norm={"linf": "Linf", "l2": "L2"}[around.norm],
            eps=around.epsilon / span,
            device=labels.device,
        )
        attack = getattr(suite, name, None) or getattr(suite, name.partition("_")[0])
        if name == "apgd_dlr":
            attack.loss = "dlr"
        attack.n_iter, attack.n_queries, attack.eot_iter = _ITERATIONS, self.queries, self.draws
        targets = min(self.targets, classify(around.clean[:1]).shape[1] - 1)
        unit = fold((around.clean.float() - low) / span).contiguous()
        found = _run(attack, name, model, unit, labels, range(targets) if name.endswith("targeted") else [None])
        return low + span * unfold(found)


def _run(attack: Any, name: str, model: Classifier, unit: Tensor, labels: Tensor, aims: Iterable[int | None]) -> Tensor:
    """One run for each aim, on the examples that still stand. Aim 0 is the likeliest wrong class.

    The attack's own ``perturb`` would seed the generators of all devices, and not every one can be put back.
    """
    found, standing = unit.clone(), (model(unit).argmax(dim=1) == labels).nonzero().flatten()
    with seeded(int(torch.randint(2**31, (), device="cpu")), unit.device):
        for aim in aims:
            if not len(standing):
                break
            points, held = _one_run(attack, name, model, unit[standing], labels[standing], aim)
            found[standing[~held]] = points[~held].detach()
            standing = standing[held]
    return found


def _one_run(
    attack: Any, name: str, model: Classifier, unit: Tensor, labels: Tensor, aim: int | None
) -> tuple[Tensor, Tensor]:
    """The points, and for each whether the model held."""
    if name.startswith("fab"):  # it finds the nearest wrong point, however far that is
        attack.target_class = None if aim is None else 2 + aim
        points = attack.attack_single_run(unit, labels, is_targeted=aim is not None)
        far = (points - unit).flatten(1).norm(2 if attack.norm == "L2" else math.inf, dim=1) > attack.eps
        return points, far | (model(points).argmax(dim=1) == labels)
    attack.init_hyperparam(unit)
    if aim is not None:
        attack.y_target = model(unit).sort(dim=1).indices[:, -2 - aim]
    *details, points = attack.attack_single_run(unit, labels)
    return points, model(points).argmax(dim=1) == labels if name == "square" else details[1].bool()


class _InputsOnly(torch.autograd.Function):
    """FAB calls ``backward``, which would otherwise add to the model's ``.grad``."""

    @staticmethod
    def forward(ctx: Any, classify: Classifier, points: Tensor) -> Tensor:
        with torch.set_grad_enabled(ctx.needs_input_grad[1]):
            ctx.leaf = points.detach().requires_grad_()
            ctx.logits = classify(ctx.leaf)
        return ctx.logits.detach()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[None, Tensor]:
        return None, torch.autograd.grad(ctx.logits, ctx.leaf, grad, retain_graph=True, materialize_grads=True)[0]


def _same(batch: Tensor) -> Tensor:
    return batch


def _four_or_more(logits: Tensor) -> Tensor:
    """The DLR loss compares the four largest logits, so fewer are made up with ones that never win."""
    missing = 4 - logits.shape[1]
    return logits if missing <= 0 else torch.cat([logits, *[logits.amin(dim=1, keepdim=True) - 1] * missing], dim=1)


def _folding(shape: torch.Size, norm: str) -> tuple[Classifier, Classifier]:
    """To images that Square can take, which are not tiny and not taller than wide, and back."""
    if len(shape) == 4 and min(shape[2:]) >= _SMALLEST_SIDE:
        tall, (height, width) = shape[2] > shape[3], sorted(shape[2:])
        margins = _margins(height, width, norm)
        return (
            lambda batch: pad(batch.mT if tall else batch, margins),
            lambda images: (images[..., :height, :width].mT if tall else images[..., :height, :width]).contiguous(),
        )
    size = math.prod(shape[1:])
    side = max(_SMALLEST_SIDE, math.isqrt(size - 1) + 1)
    _, right, _, below = _margins(side + 1, side + 1, norm)  # its squares never reach the last row or column
    return (
        lambda batch: pad(
            pad(batch.flatten(1), (0, side**2 - size)).view(-1, 1, side, side), (0, right + 1, 0, below + 1)
        ),
        lambda images: images[..., :side, :side].flatten(1)[:, :size].reshape(-1, *shape[1:]),
    )


def _margins(height: int, width: int, norm: str) -> tuple[int, int, int, int]:
    """The least padding with which the tiles of Square's L2 start stay inside the image."""

    def fits(rows: int, length: int) -> bool:
        return norm != "l2" or rows % 5 // 2 <= length % (rows // 5)

    rows = next(rows for rows in count(height) if fits(rows, rows))
    columns = next(columns for columns in count(max(width, rows)) if fits(rows, columns))
    return 0, columns - width, 0, rows - height
