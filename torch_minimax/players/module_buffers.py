"""The buffers of a player's modules, such as BatchNorm's statistics."""

from __future__ import annotations

import gc
from collections.abc import Iterable

import torch
from torch import Tensor, nn

from ..tensors.private import has_running_state, refresh_spectral_weights, spectral_norms
from ..tensors.vector import Vector

#: A module and the name of one of its own buffers.
Slot = tuple[nn.Module, str]


class Snapshot:
    """The values that some buffers had. Its storage is reused."""

    def __init__(self) -> None:
        self.slots: list[Slot] = []
        self.tensors, self.values = Vector(), Vector()

    def take(self, slots: list[Slot]) -> Snapshot:
        tensors = Vector([getattr(module, name) for module, name in slots])
        known = zip(tensors, self.tensors, self.values)
        if slots is self.slots and all(new is old and new.shape == value.shape for new, old, value in known):
            self.values.copy_(tensors)
        else:
            self.slots = slots if all(tensor is not None for tensor in tensors) else _filled(slots)
            self.tensors = Vector([tensor for tensor in tensors if tensor is not None])
            self.values = self.tensors.clone()
        return self

    def put_back(self) -> None:
        for (module, name), tensor, value in zip(self.slots, self.tensors, self.values):
            if getattr(module, name) is not tensor:
                setattr(module, name, tensor)
            if tensor.shape != value.shape:
                tensor.resize_(value.shape)
        # Through `.data`, as BatchNorm writes them, so that a graph which holds them stays usable.
        Vector([tensor.data for tensor in self.tensors]).copy_(self.values)

    def mend_from(self, earlier: Snapshot) -> None:
        """Take the earlier values if a buffer that was finite is not any more. A mask may hold infinities for good."""
        before = dict(zip(earlier.slots, earlier.values))  # by slot, since moving a module replaces its buffers
        both = [(new, before[slot]) for slot, new in zip(self.slots, self.values) if slot in before]
        both = [(new, old) for new, old in both if new.shape == old.shape and not (new.is_meta or old.is_meta)]
        if any(not new.isfinite().all() and old.isfinite().all() for new, old in both):
            for new, old in both:
                new.copy_(old)


class ModuleBuffers:
    """Keeps the buffers of some modules in step with the parameters. With no module it does nothing."""

    def __init__(self) -> None:
        self.modules: list[nn.Module] = []
        self.slots: list[Slot] = []
        self._at_start, self._before_pass, self._after_last_step = Snapshot(), Snapshot(), Snapshot()
        self._steps, self._in_step = 0, False

    def add(self, modules: Iterable[nn.Module]) -> None:
        """Follow these modules' own buffers, not those of their children."""
        self.modules = list(dict.fromkeys([*self.modules, *modules]))
        self._find_slots()
        with torch.no_grad():
            self._after_last_step.take(self.slots)

    def _find_slots(self) -> None:
        found = [(m, name) for m in self.modules for name, b in m.named_buffers(recurse=False) if _is_writable(b)]
        self.slots = self.slots if found == self.slots else found

    def begin(self) -> None:
        self._steps += 1
        if self.modules and self._steps.bit_count() == 1:  # some modules make their buffers on first use
            self._find_slots()
        if self.slots:
            self._at_start.take(self.slots)
            self._in_step = True

    def finish(self) -> None:
        if self._in_step:
            self._after_last_step.take(self.slots)
        self._in_step = False

    def undo(self) -> None:
        if self._in_step:
            self._at_start.mend_from(self._after_last_step)  # a forward pass before the step may have done the damage
            self._at_start.put_back()
        self._in_step = False

    def before_pass(self) -> Snapshot:
        """What to put back after a pass that must not change them."""
        return self._before_pass.take(self.slots)

    def snapshot(self) -> Snapshot:
        self._find_slots()
        return Snapshot().take(self.slots)

    def statistics(self) -> Vector:
        """The running statistics of normalisation layers."""
        return Vector([getattr(module, name) for module, name in self.slots if name in ("running_mean", "running_var")])

    def refit_spectral_norms(self) -> None:
        """Give each spectral norm the exact singular vectors of the weight that it has now."""
        for module in self.modules:
            for weight, dim, left, right in spectral_norms(module):
                whole = weight.full_tensor() if hasattr(weight, "full_tensor") else weight
                (matrix,) = Vector([whole.movedim(dim, 0).flatten(1)]).widened()
                lefts, _, rights = torch.linalg.svd(matrix, full_matrices=False)
                left.copy_(lefts[:, 0])
                right.copy_(rights[0])
        self.refresh_weights()

    def refresh_weights(self) -> None:
        for module in self.modules:
            refresh_spectral_weights(module)


def layers_that_follow_their_weights() -> list[nn.Module]:
    """Every normalisation layer and spectral norm there is, since nothing leads from a parameter to its module."""
    modules = (each for each in gc.get_objects() if issubclass(type(each), nn.Module))
    return [module for module in modules if has_running_state(module)]


def _filled(slots: list[Slot]) -> list[Slot]:
    return [(module, name) for module, name in slots if getattr(module, name) is not None]


def _is_writable(buffer: Tensor) -> bool:
    if nn.parameter.is_lazy(buffer) or buffer.layout != torch.strided or buffer.is_inference():
        return False
    return all(stride or size <= 1 for stride, size in zip(buffer.stride(), buffer.shape))  # not an expanded view
