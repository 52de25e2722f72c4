"""What a run tells its user about how it understood the data, the radius and the network."""

import math
from collections.abc import Iterator

from torch import Tensor, nn

from ..data.images import ImageData
from ..models.classifiers import is_frozen

_NAMES_SHOWN = 10


def notes_on_task(data: ImageData, epsilon: float, norm: str) -> Iterator[str]:
    names = ", ".join(data.classes[:_NAMES_SHOWN]) + ", ..." * (len(data.classes) > _NAMES_SHOWN)
    yield f"Images of {' x '.join(map(str, data.shape))} in {len(data.classes)} classes, numbered from 0: {names}"
    if epsilon >= (1 if norm == "linf" else math.sqrt(math.prod(data.shape))):
        yield (
            f"Note: epsilon={epsilon:g} covers the whole pixel range, [0, 1], so an attack can turn any image into "
            f"any other. If it counts grey levels, write epsilon={epsilon:g}/255"
        )


def notes_on_modes(model: nn.Module) -> Iterator[str]:
    """For a model that is about to train."""
    tracking = {name: each for name, each in model.named_modules() if getattr(each, "track_running_stats", False)}
    if kept := [name for name, each in tracking.items() if not each.training]:
        yield f"{len(kept)} normalisation layer(s), from {kept[0]} on, stay in eval mode and keep their statistics"
    if moving := [name for name, each in tracking.items() if each.training and is_frozen(each)]:
        yield (
            f"Note: {len(moving)} normalisation layer(s), from {moving[0]} on, have frozen weights but are not in "
            "eval mode, so their statistics follow this data. To keep those too, call .eval() on them"
        )


def notes_on_chance(name: str, right: Tensor, labels: Tensor) -> Iterator[str]:
    """Each class counts alike, or a constant answer would look good on unbalanced data."""
    shares = [right[labels == label].double().mean().item() for label in labels.unique()]
    mean, chance = sum(shares) / len(shares), 1 / max(2, len(shares))
    if mean < min(1.25 * chance, chance + 0.05):
        yield (
            f"training {name} ended at chance: averaged over the classes, its clean accuracy is {mean:.1%}. "
            "Try a smaller epsilon or lr, a longer epsilon_warmup, or more epochs"
        )
