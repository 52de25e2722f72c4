"""CIFAR-10, from torchvision's files or from class folders."""

from pathlib import Path

import numpy as np

from . import folder
from .downloads import BROKEN_OFF, set_aside
from .images import ImageData, download_root, from_arrays

_BATCHES, _ARCHIVE = "cifar-10-batches-py", "cifar-10-python.tar.gz"
_MARKS = ("train", "Train", "training", "Training", "airplane")


def load(root: str | None = None, compact: bool = False) -> ImageData:
    """It is downloaded only if ``root`` holds neither form."""
    base = download_root(root)
    base = base.resolve().parent if base.resolve().name == _BATCHES else base
    if not any((base / name).exists() for name in (_BATCHES, _ARCHIVE)) and (found := _class_folders(base)):
        return _checked(found, folder.load(str(found), compact=compact))
    if (base / _BATCHES).exists() and (base / _ARCHIVE).exists():
        try:
            return _read(base, compact)
        except ValueError:  # the unpacking broke off
            set_aside(base / _BATCHES)
    return _read(base, compact)


def _read(base: Path, compact: bool) -> ImageData:
    from torchvision import datasets  # slow to import

    unpacked = (base / _BATCHES).exists()
    try:  # torchvision checks each file's MD5 before it unpickles it
        parts = {
            name: datasets.CIFAR10(str(base), name == "train", download=not unpacked) for name in ("train", "test")
        }
    except BROKEN_OFF as error:
        if unpacked:
            raise ValueError(f"{base / _BATCHES} is incomplete or damaged; remove it to get a new copy") from error
        raise OSError(
            f"CIFAR-10 is not under {base} and could not be downloaded ({str(error).splitlines()[0]}). "
            f"Put {_ARCHIVE}, {_BATCHES}, or train/<class>/ and test/<class>/ folders there"
        ) from error
    arrays = {name: (part.data.transpose(0, 3, 1, 2), np.array(part.targets)) for name, part in parts.items()}
    return from_arrays(str(base), arrays, parts["train"].classes, (0, 255), compact)


def _class_folders(base: Path) -> Path | None:
    """``base`` or one of its folders, if it has CIFAR's layout."""
    places = [base, *sorted(path for path in base.glob("*") if "cifar" in path.name.lower() and "100" not in path.name)]
    return next((place for place in places if any((place / name).is_dir() for name in _MARKS)), None)


def _checked(place: Path, data: ImageData) -> ImageData:
    if data.shape != (3, 32, 32) or len(data.classes) != 10:
        raise ValueError(
            f"{place} holds {len(data.classes)} classes of shape {data.shape}, so it is not CIFAR-10; "
            "read it with data=folder, and take CIFAR-10's settings with preset=colour"
        )
    return data
