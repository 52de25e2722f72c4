"""Images from one folder per class."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from PIL import Image, ImageOps

from ..settings import one_of
from .images import ImageData, from_arrays


def load(root: str | None = None, size: int | Sequence[int] | None = None, channels: int | None = None) -> ImageData:
    """``root`` holds class folders, or ``train`` and ``test`` (or ``val``) folders that do.

    ``size`` is a side or (height, width) to resize to. ``channels`` defaults to 1 if all images are grey.
    """
    if root is None or not Path(str(root)).expanduser().is_dir():
        raise FileNotFoundError(f"the data folder does not exist: data.root={root}")
    base = Path(str(root)).expanduser()
    folders = {"train": base / "train" if (base / "train").is_dir() else base}
    if folders["train"] != base and (tests := [base / name for name in ("test", "val") if (base / name).is_dir()]):
        folders["test"] = tests[0]
    classes = [path.name for path in _visible(folders["train"]) if path.is_dir()]
    opened = {split: _open_all(folder, classes) for split, folder in folders.items()}
    if channels is None:
        channels = 1 if all(image.mode == "L" for items in opened.values() for _, image, _ in items) else 3
    mode = "L" if one_of("data.channels", channels, (1, 3)) == 1 else "RGB"
    target = None if size is None else (size, size) if isinstance(size, int) else (size[1], size[0])
    arrays, (first_path, first, _) = {}, opened["train"][0]
    for split, items in opened.items():
        for path, image, _ in items:
            if target is None and image.size != first.size:
                raise ValueError(f"{path} is {image.size} but {first_path} is {first.size}; set data.size to resize")
        pixels = np.stack(
            [np.atleast_3d(np.asarray(image.convert(mode).resize(target or image.size))) for _, image, _ in items]
        )
        arrays[split] = pixels.transpose(0, 3, 1, 2), np.array([label for _, _, label in items])
    return from_arrays(str(base), arrays, classes, (0, 255))


def _visible(folder: Path) -> list[Path]:
    return sorted(path for path in folder.iterdir() if not path.name.startswith((".", "__")))


def _open_all(folder: Path, classes: list[str]) -> list[tuple[Path, Image.Image, int]]:
    items = []
    for group in (path for path in _visible(folder) if path.is_dir()):
        if group.name not in classes:
            raise ValueError(f"{group} is a class that the training folder does not have")
        files = [path for path in _visible(group) if path.suffix.lower() in Image.registered_extensions()]
        if not files:
            raise ValueError(f"the class folder {group} holds no images")
        items += [(path, _open(path), classes.index(group.name)) for path in files]
    if not items:
        raise ValueError(f"{folder} holds no class folders; expected {folder}/<class>/<image>")
    return items


def _open(path: Path) -> Image.Image:
    try:
        with Image.open(path) as image:
            if image.mode.startswith(("I", "F")):
                raise ValueError(
                    f"{path} has more than 8 bits a channel; pass such images with data=npz and data.range"
                )
            return ImageOps.exif_transpose(image.convert("L" if image.mode in ("1", "L", "LA") else "RGB"))
    except (OSError, Image.DecompressionBombError) as error:
        raise ValueError(f"{path} is cut short or is not an image: {error}") from error
