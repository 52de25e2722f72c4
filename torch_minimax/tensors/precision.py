"""Switching off what makes arithmetic round more than its dtype does: autocast and TF32."""

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from functools import cache
from operator import attrgetter
from typing import Any

import torch

_BACKENDS = attrgetter("cuda.matmul", "cudnn.conv", "cudnn.rnn", "mkldnn.matmul", "mkldnn.conv", "mkldnn.rnn")


def autocasting() -> list[str]:
    """The device types for which autocast is on."""
    return list(filter(torch.is_autocast_enabled, _with_autocast(torch.accelerator.current_accelerator())))


@cache
def _with_autocast(accelerator: torch.device | None) -> list[str]:
    kinds = ["cpu"] if accelerator is None else ["cpu", accelerator.type]
    return list(filter(torch.amp.is_autocast_available, kinds))


def autocast_switched(kinds: Sequence[str], on: bool) -> AbstractContextManager[None]:
    """Switch autocast on or off for the block, and the other way after it. Its dtype stays."""
    return _switched(kinds, on) if kinds else nullcontext()


def switch_autocast(kinds: Sequence[str], on: bool) -> None:
    for kind in kinds:
        torch.set_autocast_enabled(kind, on)


@contextmanager
def _switched(kinds: Sequence[str], on: bool) -> Iterator[None]:
    switch_autocast(kinds, on)
    try:
        yield
    finally:
        switch_autocast(kinds, not on)


@contextmanager
def full_precision() -> Iterator[None]:
    """Turn autocast and TF32 off for the block, then put their settings back. TF32's hold for all threads."""
    with ExitStack() as stack:
        # Torch has an older and a newer way to set TF32, and refuses to read the older while the two disagree.
        for backend in _BACKENDS(torch.backends):
            stack.callback(_restore, backend, backend.fp32_precision)
        with suppress(RuntimeError):
            stack.callback(torch.set_float32_matmul_precision, torch.get_float32_matmul_precision())
            torch.set_float32_matmul_precision("highest")
        with suppress(RuntimeError):
            stack.callback(setattr, torch.backends.cudnn, "allow_tf32", torch.backends.cudnn.allow_tf32)
            torch.backends.cudnn.allow_tf32 = False
        for backend in _BACKENDS(torch.backends):
            backend.fp32_precision = "ieee"
        with autocast_switched(autocasting(), False):
            yield


def _restore(backend: Any, precision: str) -> None:
    backend.fp32_precision = "none"  # so that one which followed a wider setting still does
    if backend.fp32_precision != precision:
        backend.fp32_precision = precision
