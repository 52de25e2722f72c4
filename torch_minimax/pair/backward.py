"""Seeing whether a closure calls backward, when ``.grad`` already holds something.

With an empty ``.grad``, a look afterwards is enough, and these hooks are not needed.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from torch import Tensor

Closure = Callable[[], Any]


@contextmanager
def watching_backward(params: list[Tensor]) -> Iterator[list[bool]]:
    """Fills a list with an entry for each ``.grad`` that a backward pass writes: whether it added to an earlier one."""
    earlier, writes = {param: param.grad for param in params}, []

    def record(param: Tensor) -> None:
        writes.append(param.grad is earlier[param])

    handles = [param.register_post_accumulate_grad_hook(record) for param in params if param.requires_grad]
    try:
        yield writes
    finally:
        for handle in handles:
            handle.remove()
    if not writes:  # A parameter whose `requires_grad` was off could take no hook.
        writes += [False for param, old in earlier.items() if param.grad is not None and param.grad is not old]
