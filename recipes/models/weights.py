"""Weights that were saved by someone else's script."""

import argparse
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from .saving import read_weights_only

_WRAPPERS = ("module", "_orig_mod")


def load_weights(model: nn.Module, path: Path) -> dict[str, Tensor]:
    """From a state dict, or a checkpoint that holds one. Returns the file's other tensors.

    Names may have a prefix, as DDP and Lightning add.
    """
    if not path.is_file():
        raise FileNotFoundError(f"the weights file does not exist: {path}")
    wanted = {_bare(name): name for name in model.state_dict()}
    with torch.serialization.safe_globals(_harmless_types()):
        stored = {_bare(name): tensor for name, tensor in _tensors(read_weights_only(path), "")}
    stored = {name: tensor for name, tensor in stored.items() if not name.endswith("n_averaged")}  # of AveragedModel
    needed = {name for name in wanted if not name.endswith("num_batches_tracked")}
    probe = max(needed, key=len, default="")
    places = [name.removesuffix(probe) for name in stored if f".{name}".endswith(f".{probe}")]
    places = [place for place in places if all(place + name in stored for name in needed)]
    if len(places) > 1:
        raise ValueError(
            f"{path} holds the model {len(places)} times, under {', '.join(repr(p[:-1]) for p in places)}; "
            "save the one to evaluate in a file of its own"
        )
    if not places:
        raise ValueError(
            f"{path} does not fit the model, whose weights have names such as {', '.join(list(wanted)[:3])}; "
            f"the file has {', '.join(list(stored)[:3]) or 'no tensors'}"
        )
    found = {name.removeprefix(places[0]): each for name, each in stored.items() if name.startswith(places[0])}
    try:  # strictly, since weights that are left over belong to another network
        model.load_state_dict({wanted.get(name, name): tensor for name, tensor in found.items()})
    except RuntimeError as error:
        raise ValueError(f"{path} does not fit the model: {' '.join(str(error).split())[:400]}") from error
    return {name: tensor for name, tensor in stored.items() if not name.startswith(places[0])}


def _harmless_types() -> list[Any]:
    """What scripts keep beside their weights: their arguments, and an accuracy from NumPy."""
    scalar = np.float64().__reduce__()[0]
    older = [(scalar, f"numpy.{module}.multiarray.scalar") for module in ("core", "_core")]
    return [argparse.Namespace, np.dtype, *older, *(type(np.dtype(name)) for name in ("f4", "f8", "i4", "i8"))]


def _tensors(saved: Any, place: str) -> Iterator[tuple[str, Tensor]]:
    if isinstance(saved, Tensor):
        yield place[:-1], saved
    elif isinstance(saved, Mapping):
        for key, value in saved.items():
            yield from _tensors(value, f"{place}{key}.")


def _bare(name: str) -> str:
    """Without what DataParallel and torch.compile put into it."""
    return ".".join(part for part in name.split(".") if part not in _WRAPPERS)
