"""The dual's ``.grad`` in a loop that clears only the model's, as Hugging Face's Trainer does.

Such a loop has one stock optimizer in mind, and the dual's gradients would pile up from step to step. This only
concerns steps that read ``.grad``.
"""

from __future__ import annotations

import weakref
from typing import TYPE_CHECKING, Any

from torch import Tensor
from torch.utils.hooks import RemovableHandle, unserializable_hook

from ..tensors.private import version

if TYPE_CHECKING:
    from ..players import Player


class SpentGradients:
    """Drops the dual's used gradients at the next backward pass, if the user has cleared only the primal's by then.

    Until that pass they stay readable, for logging.
    """

    def __init__(self) -> None:
        self._handles: list[RemovableHandle] = []

    def __reduce__(self) -> Any:
        return SpentGradients, ()

    def watch(self, primal: Player, *duals: Player) -> None:
        """Call this when a step has used the players' ``.grad``."""
        self.forget()
        primals = [(param, weakref.ref(param.grad)) for param in primal.params if param.grad is not None]
        lasting = [param for dual in duals if not dual.self_contained for param in dual.params]
        if not (primals and lasting):
            return
        # Zeroing in place and adding a new gradient both raise a version. Only a hook on the tensor itself runs before
        # that addition, so one of the primal's tensors gets a hook too, and stands for all of them.
        witness = primals[0][0]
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
