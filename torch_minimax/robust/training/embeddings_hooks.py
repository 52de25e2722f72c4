"""Adds a perturbation to every call of an embedding layer, and of the layers that are tied to it."""

import re
import threading
import warnings
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from ...errors import UnsupportedError
from ...tensors.transfer import sent
from ..threats.threat import widened
from .embeddings_layout import Layout, tensors_in

#: torch.compile warns that a global hook also sees its wrapper, which does no harm here.
_IGNORE_GLOBAL_HOOKS = ("ignore", re.compile(".*global hooks"), UserWarning, None, 0)
_OTHER_CALLS = (
    "the embedding layer was not called in the same way in each pass, so the perturbation does not fit. "
    "Compute the loss from the same batch each time"
)


@dataclass
class Call:
    """One call of a layer in the forward pass."""

    layer: nn.Module
    ids: Tensor | None
    #: What is added to the output.
    delta: Tensor
    #: The example of each vector in ``delta``.
    examples: Tensor


class Shard:
    """The calls that share their examples: all of them, or those of one of DataParallel's replicas."""

    def __init__(self) -> None:
        self.calls: list[Call] = []
        self.size = 0


class Hooks(ExitStack):
    """The hooks and the perturbations of one batch.

    ``start(delta, examples, real, size)`` fills in a new perturbation, where ``real`` is false for the vectors that are
    to start at zero.
    """

    def __init__(self, embedding: nn.Module, start: Callable[[Tensor, Tensor, Tensor, int], None]) -> None:
        from torch.utils.module_tracker import ModuleTracker  # `import torch` does not load it.

        super().__init__()
        self.embedding, self.start = embedding, start
        self.shards: dict[torch.device | None, Shard] = defaultdict(Shard)
        self._made: Counter[torch.device | None] = Counter()
        self._hooked = set(embedding.modules())
        #: Each thread has its own, and only in the first pass.
        self._layouts: dict[int, Layout] = {}
        self._autograd = ModuleTracker()
        self._hook(embedding)

    @contextmanager
    def first_pass(self, mask: Tensor | None, batch: Any) -> Iterator[None]:
        """Meets the models that are called, and makes a perturbation for each call of their layers."""
        thread, layout, met = threading.get_ident(), Layout(mask, batch), set()

        def enter(model: nn.Module, args: Any) -> None:
            if layout.model is not None or threading.get_ident() != thread or self._autograd.is_bw:
                return
            if isinstance(model, torch.jit.ScriptModule):  # It takes no hooks.
                return
            if model not in met:
                met.add(model)
                self._hook_tied_layers(model)
                self._follow_replicas(model, stack)
                stack.enter_context(model.register_forward_hook(_refuse_packing, with_kwargs=True))
                stack.enter_context(model.register_forward_hook(leave, always_call=True))
            layout.enter(model)

        def leave(model: nn.Module, args: Any, output: Any) -> None:
            if layout.model is model and not self._autograd.is_bw:
                layout.model = None

        with ExitStack() as stack, nn.modules.module.register_module_forward_pre_hook(enter), layout:
            # With catch_warnings, every warning that is meant to show once would show for each batch.
            filters: Any = warnings.filters
            filters.insert(0, _IGNORE_GLOBAL_HOOKS)
            stack.callback(filters.remove, _IGNORE_GLOBAL_HOOKS)
            stack.callback(self._layouts.clear)
            self._layouts[thread] = layout
            yield

    @contextmanager
    def later_pass(self) -> Iterator[None]:
        self._made.clear()
        yield
        if any(self._made[key] != len(shard.calls) for key, shard in self.shards.items()):
            raise UnsupportedError(_OTHER_CALLS)

    def _hook(self, layer: nn.Module) -> None:
        def perturb(called: nn.Module, args: Any, kwargs: Any, output: Tensor) -> Tensor:
            # DataParallel's replicas inherit the layer's hooks.
            key, ids = None if called is layer else output.device, next(tensors_in((args, kwargs)), None)
            shard = self.shards[key]
            if self._autograd.is_bw:
                return output + _recomputed(shard.calls, layer, ids, output).delta.to(output.dtype)
            if self._layouts:
                self._add_call(shard, layer, ids, output)
            index = self._made[key]
            self._made[key] += 1
            if index >= len(shard.calls) or not _fits(shard.calls[index], layer, output):
                raise UnsupportedError(_OTHER_CALLS)
            return output + shard.calls[index].delta.to(output.dtype)

        self.enter_context(layer.register_forward_hook(perturb, with_kwargs=True))

    def _add_call(self, shard: Shard, layer: nn.Module, ids: Tensor | None, output: Tensor) -> None:
        layout = self._layouts.get(threading.get_ident()) or Layout(batch=ids)
        examples, real = layout.locate(ids, output)
        shard.size, examples = max(shard.size, layout.size), sent(examples.flatten().contiguous(), output.device)
        # How many entries later calls will add is not known yet, so an example's first call has the whole start.
        fresh = torch.ones(shard.size, dtype=torch.bool, device=output.device)
        for call in shard.calls:
            fresh.index_fill_(0, call.examples.to(output.device), False)
        real = fresh[examples] if real is None else fresh[examples] & sent(real.flatten(), output.device)
        delta = torch.zeros_like(widened(output.detach()), memory_format=torch.contiguous_format)
        self.start(delta.view(len(examples), -1), examples, real, shard.size)
        shard.calls.append(Call(layer, ids, delta.requires_grad_(), examples))

    def _hook_tied_layers(self, model: nn.Module) -> None:
        """An encoder and a decoder may each have their own layer for one table. A tied output head is no such layer."""
        table = getattr(self.embedding, "weight", None)
        for layer in model.modules():
            if isinstance(layer, nn.Embedding) and layer.weight is table and layer not in self._hooked:
                self._hooked.add(layer)
                self._hook(layer)

    def _follow_replicas(self, model: nn.Module, stack: ExitStack) -> None:
        """Each of DataParallel's replicas runs in a thread of its own, on its own examples."""
        caller = threading.get_ident()

        def enter(replica: nn.Module, args: Any) -> None:
            if (thread := threading.get_ident()) != caller and not self._autograd.is_bw:
                self._layouts[thread] = Layout().__enter__()
                self._layouts[thread].enter(replica)

        def leave(replica: nn.Module, args: Any, output: Any) -> None:
            if (thread := threading.get_ident()) != caller and thread in self._layouts:
                self._layouts.pop(thread).__exit__(None, None, None)

        for parallel in model.modules():
            if isinstance(parallel, nn.DataParallel):
                stack.enter_context(parallel.module.register_forward_pre_hook(enter))
                stack.enter_context(parallel.module.register_forward_hook(leave, always_call=True))


