"""Reading the tensors of someone else's file, without running any of its code."""

import argparse
import json
import pickle
import zipfile
from collections import OrderedDict
from collections.abc import Iterator, Mapping
from importlib import import_module
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import load_file
from torch import Tensor

from .saving import WRITER, read_weights_only

_BUILDERS = {("torch._utils", f"_rebuild_{kind}") for kind in ("tensor_v2", "tensor_v3", "parameter")}


def tensors_in(path: Path) -> dict[str, Tensor]:
    """By their keys, joined with dots."""
    if not path.is_file():
        raise FileNotFoundError(f"the weights file does not exist: {path}")
    if _is_safetensors(head := _first_bytes(path)):
        try:
            return load_file(path)
        except SafetensorError as error:
            raise ValueError(f"cannot read {path}: it is cut short or damaged ({error})") from error
    try:
        with torch.serialization.safe_globals(_harmless_types()):
            saved = read_weights_only(path)
    except ValueError as error:
        # Only in this format does torch do nothing with a pickled class but hand it to the unpickler.
        if not (
            isinstance(error.__cause__, pickle.UnpicklingError) and head.startswith(b"PK") and zipfile.is_zipfile(path)
        ):
            raise
        inert = SimpleNamespace(Unpickler=_TensorsOnly, __name__=__name__)
        try:
            saved = torch.load(path, map_location="cpu", pickle_module=inert, weights_only=False)
        except Exception as cause:
            raise error from cause
    return dict(_tensors(saved, "", ()))


def stored_normalisation(path: Path) -> dict[str, Tensor]:
    """The ``mean`` and ``std`` in the metadata of a safetensors file that a run wrote."""
    if not _is_safetensors(_first_bytes(path)):
        return {}
    with safe_open(path, "pt") as file:
        metadata = file.metadata() or {}
    keys = ("mean", "std") if metadata.get("written_by") == WRITER else ()
    return {key: torch.tensor(json.loads(metadata[key])) for key in keys if key in metadata}


def _first_bytes(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(9)


def _is_safetensors(head: bytes) -> bool:
    return head[8:] == b"{" and head[4:8] == bytes(4)


class _Inert(dict[Any, Any]):
    """Stands for any class or function that a file names. It keeps a mapping's entries, and does nothing."""

    def __new__(cls, *args: Any, **options: Any) -> Any:
        return super().__new__(cls)

    def __init__(self, *args: Any, **options: Any) -> None:
        pass

    def __call__(self, *args: Any) -> Any:
        return _Inert()

    __setstate__ = append = extend = add = __call__
    __hash__ = object.__hash__  # type: ignore[assignment]


class _TensorsOnly(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        """Always a new object or a built-in one, since a file can set attributes on what it is given."""
        if (module, name) in _BUILDERS:
            return lambda *args: getattr(import_module(module), name)(*args)
        if module == "torch" and isinstance(found := vars(torch).get(name), torch.dtype):
            return found
        return OrderedDict if (module, name) == ("collections", "OrderedDict") else type("Inert", (_Inert,), {})


def _harmless_types() -> list[Any]:
    """For torch's older format: a script's arguments, and an accuracy from NumPy."""
    scalar = np.float64().__reduce__()[0]
    older = [(scalar, f"numpy.{module}.multiarray.scalar") for module in ("core", "_core")]
    paths = [
        (_Inert, f"{module}.{kind}Path") for module in ("pathlib", "pathlib._local") for kind in ("Posix", "Windows")
    ]
    return [argparse.Namespace, np.dtype, *older, *paths, *(type(np.dtype(name)) for name in ("f4", "f8", "i4", "i8"))]


def _tensors(saved: Any, place: str, above: tuple[int, ...]) -> Iterator[tuple[str, Tensor]]:
    if isinstance(saved, Tensor):
        yield place[:-1], saved
    elif isinstance(saved, (Mapping, list, tuple)) and id(saved) not in above:
        for key, value in saved.items() if isinstance(saved, Mapping) else enumerate(saved):
            yield from _tensors(value, f"{place}{key}.", (*above, id(saved)))
