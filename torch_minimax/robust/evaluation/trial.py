"""One batch of examples, facing one attack after another."""

import copy
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from ...constraints.box import Box
from ...errors import UnsupportedError
from ...tensors.seeding import seeded
from ..attacks.ensemble import Ensemble
from ..attacks.margins import chance_of_being_right, differ, is_random, is_right, is_worse
from ..attacks.pgd import PGD, Model
from ..attacks.predictions import Reading, logits_of, read
from ..threats.normalisation import Normalisation
from ..threats.threat import Neighbourhood, Radii
from .report import BLACK_BOX

#: Called as ``attack(model, pixels, labels)``, with a module from pixels to logits.
Attack = Callable[[Any, Tensor, Tensor], Tensor]


class _Classifier(nn.Module):
    """From pixels to logits, N x classes, whatever the model takes and returns."""

    reading: Reading
    #: Bounds for each feature, while an attack runs that may not know them.
    clamped_to: Box | None = None

    def __init__(self, model: Model, normalisation: Normalisation, dtype: torch.dtype) -> None:
        super().__init__()
        self.model, self.normalisation, self.dtype = model, normalisation, dtype
        self.training = False

    def forward(self, points: Tensor) -> Tensor:
        points = points.to(self.dtype)
        if self.clamped_to is not None:
            points = points + (self.clamped_to.project(points) - points).detach()
        answers = self.model(_own_copy(self.normalisation.normalised(points)))
        return self.reading.logits(answers)[: len(points), :, 0]


class Trial:
    """The labelled examples of a batch, and how many attacks each has withstood."""

    def __init__(self, model: Model, inputs: Tensor, labels: Tensor, scale: Normalisation, outputs: str | None) -> None:
        self.classify = _Classifier(model, scale, inputs.dtype)
        with torch.enable_grad():  # the graph can tell a sigmoid's outputs from logits
            answers = model(_own_copy(leaf := inputs.clone().requires_grad_()))
            self.classify.reading, labels = read(answers, _own_copy(labels), outputs, judging=True)
            total = logits_of(answers).sum()
        self.differentiable = total.requires_grad and torch.autograd.grad(total, leaf, allow_unused=True)[0] is not None
        logits, labels = self.classify.reading.logits(answers)[: len(inputs)], labels[: len(inputs)]
        if logits.shape[2] != 1:
            raise UnsupportedError("evaluate takes one label for each example; attack segmenters with tm.PGD")
        if logits.isnan().any():
            warnings.warn("the model returns NaN on clean inputs, which count as misclassified", stacklevel=3)
        labels = (labels.argmax(dim=1) if labels.is_floating_point() else labels)[:, 0]
        self.known = labels >= 0
        self.pixels, self.labels = scale.pixels(inputs[self.known]), labels[self.known]
        self.withstood = is_right(logits[self.known, :, 0], self.labels).long()
        #: For each example, the pixels that fooled the model, or else its own.
        self.worst = self.pixels.clone()
        #: Whether the model's answers vary between passes, and whether they depend on the other examples.
        self.random = self.mixes = False
        #: For a random model, each example's expected accuracy: as it is, then after each attack.
        self.chances: list[Tensor] = []

    def probe(self, known_random: bool, looks: int) -> None:
        if not len(self.labels):
            return
        self.random, half = known_random or is_random(self.classify, self.pixels, looks), (len(self.labels) + 1) // 2
        if self.random:
            self._seed = int(torch.randint(2**31, (), device="cpu"))
            self.chances = [self._chance(self.pixels, self.labels)]
        else:
            self.mixes = differ(self.classify(self.pixels)[:half], self.classify(self.pixels[:half]), 1e-2)

    def face(
        self, position: int, attack: str | Attack, ensemble: Ensemble, around: Neighbourhood, radii: Radii
    ) -> None:
        rows = (self.chances[-1] > 0 if self.chances else self.withstood == position).nonzero().flatten()
        if self.chances:
            self.chances.append(self.chances[-1].clone())
        if len(rows) and around.epsilon:
            near, labels = around.subset(rows), self.labels[rows]
            if callable(attack):
                points = self._run_own(attack, near, radii, labels, ensemble.draws)
            elif attack == BLACK_BOX or self.differentiable:
                points = ensemble.attack(attack, self.classify, near, labels, self.random)
            else:
                raise ValueError(
                    "the model's outputs have no gradient with respect to its inputs. Take out torch.no_grad() or "
                    ".detach(), or, for a weaker test, pass attacks=['square']"
                )
            # No attack is taken at its word: its points are put in the ball and classified again.
            points = near.admitted(points)
            if self.random:
                worse = is_worse(self.classify, points, self.worst[rows], labels)
                if worse.any():  # on new draws, since those that chose a point favour it
                    self.chances[-1][rows[worse]] = self._chance(points[worse], labels[worse])
            else:
                worse = ~is_right(self.classify(points), labels)
            self.worst[rows[worse]], rows = points[worse], rows[~worse]
        self.withstood[rows] += 1
        if self.chances:
            self.withstood = (torch.stack(self.chances) > 0.5).long().cumprod(dim=0).sum(dim=0)

    def _chance(self, points: Tensor, labels: Tensor) -> Tensor:
        with seeded(self._seed, points.device):  # so that luck does not set the stages apart
            return chance_of_being_right(self.classify, points, labels)

    def _run_own(self, attack: Attack, near: Neighbourhood, radii: Radii, labels: Tensor, draws: int) -> Tensor:
        bounds = [bound for bound in (near.pixels.low, near.pixels.high) if isinstance(bound, Tensor)]
        if isinstance(attack, PGD):  # the whole of this threat, whatever bounds it was made with
            attack = copy.copy(attack)
            attack.radii, attack.pixels = radii, Box(near.low.minimum(near.clean), near.high.maximum(near.clean))
            if self.random:
                attack.early_stop, attack.draws = False, max(attack.draws, draws)
        elif bounds and all(bound.ndim < near.clean.ndim or len(bound) == 1 for bound in bounds):
            self.classify.clamped_to = near.pixels
        grads = {weight: weight.grad for weight in self.classify.parameters()}  # it may call backward
        self.classify.zero_grad()
        try:
            with torch.enable_grad():
                return attack(self.classify, near.clean.clone(), labels)
        finally:
            self.classify.clamped_to = None
            for weight, grad in grads.items():
                weight.grad = grad

    def count_flat(self, attacks: int) -> int:
        """How many examples withstood all ``attacks`` but have a gradient of zero or NaN."""
        rows = self.withstood > attacks
        if not (self.differentiable and rows.any()):
            return int(rows.sum())
        with torch.enable_grad():
            logits = self.classify(points := self.pixels[rows].requires_grad_())
            lead = logits.topk(2, dim=1).values.diff(dim=1).sum()
            (grad,) = torch.autograd.grad(lead, points, materialize_grads=True)
        return int((~(grad.flatten(1).abs().amax(dim=1) > 0)).sum())


def _own_copy(batch: Tensor) -> Tensor:
    """A model may normalise in place, and one that ends in ``squeeze()`` would lose a batch of one."""
    return torch.cat([batch, batch]) if len(batch) == 1 else batch.clone()
