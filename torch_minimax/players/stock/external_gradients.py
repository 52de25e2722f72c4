"""Gradients for the tensors outside both players, such as an encoder with an optimizer of its own."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd.graph import get_gradient_edge

from ...errors import GradientWarning, warn


class Outside:
    """One step's gradients for them. They wait until their pass has been checked, and are then added to ``.grad``."""

    def __init__(self, shares_ranks: bool) -> None:
        self.shares_ranks = shares_ranks
        #: The dual's loss was not detached from the primal, and reached these.
        self.through_the_primal: set[Tensor] = set()
        self._waiting: dict[Tensor, Tensor] = {}
        self._served: dict[str, set[Tensor]] = {"primal": set(), "dual": set()}

    def wanted(self, leaves: list[Tensor]) -> list[Tensor]:
        leaves = [leaf for leaf in leaves if leaf.requires_grad]
        if self.shares_ranks and any(isinstance(leaf, nn.Parameter) for leaf in leaves):
            warn(
                "the loss depends on trainable parameters outside both players. With several ranks they get no "
                "gradient, since a pair's own passes bypass DDP. Call backward in the closure, or freeze them",
                GradientWarning,
            )
            return [leaf for leaf in leaves if not isinstance(leaf, nn.Parameter)]
        return leaves

    def add(self, role: str, leaves: Sequence[Tensor], grads: Sequence[Tensor | None], factor: float) -> None:
        for leaf, grad in zip(leaves, grads):
            if grad is not None:
                self._served[role].add(leaf)
                grad = grad * factor  # a copy too, as a later pass may use the memory again
                self._waiting[leaf] = added(self._waiting[leaf], grad) if leaf in self._waiting else grad

    def deliver(self, passes: int) -> None:
        """The mean over so many micro-batches."""
        while self._waiting:
            leaf, grad = self._waiting.popitem()
            get_gradient_edge(leaf).node(grad if passes == 1 else grad / passes)  # type: ignore[operator]
        if not self.through_the_primal.isdisjoint(self._served["primal"] & self._served["dual"]):
            self.through_the_primal.clear()
            warn(
                "a tensor outside both players gets the sum of both losses' gradients, which may cancel. If it should "
                "learn with the primal, .detach() the primal's output in the dual's loss; if not at all, freeze it",
                GradientWarning,
            )

    def scaled_gradients(self) -> list[Tensor]:
        return [leaf.grad for leaf in self._served["primal"] | self._served["dual"] if leaf.grad is not None]


def rescale(grads: list[Tensor], scaler: Any, earlier: Tensor) -> None:
    """From the ``earlier`` loss scale to the present one, which ``scaler.step`` will divide out."""
    ratio = scaler.scale(torch.ones_like(earlier)) / earlier
    for grad in grads:
        grad.mul_(ratio.to(grad.device))


def added(a: Tensor, b: Tensor) -> Tensor:
    return b + a if a.is_sparse else a + b  # only a dense tensor can take a sparse one
