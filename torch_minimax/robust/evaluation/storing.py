"""The files of an evaluation. They hold tensors and primitives only, and are replaced only when whole."""

import os
import pickle
from pathlib import Path
from typing import Any

import torch

FORMAT = 1


def store(contents: dict[str, Any], path: Path, kind: str) -> None:
    partial = path.with_name(f".{path.name}.partial")
    path.parent.mkdir(parents=True, exist_ok=True)
    try:
        with partial.open("wb") as file:
            torch.save({"format": FORMAT, "kind": kind, **contents}, file)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except (OSError, RuntimeError) as error:  # torch.save raises an error of its own over the system's.
        raise OSError(f"cannot write {path}: {error.__context__ or error}") from error
    finally:
        partial.unlink(missing_ok=True)


def read_stored(path: Path, kind: str) -> dict[str, Any]:
    with path.open("rb") as file:
        try:
            contents = torch.load(file, map_location="cpu", weights_only=True)
        except (pickle.UnpicklingError, RuntimeError, EOFError, OSError, ValueError, LookupError) as error:
            raise ValueError(f"{path} is cut short, or is not {kind}") from error
    if not isinstance(contents, dict) or contents.pop("kind", None) != kind:
        raise ValueError(f"{path} is not {kind}")
    if (number := contents.pop("format")) != FORMAT:
        raise ValueError(f"{path} has format {number}; this release reads format {FORMAT}")
    return contents
