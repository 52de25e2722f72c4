"""Running a model without changing it and without talking to other ranks."""

import inspect
import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel

from ...tensors.private import compiler_is_loaded


@contextmanager
def eval_mode(model: Any, inputs: Tensor | None = None) -> Iterator[list[nn.Module]]:
    """Put a model in eval mode for the block, then give each submodule its own flag back. Yields the submodules.

    DDP wrappers are bypassed meanwhile, since ranks may make different numbers of passes. If ``model`` is a function,
    it is called once on ``inputs`` to find the modules behind it.
    """
    found: dict[nn.Module, None] = {}
    with ExitStack() as stack:
        stack.callback(torch.clear_autocast_cache)  # weights that were cast without a graph must not reach training

        def take_over(root: nn.Module) -> None:
            new = [module for module in root.modules() if module not in found]
            found.update(dict.fromkeys(new))
            stack.callback(_set_flags, [(module, module.training) for module in new])
            if any(module.training for module in new):
                _train(root, False)
            for module in new:
                if isinstance(module, DistributedDataParallel):
                    stack.enter_context(_bypassed(module))
                elif hasattr(module, "calculate_qparams"):
                    stack.enter_context(_not_calibrating(module))
                elif isinstance(module, nn.RNNBase) and torch.backends.cudnn.enabled:
                    torch.backends.cudnn.enabled = False  # its recurrent layers have no backward in eval mode
                    stack.callback(setattr, torch.backends.cudnn, "enabled", True)

        for module in _modules_named_by(model):
            take_over(module)
        if inputs is not None and not isinstance(model, nn.Module):
            _call_and_meet_modules(model, inputs, lambda module: None if module in found else take_over(module))
        yield list(found)


def _modules_named_by(model: Any, depth: int = 4) -> list[nn.Module]:
    """Those that a function refers to. A hook would miss one that is used through ``forward`` or another method."""
    if isinstance(model, nn.Module):
        return [model]
    if not depth or inspect.ismodule(model) or inspect.isclass(model):
        return []
    if isinstance(model, partial):
        named = [model.func, *model.args, *model.keywords.values()]
    elif inspect.ismethod(model):
        named = [model.__self__]
    elif inspect.isfunction(model):
        named = [model.__globals__.get(name) for name in model.__code__.co_names] + list(model.__defaults__ or ())
        for cell in model.__closure__ or ():
            with suppress(ValueError):  # not assigned yet
                named.append(cell.cell_contents)
    else:  # such as a trainer, with the model as an attribute
        named = [each for each in getattr(model, "__dict__", {}).values() if isinstance(each, nn.Module)]
    return [module for each in named for module in _modules_named_by(each, depth - 1)]


def _call_and_meet_modules(model: Any, inputs: Tensor, meet: Any) -> None:
    thread = threading.get_ident()

    def hook(module: nn.Module, args: Any) -> None:
        if threading.get_ident() == thread:
            meet(module)

    # Compiled code would skip the hook.
    eagerly = torch.compiler.set_stance("force_eager") if compiler_is_loaded() else nullcontext()
    with nn.modules.module.register_module_forward_pre_hook(hook), eagerly, torch.no_grad(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*global hooks")
        model(inputs.clone())


def _train(module: nn.Module, mode: bool) -> None:
    try:
        module.train(mode)
    except NotImplementedError:  # An exported module has its mode built in, and stops the call on its way down.
        module.training = mode
        for child in module.children():
            _train(child, mode)


@contextmanager
def _not_calibrating(module: Any) -> Iterator[None]:
    """Quantisation's observers, alone or in a fake quantiser, learn their ranges in eval mode too."""
    switches = [name for name in ("observer_enabled", "static_enabled") if hasattr(module, name)]
    with ExitStack() as stack:
        for name in switches:
            stack.callback(setattr, module, name, was := getattr(module, name))
            setattr(module, name, torch.zeros_like(was) if isinstance(was, Tensor) else False)
        if any(base.__name__ == "ObserverBase" for base in type(module).__mro__) and "forward" not in vars(module):
            vars(module)["forward"] = lambda values: values
            stack.callback(vars(module).pop, "forward")
        yield


def _set_flags(flags: list[tuple[nn.Module, bool]]) -> None:
    for module, training in flags:  # parents first
        if module.training != training:
            _train(module, training)  # which may do more than set the flag, as LoRA's layers do
    for module, training in flags:
        module.training = training


@contextmanager
def _bypassed(wrapper: DistributedDataParallel) -> Iterator[None]:
    own_forward, syncs = vars(wrapper).get("forward"), wrapper.require_forward_param_sync
    # The flag is for a call that has looked `forward` up already.
    vars(wrapper).update(forward=wrapper.module, require_forward_param_sync=False)
    try:
        yield
    finally:
        del vars(wrapper)["forward"]
        vars(wrapper).update({"forward": own_forward} if own_forward else {}, require_forward_param_sync=syncs)
