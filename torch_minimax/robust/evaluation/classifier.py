"""Any model as a classifier of pixels, whose outputs and labels are read in one way for all the data."""

from typing import Any

import torch
from torch import Tensor, nn

from ...constraints.box import Box
from ...errors import AttackWarning, UnsupportedError, warn
from ..attacks.pgd import Model
from ..attacks.predictions import Reading, logits_of, read
from ..threats.normalisation import Normalisation

HALF_PRECISION = "in {}, attacks lose gradients and part of their radius: pass model.float() and float32 inputs"


class PixelClassifier(nn.Module):
    """From pixels to logits, N x classes, whatever the model takes and returns. It counts its passes."""

    #: Bounds for each feature, while an attack runs that may not know them.
    clamped_to: Box | None = None

    def __init__(self, model: Model, normalisation: Normalisation, outputs: str | None) -> None:
        super().__init__()
        self.model, self.normalisation, self.outputs = model, normalisation, outputs
        self.training, self.passes, self.dtype = False, 0.0, torch.float32
        self.reading: Reading | None = None
        #: Among yes-or-no labels, -1 is a no unless the data has 0, and 255 is ignored if it has 1.
        self._labels_seen: set[int] = set()

    def forward(self, points: Tensor) -> Tensor:
        assert self.reading is not None
        points = points.to(self.dtype)
        if self.clamped_to is not None:
            points = points + (self.clamped_to.project(points) - points).detach()
        return self.reading.logits(self._answers(self.normalisation.normalised(points)))[: len(points), :, 0]

    def _answers(self, inputs: Tensor) -> Any:
        self._count(scores := logits_of(answers := self.model(_own_copy(inputs))))
        if scores.requires_grad:
            scores.register_hook(self._count)
        return answers

    def _count(self, rows: Tensor | None) -> None:
        self.passes += len(rows) / 2 if rows is not None and rows.ndim else 0

    def settle_reading(self, batches: list[tuple[Tensor, Tensor]]) -> None:
        """Look at inputs and labels before they are read. The first batches that it is given decide."""
        if self.reading is None:
            # Outputs outside [0, 1] show that they are logits, which a batch with none such leaves open.
            telling = (each for each in batches if batches[1:] and self._leave_unit_range(each[0]))
            inputs, labels = next(telling, batches[0])
            with torch.enable_grad():  # The graph can tell a sigmoid's outputs from logits.
                answers = self._answers(inputs.clone().requires_grad_())
                self.reading = read(answers, _own_copy(labels), self.outputs, judging=True)[0]
        if self.reading.binary:
            minus_one_was_no = self._labels_seen & {-1, 0} == {-1}
            self._labels_seen |= {value for value in (-1, 0, 1) for _, each in batches if (each.float() == value).any()}
            if minus_one_was_no and 0 in self._labels_seen:
                raise ValueError(
                    "the first labels were 1 and -1, so -1 was read as no, but later ones are 0. "
                    "Mark unlabelled examples with -100"
                )

    def _leave_unit_range(self, inputs: Tensor) -> bool:
        return bool((((scores := logits_of(self._answers(inputs))) < 0) | (scores > 1)).any())

    def first_look(self, inputs: Tensor, labels: Tensor) -> tuple[Tensor, Tensor, bool]:
        """A batch's logits, its labels as classes, which are negative if unknown, and whether it has a gradient."""
        assert self.reading is not None
        self.dtype, size = inputs.dtype, len(inputs)
        for seen, ignored in ((0, -1), (1, 255)):
            if seen in self._labels_seen:
                labels = labels.float().masked_fill(labels.float() == ignored, -100)
        kind = "binary_" * self.reading.binary + ("probabilities" if self.reading.probabilities else "logits")
        with torch.enable_grad():
            answers = self._answers(leaf := inputs.clone().requires_grad_())
            labels = read(answers, _own_copy(labels), kind, judging=True)[1][:size]
            total = logits_of(answers).sum()
        differentiable = total.requires_grad and torch.autograd.grad(total, leaf, allow_unused=True)[0] is not None
        if (logits := self.reading.logits(answers)[:size]).shape[2] != 1:
            raise UnsupportedError("evaluate takes one label for each example; attack segmenters with tm.PGD")
        if logits.isnan().any():
            warn("the model returns NaN on clean inputs, which count as misclassified", AttackWarning)
        labels = labels.argmax(dim=1) if labels.is_floating_point() else labels
        return logits[:, :, 0].detach(), labels[:, 0], differentiable


def _own_copy(batch: Tensor) -> Tensor:
    """A model may normalise in place, and one that ends in ``squeeze()`` would lose a batch of one."""
    return torch.cat([batch, batch]) if len(batch) == 1 else batch.clone()
