"""One batch of examples, facing one attack after another."""

import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from ..constraints.box import Box
from ..errors import UnsupportedError
from .attacks import Model
from .ensemble import Ensemble
from .normalisation import Normalisation
from .predictions import Reading, logits_of, read
from .report import BLACK_BOX
from .threat import Neighbourhood

#: Called as ``attack(model, pixels, labels)``, with a module from pixels to logits.
Attack = Callable[[Any, Tensor, Tensor], Tensor]


class _Classifier(nn.Module):
    """From pixels to logits, N x classes, whatever the model takes and returns."""

    reading: Reading

    def __init__(self, model: Model, normalisation: Normalisation, pixels: Box, dtype: torch.dtype) -> None:
        super().__init__()
        self.model, self.normalisation, self.pixels, self.dtype = model, normalisation, pixels, dtype
        self.training = False

    def forward(self, points: Tensor) -> Tensor:
        points = points.to(self.dtype)
        if isinstance(self.pixels.low, Tensor) or isinstance(self.pixels.high, Tensor):  # attacks know one range only
            points = points + (self.pixels.project(points) - points).detach()
        answers = self.model(_two_or_more(self.normalisation.normalised(points)))
        return self.reading.logits(answers)[: len(points), :, 0]


class Trial:
    """The labelled examples of a batch, and how many attacks each has withstood."""

    def __init__(
        self, model: Model, inputs: Tensor, labels: Tensor, scale: Normalisation, pixels: Box, outputs: str | None
    ) -> None:
        self.classify = _Classifier(model, scale, pixels, inputs.dtype)
        with torch.enable_grad():  # the graph can tell a sigmoid's outputs from logits
            answers = model(_two_or_more(inputs).clone().requires_grad_())
            self.classify.reading, labels = read(answers, _two_or_more(labels), outputs, judging=True)
        logits, labels = self.classify.reading.logits(answers)[: len(inputs)], labels[: len(inputs)]
        if logits.shape[2] != 1:
            raise UnsupportedError("evaluate takes one label for each example; attack segmenters with tm.PGD")
        if logits.isnan().any():
            warnings.warn("the model returns NaN on clean inputs, which count as misclassified", stacklevel=3)
        labels = (labels.argmax(dim=1) if labels.is_floating_point() else labels)[:, 0]
        self.differentiable, known = logits_of(answers).requires_grad, labels >= 0
        self.pixels, self.labels = scale.pixels(inputs[known]), labels[known]
        self.withstood = _right(logits[known, :, 0], self.labels).long()
        #: For each example, the pixels that fooled the model, or else its own.
        self.worst = self.pixels.clone()

    def warn_if_random(self) -> None:
        first, second = (self.classify(self.pixels) for _ in range(2))
        if not torch.allclose(first, second, rtol=1e-3, atol=1e-3, equal_nan=True):
            warnings.warn(
                "the model is random in eval mode, so single gradients make it look too robust: pass draws=20",
                stacklevel=3,
            )

    def face(self, position: int, attack: str | Attack, ensemble: Ensemble, around: Neighbourhood) -> None:
        rows = (self.withstood == position).nonzero().flatten()
        if len(rows) and around.epsilon:
            near, labels = around.subset(rows), self.labels[rows]
            if callable(attack):
                points = self._run_own(attack, near.clean.clone(), labels)
            elif attack == BLACK_BOX or self.differentiable:
                points = ensemble.attack(attack, self.classify, near, labels)
            else:
                raise ValueError(
                    "the model's outputs have no gradient. Take out torch.no_grad() or .detach(), or, for a weaker "
                    "test, pass attacks=['square']"
                )
            # No attack is taken at its word: its points are put in the ball and classified again.
            points = points.detach().to(near.clean)
            points = near.project_(points.where(points.isfinite(), near.clean))
            held = _right(self.classify(points.clone()), labels)
            self.worst[rows[~held]], rows = points[~held], rows[held]
        self.withstood[rows] += 1

    def _run_own(self, attack: Attack, pixels: Tensor, labels: Tensor) -> Tensor:
        grads = {weight: weight.grad for weight in self.classify.parameters()}  # it may call backward
        self.classify.zero_grad()
        try:
            with torch.enable_grad():
                return attack(self.classify, pixels, labels)
        finally:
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


def _two_or_more(batch: Tensor) -> Tensor:
    """A model that ends in ``squeeze()`` would lose a batch of one."""
    return torch.cat([batch, batch]) if len(batch) == 1 else batch


def _right(logits: Tensor, labels: Tensor) -> Tensor:
    return (logits.argmax(dim=1) == labels) & ~logits.isnan().any(dim=1)
