"""Evaluating a classifier's robustness."""

import math
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import chain
from typing import Any

import torch
from torch import Tensor

from ...errors import DoubtWarning, UnsupportedError, choice, count
from ...tensors.precision import full_precision
from ...tensors.ranks import gathers_in_forward
from ...tensors.seeding import seeded
from ..attacks.ensemble import ATTACKS, STANDARD, Ensemble
from ..attacks.pgd import PGD, Model
from ..attacks.predictions import OUTPUTS
from ..attacks.undisturbed import eval_mode
from ..threats.normalisation import Normalisation, PerChannel
from ..threats.threat import WHOLE_RANGE, Bounds, Mask, Neighbourhood, Radii, Radius, norm_name, pixel_range
from .batches import bounds_of_batches, labelled_batches, sampling_doubts
from .report import Evaluation
from .trial import Attack, Trial

_BAR = "{l_bar}{bar}| {n_fmt}/{total_fmt} examples [{elapsed}<{remaining}{postfix}]"

#: Passes in which to notice a rare random choice, in a model that is not said to be random.
_LOOKS = 64


def evaluate(
    model: Model,
    data: Any,
    epsilon: Radius,
    *,
    norm: str | float = "linf",
    bounds: Bounds = (0.0, 1.0),
    mean: PerChannel = None,
    std: PerChannel = None,
    outputs: str | None = None,
    attacks: Sequence[str | Attack] = ("apgd", "apgd_targeted", "square"),
    targets: int = 9,
    queries: int = 5000,
    draws: int = 1,
    batch_size: int = 250,
    seed: int = 0,
    progress: bool = True,
    keep_inputs: bool = False,
    fixed: Mask = None,
    groups: Tensor | Sequence[int] | int | str | None = None,
) -> Evaluation:
    """A classifier's accuracy, clean and under attack. An example is robust if it withstands every attack.

    For a model that is random in eval mode, accuracies are expectations over fresh draws at the points found.
    The model is left as it was, and so are the random generators. Autocast and TF32 are off meanwhile.
    Each process evaluates the data that it is given.

    Args:
        data: ``(inputs, labels)``, a Dataset, or a DataLoader or other iterable of batches. Batches are moved to
            the model's device.
        epsilon, fixed, norm, bounds, mean, std, outputs: as for :class:`PGD`. Bounds for each example need ``data``
            as ``(inputs, labels)`` or a Dataset.
        attacks: names, or functions such as a :class:`PGD`, which are given pixels. ``"standard"`` is
            standard AutoAttack :cite:p:`croce2020`, and the default is that without FAB.
        targets: the likeliest wrong classes that a targeted attack tries.
        queries: Square's budget for each example.
        draws: for a random model, the passes over which APGD averages each gradient.
        keep_inputs: return the adversarial examples too, as the result's ``inputs``.
        groups: for the result's ``by_group``: each example's group in the order of ``data``, or the position or key
            of the groups in each batch, such as 2 for ``(inputs, labels, groups)``.

    >>> import torch, torch_minimax as tm
    >>> model = torch.nn.Linear(1, 2, bias=False)
    >>> model.weight.data = torch.tensor([[-1.0], [1.0]])
    >>> data = torch.tensor([[-0.5], [0.05], [0.5], [0.5]]), torch.tensor([0, 1, 1, 0])
    >>> found = tm.evaluate(model, data, epsilon=0.1, bounds=(-1, 1), queries=10, progress=False)
    >>> found.clean_accuracy, found.robust_accuracy
    (0.75, 0.5)
    """
    from tqdm.auto import tqdm  # so that importing the library loads only torch

    radii, norm = Radii(epsilon, fixed), norm_name(norm)
    bounds_of = bounds_of_batches(pixel_range(bounds), data)
    normalisation, outputs = Normalisation(mean, std), choice("outputs", outputs, (None, *OUTPUTS))
    ensemble = Ensemble(count("targets", targets), count("queries", queries), count("draws", draws))
    alone = isinstance(attacks, str) or callable(attacks)
    named = _named(STANDARD if attacks == "standard" else [attacks] if alone else attacks)  # type: ignore[list-item]
    for attack in named.values():
        _require_same_threat(attack, radii.largest, norm)
    batches, total = labelled_batches(data, count("batch_size", batch_size), groups)
    parts: list[Evaluation] = []
    notes: list[str] = []
    with (
        torch.inference_mode(False),
        torch.no_grad(),
        full_precision(),
        torch.random.fork_rng(range(torch.cuda.device_count()) if torch.cuda.is_initialized() else ()),
        seeded(count("seed", seed, 0), torch.device("cpu")),
        tqdm(total=total, disable=not progress, desc="evaluate", bar_format=_BAR if total else None) as bar,
    ):
        for inputs, labels, *ids in batches:
            with _ready(model, inputs) as inputs:
                normalisation.require_in_range(inputs, allowed := bounds_of(inputs))
                batch = Trial(model, inputs, labels.to(inputs.device).clone(), normalisation, outputs)
                looks = 0 if any(part.count for part in parts) else _LOOKS if draws == 1 else 1000
                batch.probe(any(part.chances is not None for part in parts), looks)
                pixels = normalisation.pixels(inputs)
                around = Neighbourhood(pixels, radii.largest, norm, allowed, scale=radii.scale_for(pixels))
                for note in (*sampling_doubts(data), *_doubts(batch, around, radii, draws)):
                    if note not in notes:  # at once, since the attacks may take hours
                        notes.append(note)
                        warnings.warn(note, stacklevel=2)
                around = around.subset(batch.known)
                done = bar.n
                for position, (name, attack) in enumerate(named.items(), 1):
                    bar.set_postfix_str(name)
                    batch.face(position, attack, ensemble, around, radii)
                    bar.update(done + len(inputs) * position // len(named) - bar.n)
                flat = batch.count_flat(len(named)) if radii.largest else 0
            kept = normalisation.normalised(batch.worst).cpu() if keep_inputs else None
            chances = torch.stack(batch.chances, dim=1).cpu() if batch.chances else None
            found = batch.labels.cpu(), batch.withstood.cpu(), flat, kept, chances, tuple(notes)
            parts.append(Evaluation(tuple(named), *found, ids[0][batch.known.cpu()] if ids else None))
    if not any(part.count for part in parts):
        raise ValueError("data holds no labelled example; is it a generator that was used up?")
    evaluation = Evaluation.joined(parts)
    for doubt in evaluation.doubts[len(notes) :]:
        warnings.warn(doubt, DoubtWarning, stacklevel=2)
    return evaluation


def _doubts(batch: Trial, around: Neighbourhood, radii: Radii, draws: int) -> Iterator[str]:
    if radii.cover(around.pixels, around.norm, around.clean):
        yield WHOLE_RANGE
    if batch.random and draws == 1:
        yield "the model is random in eval mode, so single gradients make it look too robust: pass draws=20"
    if batch.mixes:
        yield (
            "the model's answer depends on the rest of the batch, as with BatchNorm that keeps no running statistics, "
            "so the figures depend on the batch too. Give it fixed statistics"
        )
    high, pixels = around.pixels.high, around.clean
    in_bytes = pixels.ndim == 4 and pixels.min() >= 0 and 100 < pixels.max() <= 255
    if 0 < around.epsilon < 1 and (in_bytes or (not isinstance(high, Tensor) and high == 255)):
        yield (
            f"pixels run up to 255, so epsilon={around.epsilon:g} is less than one grey level. "
            f"If it is meant for pixels in [0, 1], pass {255 * around.epsilon:g}"
        )


def _named(attacks: Sequence[str | Attack]) -> dict[str, str | Attack]:
    named: dict[str, str | Attack] = {}
    for position, attack in enumerate(attacks, 1):
        own = getattr(attack, "__name__", type(attack).__name__).strip("<>").lower()
        name = own if callable(attack) else choice("attacks", attack, ATTACKS)
        named[f"{name}_{position}" if name in named else name] = attack
    if not named:
        raise ValueError("attacks is empty, so the robust accuracy would be the clean one")
    return named


def _require_same_threat(attack: str | Attack, epsilon: float, norm: str) -> None:
    if not isinstance(attack, PGD):
        return
    if not math.isclose(attack.epsilon, epsilon, rel_tol=1e-6) or attack.norm != norm or attack.targeted:
        raise ValueError(
            f"an attack must be untargeted and have evaluate's epsilon and norm, {epsilon:g} and {norm}; "
            f"got {attack.epsilon:g}, {attack.norm} and targeted={attack.targeted}"
        )
    if attack.normalisation.mean is not None:
        raise ValueError("evaluate gives its attacks pixels: pass mean and std to it, not to them")


@contextmanager
def _ready(model: Model, inputs: Tensor) -> Iterator[Tensor]:
    """The inputs on the model's device, with the model in eval mode and that device's generator seeded."""
    if inputs.is_floating_point() and inputs.itemsize < 4:
        raise UnsupportedError(
            f"in {inputs.dtype}, attacks lose gradients and part of their radius: pass model.float() and float32 inputs"
        )
    with eval_mode(model) as modules:
        weights = chain(*(each.parameters(False) for each in modules), *(each.buffers(False) for each in modules))
        # A copy, since tensors made in inference mode cannot enter autograd.
        inputs = inputs.detach().to(next(weights, inputs).device, copy=True)
    with seeded(int(torch.randint(2**31, (), device="cpu")), inputs.device), eval_mode(model, inputs) as modules:
        if any(map(gathers_in_forward, modules)):
            raise UnsupportedError(
                "ranks would make different numbers of passes, which hangs FSDP: evaluate a whole copy"
            )
        yield inputs
