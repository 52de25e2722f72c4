"""Adversarial training on token embeddings, with a new perturbation for each batch."""

from collections import Counter
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from ...constraints import L2Ball
from ...constraints.balls import unit_rows
from ...errors import count, number
from ..threats.threat import radius, widened


class FreeLB:
    """Takes ``steps`` passes, and moves the embeddings uphill between them. The model gets their mean gradient.

    Each example's perturbation stays in an L2 ball, over all its tokens together.

    Args:
        epsilon: the ball's radius.
        lr: the length of an ascent step. The default reaches the ball's edge in the last pass.
        random_start: start from uniform noise of at most ``epsilon / √entries`` in each entry.

    >>> import torch, torch_minimax as tm
    >>> model = torch.nn.Sequential(torch.nn.Embedding(9, 4), torch.nn.Linear(4, 1))
    >>> tokens = torch.randint(9, (2, 5))
    >>> loss = tm.FreeLB(0.1).backward(model[0], lambda: model(tokens).square().mean())
    >>> model[0].weight.grad.shape
    torch.Size([9, 4])

    Reference: :cite:t:`zhu2020`.
    """

    def __init__(self, epsilon: float, steps: int = 3, lr: float | None = None, random_start: bool = True) -> None:
        self.epsilon, self.steps, self.random_start = radius(epsilon), count("steps", steps, 2), random_start
        self.lr = self.epsilon / (self.steps - 1) if lr is None else number("lr", lr)
        #: The weight of each pass's loss.
        self.share = 1 / self.steps

    def backward(
        self,
        embedding: nn.Module,
        loss: Callable[[], Tensor],
        mask: Tensor | None = None,
        backward: Callable[[Tensor], Any] = Tensor.backward,
    ) -> Tensor:
        """In place of ``loss().backward()``. Returns the weighted sum of the passes' losses, detached.

        Args:
            embedding: the layer whose output is perturbed, with the examples along its first dimension.
            mask: zero for padding, which then gets no share of the random start.
            backward: such as ``accelerator.backward``, or one that scales the loss first.
        """

        def one_pass() -> Tensor:
            backward(value := self.share * loss())
            return value

        return self.run(embedding, one_pass, mask)

    def run(self, embedding: nn.Module, one_pass: Callable[[], Tensor], mask: Tensor | None = None) -> Tensor:
        """As :meth:`backward`, where ``one_pass`` itself weights its loss by ``share`` and calls backward."""
        deltas: dict[tuple[torch.device, int], Tensor] = {}
        calls: Counter[torch.device] = Counter()

        def perturb(module: nn.Module, inputs: Any, output: Tensor) -> Tensor:
            # An encoder and a decoder may share the layer, and so do DataParallel's replicas.
            calls[output.device] += 1
            if (key := (output.device, calls[output.device])) not in deltas:
                deltas[key] = self._start(output, mask).requires_grad_()
            return output + deltas[key].to(output.dtype)

        losses = []
        with embedding.register_forward_hook(perturb):
            for step in range(self.steps):
                if step:
                    self._ascend([delta for delta in deltas.values() if delta.grad is not None])
                calls.clear()
                losses.append(one_pass().detach())
        return torch.stack(losses).sum(dim=0)

    def _start(self, output: Tensor, mask: Tensor | None) -> Tensor:
        delta = torch.zeros_like(widened(output.detach()), memory_format=torch.contiguous_format)
        if not self.random_start:
            return delta
        fits = mask is not None and mask.shape == output.shape[:-1]
        real = (
            (mask != 0).to(delta)[..., None].expand_as(delta) if fits and mask is not None else torch.ones_like(delta)
        )
        entries = real.sum(tuple(range(1, real.ndim)), keepdim=True).clamp(min=1)
        return delta.uniform_(-self.epsilon, self.epsilon) * real / entries.sqrt()

    @torch.no_grad()
    def _ascend(self, deltas: list[Any]) -> None:
        if not deltas:
            raise ValueError(
                "the loss has no gradient at the embedding layer's output, so nothing would be perturbed. "
                "Give the layer that the forward pass calls, and token ids in place of inputs_embeds"
            )
        for delta in deltas:
            # A scaled gradient may overflow; its step is then skipped anyway.
            direction = unit_rows(delta.grad.flatten(1).nan_to_num(0.0, 0.0, 0.0))[0]
            moved = delta.flatten(1).add(direction, alpha=self.lr)
            delta.copy_(L2Ball(self.epsilon, dim=1).project(moved).view_as(delta)).grad = None


class FGM(FreeLB):
    """The clean loss plus the loss at embeddings moved by ``epsilon`` along its gradient, in each example's L2 norm.

    Reference: :cite:t:`miyato2017`.
    """

    def __init__(self, epsilon: float) -> None:
        super().__init__(epsilon, steps=2, random_start=False)
        self.share = 1.0
