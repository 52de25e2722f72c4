"""Keeping a module's plain attributes in step with tensors that are put back.

A flag that says "initialised", or the length of a cached table, is wrong once its tensor has its earlier value.
"""

from collections.abc import Callable, Sequence
from typing import Any

from torch import Tensor, nn

_ABSENT = object()


def put_attributes_back(
    earlier: Sequence[tuple[nn.Module, dict[str, Any]]], goes_back: Callable[[nn.Module], bool]
) -> None:
    """All attributes of a module whose own tensors go back, and the flags of the modules around it."""
    for module, before in earlier:
        now = vars(module)
        changed = [key for key, value in now.items() if value is not before.get(key, _ABSENT) and key != "training"]
        # Comparing buffers waits for the device, so an output that is merely kept for later does not cause it.
        if all(isinstance(before.get(key), Tensor) for key in changed):
            continue
        if not goes_back(module):
            flags = [key for key in changed if isinstance(now[key], bool)]
            changed = flags if flags and any(map(goes_back, module.modules())) else []
        for key in changed:
            if key in before:
                now[key] = before[key]
            else:
                del now[key]
