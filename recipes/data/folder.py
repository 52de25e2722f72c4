"""Images from one folder per class."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from PIL import Image, ImageOps

from ..settings import one_of
from .images import ImageData, from_arrays

_NOT_IMAGES = (".txt", ".md", ".csv", ".json", ".xml", ".yaml", ".db", ".ini")


def load(
    root: str | None = None,
    size: int | Sequence[int] | None = None,
    channels: int | None = None,
    background: str = "white",
) -> ImageData:
    """``root`` holds class folders, or ``train`` and ``test`` (or ``val``) folders that do.

    ``size`` is a side or (height, width) to resize to. ``channels`` defaults to 1 if all images are grey.
    A class's subfolders count. Transparent pixels take the colour ``background``.
    """
    if root is None or not Path(str(root)).expanduser().is_dir():
        raise FileNotFoundError(f"the data folder does not exist: data.root={root}")
    base = Path(str(root)).expanduser()
    splits = {path.name.lower(): path for path in _visible(base) if path.is_dir()}
    folders = {"train": next((splits[name] for name in ("train", "training") if name in splits), base)}
    tests = [splits[name] for name in ("test", "testing", "val", "valid", "validation") if name in splits]
    if folders["train"] != base and tests:
        folders["test"] = tests[0]
    classes = [path.name for path in _visible(folders["train"]) if path.is_dir()]
    opened = {split: _open_all(folder, classes, background) for split, folder in folders.items()}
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


def _files(folder: Path, above: tuple[Path, ...] = ()) -> list[Path]:
    """All below ``folder``, through links too, but not round in a circle."""
    if folder.resolve() in above:
        return []
    above = (*above, folder.resolve())
    return [file for path in _visible(folder) for file in (_files(path, above) if path.is_dir() else [path])]


def _open_all(folder: Path, classes: list[str], background: str) -> list[tuple[Path, Image.Image, int]]:
    items, known = [], Image.registered_extensions()
    left_out = [path for path in _visible(folder) if path.suffix.lower() in known and path.is_file()]
    groups = {path: _files(path) for path in _visible(folder) if path.is_dir()}
    for group, files in groups.items():
        if group.name not in classes:
            raise ValueError(f"{group} is a class that the training folder does not have")
        if not (images := [path for path in files if path.suffix.lower() in known]):
            raise ValueError(f"the class folder {group} holds no images")
        items += [(path, _open(path, background), classes.index(group.name)) for path in images]
        left_out += [path for path in files if path.suffix.lower() not in (*known, *_NOT_IMAGES)]
    if not items:
        raise ValueError(f"{folder} holds no class folders; expected {folder}/<class>/<image>")
    if left_out:
        warnings.warn(
            f"{len(left_out)} files are left out, being in no class folder or of an unknown type: {left_out[0]}, ...",
            stacklevel=2,
        )
    inner = [{file.relative_to(group).parts[0] for file in files} for group, files in groups.items()]
    if all(names == inner[0] for names in inner) and all((next(iter(groups)) / name).is_dir() for name in inner[0]):
        warnings.warn(
            f"the classes are taken to be {', '.join(classes[:5])}, though each holds just the same subfolders, such "
            f"as {min(inner[0])}. If those are the classes, point data.root at the folder that holds them",
            stacklevel=2,
        )
    return items


def _open(path: Path, background: str) -> Image.Image:
    try:
        with Image.open(path) as image:
            if image.mode.startswith(("I", "F")):
                raise ValueError(
                    f"{path} has more than 8 bits a channel; pass such images with data=npz and data.range"
                )
            upright, mode = ImageOps.exif_transpose(image), "L" if image.mode in ("1", "L", "LA") else "RGB"
            if image.mode.endswith(("A", "a")) or "transparency" in image.info:
                upright = _flattened(path, upright.convert("RGBA"), background)
            return upright.convert(mode)
    except (OSError, Image.DecompressionBombError) as error:
        raise ValueError(f"{path} is cut short or is not an image: {error}") from error


def _flattened(path: Path, image: Image.Image, background: str) -> Image.Image:
    flat = Image.alpha_composite(Image.new("RGBA", image.size, background), image)
    if flat.getcolors(1) and not image.getchannel("A").getcolors(1):
        raise ValueError(f"{path} is blank on a {background} background; set data.background to another colour")
    return flat