def _fits(call: Call, layer: nn.Module, output: Tensor) -> bool:
    return call.layer is layer and call.delta.shape == output.shape


def _recomputed(calls: list[Call], layer: nn.Module, ids: Tensor | None, output: Tensor) -> Call:
    """The call that activation checkpointing repeats in the backward pass, where the order is another."""
    found = [call for call in calls if _fits(call, layer, output)]
    if len(found) > 1 and ids is not None:
        given = [(call, call.ids) for call in found if call.ids is not None]
        found = [call for call, old in given if (old.data_ptr(), old.stride()) == (ids.data_ptr(), ids.stride())]
        found = found or [call for call, old in given if torch.equal(old, ids)]
    if len(found) != 1:
        raise UnsupportedError(
            "activation checkpointing repeats one of several calls of the embedding layer, and their ids do not tell "
            "which. Keep that layer out of the checkpointed function"
        )
    return found[0]


def _refuse_packing(model: nn.Module, args: Any, kwargs: dict[str, Any], output: Any) -> None:
    """Hugging Face's models take positions that start again, with no attention mask, for several examples in a row."""
    positions = kwargs.get("position_ids")
    if not isinstance(positions, Tensor) or positions.ndim != 2 or kwargs.get("attention_mask") is not None:
        return
    if ((positions[:, 1:] == 0) & (positions[:, :-1] > 0)).any():
        raise UnsupportedError(
            "position_ids show several examples packed into one row, where they would share one epsilon. "
            "Pad the batch, with one row for each example"
        )
