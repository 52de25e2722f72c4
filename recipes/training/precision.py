"""Whether bfloat16 pays on this machine."""

from collections.abc import Sequence
from typing import Any

import torch


def has_fast_bfloat16(device: torch.device) -> bool:
    """Without instructions of its own, it is about ten times slower than float32."""
    if device.type == "cuda":
        with torch.cuda.device(device):  # Torch answers for the current one.
            return torch.cuda.is_bf16_supported(including_emulation=False)
    capabilities: dict[str, bool] = getattr(torch.cpu, "get_capabilities", dict)()  # which older versions of torch lack
    return device.type == "cpu" and any(capabilities.get(name) for name in ("avx512_bf16", "amx_bf16"))


def chosen_precision(precision: Any, accelerator: str, indices: Sequence[int] = (0,)) -> Any:
    """Lightning's name for it. ``auto`` is mixed bfloat16 if that is fast on all the GPUs ``indices``, or the CPU."""
    if precision != "auto":
        return precision
    if accelerator in ("auto", "gpu"):
        accelerator = "cuda" if torch.cuda.is_available() else "mps" if torch.mps.is_available() else "cpu"
    fast = accelerator in ("cpu", "cuda") and all(
        has_fast_bfloat16(torch.device(accelerator, index)) for index in indices
    )
    return "bf16-mixed" if fast else "32-true"
