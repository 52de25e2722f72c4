"""Gradient attacks on any model."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from ..errors import count, number
from .threat import Bounds, Neighbourhood, norm_name, pixel_range, require_in_range

Model = Callable[[Tensor], Any]
Loss = Callable[[Any, Tensor], Tensor]


class PGD:
    """Projected gradient ascent on the inputs (Madry et al., 2018). Call it as ``attack(model, inputs, labels)``.

    The model runs in eval mode, and its buffers, ``.grad`` and train flags are left as they were.
    It works under ``torch.no_grad`` and ``torch.inference_mode``.

    Args:
        epsilon: the radius of the ball around each input.
        steps: ascent steps in each restart.
        step_size: their length in the ball's norm; the default is ``2.5 * epsilon / steps``.
        norm: ``"linf"`` or ``"l2"``.
        targeted: ``labels`` are what the model should be made to say, so the loss is descended.
        restarts: runs from different starts. Each example keeps the one with the highest loss, and with
            the default loss, a run that fools the model beats any that does not.
        random_start: start uniformly in the ball. Restarts after the first always do.
        loss: ``loss(outputs, labels)``; cross-entropy by default, binary for one logit.
            Restarts need one value per example.
        bounds: the inputs' range as numbers or tensors, or None.
        early_stop: for evaluating a classifier. An example is finished as soon as any iterate fools the
            model, which is faster and never weaker, but does not maximise the loss.

    >>> model = nn.Linear(1, 2, bias=False)
    >>> model.weight.data = torch.tensor([[1.0], [-1.0]])
    >>> PGD(epsilon=0.25)(model, torch.tensor([[0.5], [0.1]]), torch.tensor([0, 0]))
    tensor([[0.2500],
            [0.0000]])
    """

    def __init__(
        self,
        epsilon: float,
        steps: int = 10,
        step_size: float | None = None,
        *,
        norm: str | float = "linf",
        targeted: bool = False,
        restarts: int = 1,
        random_start: bool = True,
        loss: Loss | None = None,
        bounds: Bounds = (0.0, 1.0),
        early_stop: bool = False,
    ) -> None:
        self.epsilon, self.steps = number("epsilon", epsilon), count("steps", steps)
        self.step_size = number("step_size", 2.5 * self.epsilon / self.steps if step_size is None else step_size)
        self.norm, self.pixels, self.restarts = norm_name(norm), pixel_range(bounds), count("restarts", restarts)
        self.targeted, self.random_start, self.loss, self.early_stop = targeted, random_start, loss, early_stop

    def __call__(self, model: Model, inputs: Tensor, labels: Tensor) -> Tensor:
        """The attacked inputs, detached."""
        if len(inputs) != len(labels):
            raise ValueError(f"got {len(inputs)} inputs but {len(labels)} labels")
        require_in_range(inputs, self.pixels)
        if isinstance(model, nn.parallel.DistributedDataParallel):
            model = model.module  # ranks may make different numbers of passes
        with torch.inference_mode(False), torch.no_grad(), eval_mode(model):
            # Tensors made in inference mode cannot enter autograd, but their copies can.
            around = Neighbourhood(inputs.detach().clone(), self.epsilon, self.norm, self.pixels, exact=False)
            if self.epsilon == 0 or not len(inputs):
                return around.clean
            return (self._until_fooled if self.early_stop else self._strongest)(model, around, labels.clone())

    def _strongest(self, model: Model, around: Neighbourhood, labels: Tensor) -> Tensor:
        for restart in range(self.restarts):
            points = self._start(around, restart)
            for _ in range(self.steps):
                around.ascend_(points, self._gradient(model, points, labels)[0], self.step_size)
            if self.restarts == 1:
                return points
            outputs = model(points)
            gain = self._gain(outputs, labels)
            if gain.shape[:1] != points.shape[:1]:
                raise ValueError("with restarts, loss must return one value per example: use reduction='none'")
            gain = gain.reshape(len(points), -1).sum(dim=1)
            fooled = torch.zeros_like(gain, dtype=torch.bool) if self.loss else self._fooled(outputs, labels)
            if restart == 0:
                best, best_gain, best_fooled = points, gain, fooled
            better = (fooled > best_fooled) | ((fooled == best_fooled) & (gain > best_gain))
            best[better], best_gain[better], best_fooled[better] = points[better], gain[better], fooled[better]
        return best

    def _until_fooled(self, model: Model, around: Neighbourhood, labels: Tensor) -> Tensor:
        result = around.clean.clone()
        standing = (~self._fooled(model(result), labels)).nonzero().flatten()
        for restart in range(self.restarts):
            near = around.subset(standing)
            points = self._start(near, restart)
            for _ in range(self.steps):
                if not len(standing):
                    return result
                grad, outputs = self._gradient(model, points, labels[standing])
                if (fooled := self._fooled(outputs, labels[standing])).any():
                    result[standing[fooled]], keep = points[fooled], ~fooled
                    standing, near, points, grad = standing[keep], near.subset(keep), points[keep], grad[keep]
                near.ascend_(points, grad, self.step_size)
            result[standing] = points
            if len(standing) and restart + 1 < self.restarts:
                standing = standing[~self._fooled(model(points), labels[standing])]
        return result

    def _start(self, around: Neighbourhood, restart: int) -> Tensor:
        return around.sample() if self.random_start or restart else around.clean.clone()

    def _gradient(self, model: Model, points: Tensor, labels: Tensor) -> tuple[Tensor, Any]:
        with torch.enable_grad():
            leaf = points.detach().requires_grad_()
            outputs = model(leaf)
            gain = self._gain(outputs, labels).sum()
            grad = torch.autograd.grad(gain, leaf, allow_unused=True)[0] if gain.requires_grad else None
        if grad is None:
            raise ValueError("the loss has no gradient with respect to the inputs; does the model detach them?")
        return grad if self.norm == "linf" else grad.nan_to_num(0.0), outputs  # the sign of NaN is already 0

    def _gain(self, outputs: Any, labels: Tensor) -> Tensor:
        """What the attack raises."""
        loss = log_odds_against(outputs, labels) if self.loss is None else self.loss(outputs, labels)
        return -loss if self.targeted else loss

    def _fooled(self, outputs: Tensor, labels: Tensor) -> Tensor:
        outputs, labels = _as_classes(outputs, labels)
        right = outputs.argmax(dim=1) == (labels.argmax(dim=1) if labels.shape == outputs.shape else labels)
        return (right if self.targeted else ~right).reshape(len(labels), -1).all(dim=1)


class FGSM(PGD):
    """One step to the edge of the ball (Goodfellow, Shlens and Szegedy, 2015). It takes :class:`PGD`'s options.

    With ``random_start=True`` the default step is ``1.25 * epsilon``, as in Wong, Rice and Kolter (2020).
    """

    def __init__(
        self, epsilon: float, step_size: float | None = None, *, random_start: bool = False, **options: Any
    ) -> None:
        if step_size is None:
            step_size = number("epsilon", epsilon) * (1.25 if random_start else 1.0)
        super().__init__(epsilon, 1, step_size, random_start=random_start, **options)


def log_odds_against(logits: Tensor, labels: Tensor) -> Tensor:
    """``log((1 − p)/p)`` for the label's probability p: an increasing function of the cross-entropy.

    An attack only uses each example's gradient direction, which the two share. This one does not round
    to zero on a confident model, where the cross-entropy would make it look robust.
    """
    logits, labels = _as_classes(logits, labels)
    if logits.ndim != 2 or labels.ndim != 1:
        return nn.functional.cross_entropy(logits, labels, reduction="none")
    column = labels.unsqueeze(1)
    return logits.scatter(1, column, -torch.inf).logsumexp(dim=1) - logits.gather(1, column).squeeze(1)


def _as_classes(logits: Tensor, labels: Tensor) -> tuple[Tensor, Tensor]:
    """A single logit stands for two classes. Labels become indices, unless they are probabilities."""
    if logits.numel() == len(logits):
        column = logits.reshape(-1, 1)
        return torch.cat([torch.zeros_like(column), column], dim=1), (labels.reshape(-1) > 0.5).long()
    return logits, labels if labels.shape == logits.shape else labels.long()


@contextmanager
def eval_mode(model: Any) -> Iterator[None]:
    """Put a module in eval mode for the block, then give each submodule its own flag back."""
    flags = [(module, module.training) for module in model.modules()] if isinstance(model, nn.Module) else []
    cudnn = torch.backends.cudnn.enabled
    try:
        if any(isinstance(module, nn.RNNBase) for module, _ in flags):
            torch.backends.cudnn.enabled = False  # its recurrent layers have no backward in eval mode
        if any(training for _, training in flags):
            model.eval()
        yield
    finally:
        if torch.backends.cudnn.enabled != cudnn:
            torch.backends.cudnn.enabled = cudnn
        for module, training in flags:
            module.training = training
