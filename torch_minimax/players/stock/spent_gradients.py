"""The dual's ``.grad`` in a loop that clears only the model's, as Hugging Face's Trainer does."""

import weakref
from typing import Any

from torch import Tensor
from torch.utils.hooks import RemovableHandle, unserializable_hook

from ...tensors.private import version
from ..player import Player


class SpentGradients:
    """After a step on ``.grad``, it stays readable. If by the next backward pass the primal's has been cleared and the
    dual's has not been touched, the dual's is dropped then."""

    def __init__(self) -> None:
        self._handles: list[RemovableHandle] = []

    def __reduce__(self) -> Any:
        return SpentGradients, ()

    def watch(self, primal: Player, *duals: Player) -> None:
        self.forget()
        primals = [(param, weakref.ref(param.grad)) for param in primal.params if param.grad is not None]
        lasting = [param for dual in duals if not dual.self_contained for param in dual.params]
        if not (primals and lasting):
            return
        witness = primals[0][0]  # for clearing in place, which only a hook can tell from a backward pass's addition
        params = [param for param in (witness, *lasting) if param.grad is not None and param.requires_grad]
        used = [(param, weakref.ref(param.grad), version(param.grad)) for param in params]

        @unserializable_hook
        def before_backward(grad: Tensor) -> None:
            self.forget()
            untouched = [
                p for p, old, count in used if p.grad is not None and p.grad is old() and version(p.grad) == count
            ]
            dropped = any(param.grad is None or param.grad is not old() for param, old in primals)
            if dropped or not any(param is witness for param in untouched):
                for param in untouched:
                    param.grad = None

        self._handles = [param.register_hook(before_backward) for param in params]

    def forget(self) -> None:
        handles, self._handles = self._handles, []
        for handle in handles:
            handle.remove()
