"""Running an attack that the user gives, and noticing when it does not keep to the threat."""

import copy
import inspect
import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor, nn

from ...constraints.box import Box
from ..attacks.pgd import PGD
from ..threats.threat import Neighbourhood, Radii
from .classifier import PixelClassifier

#: Called as ``attack(model, pixels, labels)``, with a module from pixels to logits. One that holds its own ``model``,
#: as those of torchattacks do, is called as ``attack(pixels, labels)``.
Attack = Callable[..., Tensor]


def holds_its_model(attack: Any) -> bool:
    with suppress(TypeError, ValueError):  # Not every callable has a signature.
        kinds = [each.kind for each in inspect.signature(attack).parameters.values()]
        named = sum(kind <= inspect.Parameter.POSITIONAL_OR_KEYWORD for kind in kinds)
        return isinstance(getattr(attack, "model", None), nn.Module) and named == 2
    return False


def require_same_threat(attack: str | Attack, epsilon: float, norm: str, normalised: bool) -> None:
    if holds_its_model(attack):
        if normalised:
            raise ValueError(
                "an attack that holds its own model is given pixels: normalise inside that model, "
                "and leave out mean and std"
            )
        own = getattr(attack, "eps", None)
        if isinstance(own, (int, float)) and not math.isclose(own, epsilon, rel_tol=1e-6):
            raise ValueError(f"an attack must have evaluate's epsilon, {epsilon:g}; got {own:g}")
    if not isinstance(attack, PGD):
        return
    if not math.isclose(attack.epsilon, epsilon, rel_tol=1e-6) or attack.norm != norm or attack.targeted:
        raise ValueError(
            f"an attack must be untargeted and have evaluate's epsilon and norm, {epsilon:g} and {norm}; "
            f"got {attack.epsilon:g}, {attack.norm} and targeted={attack.targeted}"
        )
    if attack.normalisation.mean is not None:
        raise ValueError("evaluate gives its attacks pixels: pass mean and std to it, not to them")


def run_own(
    attack: Attack, classify: PixelClassifier, near: Neighbourhood, radii: Radii, labels: Tensor, draws: int | None
) -> Tensor:
    """``draws`` is None unless the model is random."""
    bounds = [bound for bound in (near.pixels.low, near.pixels.high) if isinstance(bound, Tensor)]
    if isinstance(attack, PGD):  # It gets the whole of this threat, whatever bounds it was made with.
        attack = copy.copy(attack)
        attack.radii, attack.pixels = radii, Box(near.low.minimum(near.clean), near.high.maximum(near.clean))
        if draws is not None:
            attack.early_stop, attack.draws = False, max(attack.draws, draws)
    elif bounds and all(bound.ndim < near.clean.ndim or len(bound) == 1 for bound in bounds):
        classify.clamped_to = near.pixels
    grads = {weight: weight.grad for weight in classify.parameters()}  # It may call backward.
    classify.zero_grad()
    try:
        with torch.enable_grad():
            given: list[Any] = [classify, near.clean.clone(), labels]
            points = attack(*given[holds_its_model(attack) :])
    finally:
        classify.clamped_to = None
        for weight, grad in grads.items():
            weight.grad = grad
    if getattr(points, "shape", None) != near.clean.shape:
        found = tuple(points.shape) if isinstance(points, Tensor) else type(points).__name__
        raise ValueError(f"an attack must return inputs of shape {tuple(near.clean.shape)}, but it returned {found}")
    return points


def doubts_of_points(name: str, points: Tensor, near: Neighbourhood) -> Iterator[str]:
    """Such points are put back in the ball, where they are no longer what the attack found."""
    change = (points.detach().to(near.clean) - near.clean).flatten(1)
    if not change.isfinite().all():
        yield f"the attack {name} returned NaN or infinite values, which break nothing, so the figure is too high"
    slack = 4 * torch.finfo(change.dtype).eps * near.clean.flatten(1).abs()
    lengths = (change.abs() - slack).clamp(min=0).norm(math.inf if near.norm == "linf" else 2, dim=1)
    if (lengths > 1.25 * near.epsilon).any():
        yield (
            f"the attack {name} returned points far outside the ball. Put back into it they may be weak, so the "
            "figure may be too high. Give the attack this epsilon and norm, and let it return pixels"
        )
