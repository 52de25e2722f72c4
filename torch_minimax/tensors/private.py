"""The private torch names that have no public substitute, apart from the ``torch._foreach_*`` kernels.

Each is looked up when it is used, so a rename in torch breaks one feature and never the import.
tests/tensors/test_private.py fails on such a rename.
"""

import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

Class = TypeVar("Class", bound=type)


def hooks(optimizer: Optimizer, kind: str) -> list[Callable[..., Any]]:
    """Those registered with ``register_<kind>_hook``."""
    return list(getattr(optimizer, f"_optimizer_{kind}_hooks").values())


def without_hooks(attributes: dict[str, Any]) -> dict[str, Any]:
    """An optimizer's attributes, less its hooks and a scheduler's wrapper around ``step``."""
    return {key: value for key, value in attributes.items() if key != "step" and "_optimizer_" not in key}


def mark_stepped(optimizer: Optimizer) -> None:
    """Keep a scheduler from warning that it was stepped before its optimizer."""
    optimizer._opt_called = True  # type: ignore[attr-defined]


def writes_to(tensors: Iterable[Tensor]) -> int:
    """A count that grows whenever one of the tensors is changed in place."""
    return sum([tensor._version for tensor in tensors])


def graph_clock() -> int:
    """The number that this thread's next autograd node will get."""
    return torch.autograd._get_sequence_nr()


def backward_clock(device: torch.device) -> int:
    """The :func:`graph_clock` of the thread that runs the device's backward passes, or 0 if that is this one."""
    caller, readings = threading.get_ident(), []
    with torch.enable_grad(), torch.autograd.set_multithreading_enabled(True):
        leaf = torch.zeros((), device=device, requires_grad=True)
        probe = leaf.clone()
        probe.register_hook(lambda _: readings.append(0 if threading.get_ident() == caller else graph_clock()))
        torch.autograd.grad(probe, leaf)
    return readings[0]


def made_at(node: Any) -> int:
    """The :func:`graph_clock` at which an autograd node was made."""
    return node._sequence_nr()


def is_spent(node: Any) -> bool | None:
    """Whether a backward pass has freed an autograd node's saved tensors. None if it saves none."""
    names = [name.removeprefix("_raw") for name in dir(node) if name.startswith("_raw_saved_")]
    try:
        saved = [getattr(node, name, None) for name in names] or list(getattr(node, "saved_tensors", ()))
    except RuntimeError:
        return True
    return False if any(isinstance(each, Tensor) for each in saved) else None


def compiler_is_loaded() -> bool:
    """If not, nothing has been compiled, and importing it would take seconds."""
    return "torch._dynamo" in sys.modules


@contextmanager
def retainable_graphs() -> Iterator[None]:
    """What torch.compile builds in this block may be differentiated twice.

    Never run a backward pass that retains its graph in here: the setting also turns off torch's check
    on graphs that were compiled elsewhere.
    """
    config: Any = sys.modules.get("torch._functorch.config")
    if not getattr(config, "donated_buffer", False):
        yield
        return
    config.donated_buffer = False
    try:
        yield
    finally:
        config.donated_buffer = True


def confirm_retainable(node: Any) -> None:
    """Torch takes a graph from :func:`retainable_graphs`, which has no list of donated buffers, to have some."""
    metadata: Any = getattr(getattr(node, "_forward_cls", None), "metadata", None)
    if getattr(metadata, "bw_donated_idxs", ()) is None:
        metadata.bw_donated_idxs = []


def is_unscaled(scaler: Any, optimizer: Optimizer) -> bool:
    """Whether ``scaler.unscale_(optimizer)`` was called since the scaler's last update."""
    return id(optimizer) in scaler._per_optimizer_states


def steps_on_overflow(cls: Class) -> Class:
    """Make a GradScaler call ``step`` even after an overflow, with ``found_inf`` set and ``.grad`` still scaled."""
    cls._step_supports_amp_scaling = True  # type: ignore[attr-defined]
    return cls


def fully_sharded_modules() -> list[Any]:
    """Every module that ``fully_shard`` was applied to."""
    from torch.distributed._composable_state import _module_state_mapping
    from torch.distributed.fsdp import FSDPModule

    return [module for module in _module_state_mapping if isinstance(module, FSDPModule)]


def is_flattened(param: Tensor) -> bool:
    """Whether FullyShardedDataParallel (FSDP1) manages the parameter."""
    return getattr(param, "_fsdp_flattened", False) or getattr(param, "_is_flat_param", False)


def spectral_norms(module: nn.Module) -> Iterator[tuple[Tensor, int, Tensor, Tensor]]:
    """For each of torch's spectral norms on ``module``: its input, the output dimension, and its two vectors."""
    for hook in _older_spectral_norms(module):
        weight, left, right = (getattr(module, f"{hook.name}_{part}") for part in ("orig", "u", "v"))
        yield weight, hook.dim, left, right
    for chain in getattr(module, "parametrizations", {}).values():
        if any(hasattr(step, "_u") for step in chain):
            inputs = [chain.original] if chain.is_tensor else [*chain.parameters(recurse=False)]
            for step in chain:
                if hasattr(step, "_u"):
                    yield inputs[0], step.dim, step._u, step._v
                inputs = [step(*inputs)]


def has_running_state(module: nn.Module) -> bool:
    """Whether it has running statistics or a spectral norm. It may be half built, so this reads with care."""
    own = vars(module)
    named = (name for name, buffer in own.get("_buffers", {}).items() if buffer is not None)
    parametrized = "original" in own.get("_parameters", ()) and any(hasattr(step, "_u") for step in module.children())
    return parametrized or any(name.startswith("running_") or name.endswith("_u") for name in named)


def refresh_spectral_weights(module: nn.Module) -> None:
    """``torch.nn.utils.spectral_norm`` keeps its last result as an attribute; compute that again."""
    for hook in _older_spectral_norms(module):
        setattr(module, hook.name, hook.compute_weight(module, do_power_iteration=False))


def _older_spectral_norms(module: nn.Module) -> list[Any]:
    return [hook for hook in module._forward_pre_hooks.values() if hasattr(hook, "n_power_iterations")]
