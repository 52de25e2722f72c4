"""Adversarial training on token embeddings, with a new perturbation for each batch."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from ...constraints.balls import unit_rows
from ...errors import count, number
from ...tensors.private import compiler_is_loaded
from ..threats.threat import radius
from .embeddings_hooks import Hooks, Shard


class FreeLB:
    """Takes ``steps`` passes, and moves the embeddings uphill between them. The model gets their mean gradient.

    Each example's perturbation stays in one L2 ball, over all its tokens together: an encoder's and a decoder's, or
    those of all its choices. The passes over a batch share their dropout masks, as in the authors' code.

    The examples are along the first dimension of the ids that the model is called with; inside, it may rearrange them.
    If the loss calls a model on several batches of one size, the same row is the same example. Examples that are packed
    into one row are refused. A model from ``torch.compile`` runs eagerly here, since compiled code can skip hooks.

    Args:
        epsilon: the ball's radius.
        lr: the length of an ascent step. The default reaches the ball's edge in the last pass.
        random_start: start from uniform noise of at most ``epsilon / √entries`` in each entry. If an example is
            embedded in several calls, this is for the first, and the others start from zero.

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
            embedding: the layer whose output is perturbed, as is that of any ``nn.Embedding`` with the same weight.
                Unless it returns one vector for each id, its output must have the examples along its first dimension.
            mask: zero for padding, which then gets no share of the random start.
            backward: such as ``accelerator.backward``, or one that scales the loss first.
        """

        def one_pass() -> Tensor:
            backward(value := self.share * loss())
            return value

        return self.run(embedding, one_pass, mask)

    def run(
        self, embedding: nn.Module, one_pass: Callable[[], Tensor], mask: Tensor | None = None, batch: Any = None
    ) -> Tensor:
        """As :meth:`backward`, where ``one_pass`` itself weights its loss by ``share`` and calls backward.

        Args:
            batch: tensors with one row for each example, if ``one_pass`` may rearrange them before it calls the model.
        """
        passes = partial(self._passes, embedding, one_pass, mask, batch)
        return torch.compiler.disable(_eagerly)(passes) if compiler_is_loaded() else passes()

    def _passes(self, embedding: nn.Module, one_pass: Callable[[], Tensor], mask: Tensor | None, batch: Any) -> Tensor:
        # The start has a generator of its own, or it would shift the first pass's dropout masks.
        seed = int(torch.randint(2**62, (), device="cpu")) if self.random_start else 0
        generators: dict[torch.device, torch.Generator] = {}

        def start(delta: Tensor, examples: Tensor, real: Tensor, size: int) -> None:
            if self.random_start:
                if (device := delta.device) not in generators:
                    generators[device] = torch.Generator(device).manual_seed(seed + (device.index or 0))
                entries = delta.new_zeros(size).index_add(0, examples, real.to(delta)) * delta.shape[1]
                delta.uniform_(-self.epsilon, self.epsilon, generator=generators[device])
                delta.mul_((real / entries[examples].clamp(min=1).sqrt())[:, None])

        rewind = _rewinder(embedding)
        with Hooks(embedding, start) as hooks:
            with hooks.first_pass(mask, batch):
                losses = [one_pass().detach()]
            for _ in range(1, self.steps):
                if all(call.delta.grad is None for shard in hooks.shards.values() for call in shard.calls):
                    raise ValueError(
                        "the loss has no gradient at the embedding layer's output, so nothing would be perturbed. "
                        "Give the layer that the forward pass calls, and token ids in place of inputs_embeds"
                    )
                for shard in hooks.shards.values():
                    self._ascend(shard)
                rewind()
                with hooks.later_pass():
                    losses.append(one_pass().detach())
        return torch.stack(losses).sum(dim=0)

    @torch.no_grad()
    def _ascend(self, shard: Shard) -> None:
        deltas, gradients = [], []
        for call in shard.calls:
            gradient = torch.zeros_like(call.delta) if call.delta.grad is None else call.delta.grad
            deltas.append(call.delta.view(len(call.examples), -1))
            # A scaled gradient may overflow; its step is then skipped anyway.
            gradients.append(gradient.nan_to_num(0.0, 0.0, 0.0).reshape_as(deltas[-1]))
            call.delta.grad = None
        for delta, gradient, length in zip(deltas, gradients, _lengths(shard, gradients)):
            delta.add_(gradient / length.where(length > 0, 1.0), alpha=self.lr)
        for delta, length in zip(deltas, _lengths(shard, deltas)):
            delta.mul_(torch.where(length > self.epsilon, self.epsilon / length, 1.0))


class FGM(FreeLB):
    """The clean loss plus the loss at embeddings moved by ``epsilon`` along its gradient, in each example's L2 norm.

    Both passes share their dropout masks: the paper drops out the embeddings once, and then perturbs them.
    What :class:`FreeLB` says of examples and models holds here too.

    Reference: :cite:t:`miyato2017`.
    """

    def __init__(self, epsilon: float) -> None:
        super().__init__(epsilon, steps=2, random_start=False)
        self.share = 1.0


def _lengths(shard: Shard, parts: list[Tensor]) -> list[Tensor]:
    """For each vector of each call's part, the L2 norm of its example over all parts."""
    lengths = torch.cat([unit_rows(part)[1].flatten().to(parts[0]) for part in parts])
    examples = torch.cat([call.examples.to(lengths.device) for call in shard.calls])
    zeros = lengths.new_zeros(shard.size)
    # Squares of the raw lengths could overflow or underflow.
    largest = zeros.scatter_reduce(0, examples, lengths, "amax")[examples]
    squares = zeros.index_add(0, examples, (lengths / largest.where(largest > 0, 1.0)).square())
    totals = (largest * squares[examples].sqrt()).split([len(part) for part in parts])
    return [total.to(part)[:, None] for total, part in zip(totals, parts)]


def _rewinder(embedding: nn.Module) -> Callable[[], None]:
    """A function that puts torch's generators back as they are now, on every device that the model may span."""
    kinds = {param.device.type for param in embedding.parameters()} - {"cpu", "meta"}
    modules = {torch.get_device_module(kind) for kind in kinds}
    if (accelerator := torch.accelerator.current_accelerator()) is not None:
        module = torch.get_device_module(accelerator)
        if getattr(module, "is_initialized", module.is_available)():
            modules.add(module)
    setters: list[Callable[[], None]] = [partial(torch.set_rng_state, torch.get_rng_state())]
    for module in modules:
        setters += [partial(module.set_rng_state, module.get_rng_state(i), i) for i in range(module.device_count())]

    def rewind() -> None:
        for setter in setters:
            setter()

    return rewind


def _eagerly(function: Callable[[], Tensor]) -> Tensor:
    """Code that was compiled before a hook was added does not call it."""
    with torch.compiler.set_stance("force_eager"):
        return function()
