"""Images from one folder per class."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from PIL import Image, ImageOps
from tqdm import tqdm

from torch_minimax.errors import choice, count, number

from .images import Arrays, ImageData, existing_root, from_arrays
from .stored import ByteFile

_NOT_IMAGES = (".txt", ".md", ".csv", ".json", ".xml", ".yaml", ".db", ".ini")
_GREY_MODES = ("1", "L", "LA")


def load(
    root: str | None = None,
    size: int | Sequence[int] | None = None,
    channels: int | None = None,
    background: str = "white",
    memory_gb: float = 2.0,
    compact: bool = False,
) -> ImageData:
    """``root`` holds class folders, or ``train`` and ``test`` (or ``val``) folders that do.

    ``size`` is a side or (height, width) to resize to. ``channels`` defaults to 1 if all images are grey.
    A class's subfolders count. Transparent pixels take the colour ``background``.
    With ``compact``, images stay bytes, and go to a temporary file if they would take more than ``memory_gb``.
    """
    base = existing_root(root)
    splits = {path.name.lower(): path for path in _visible(base) if path.is_dir()}
    folders = {"train": next((splits[name] for name in ("train", "training") if name in splits), base)}
    tests = [splits[name] for name in ("test", "testing", "val", "valid", "validation") if name in splits]
    if folders["train"] != base and tests:
        folders["test"] = tests[0]
    elif tests and len(tests) == len(splits):  # a test set alone
        folders["train"] = tests[0]
    classes = [path.name for path in _visible(folders["train"]) if path.is_dir()]
    listed = {split: _list(folder, classes) for split, folder in folders.items()}
    paths = [path for files, _ in listed.values() for path in files]
    if channels is None:
        channels = 1 if all(map(_is_grey, paths)) else 3
    mode = "L" if choice("data.channels", channels, (1, 3)) == 1 else "RGB"
    sides = _open(paths[0], background).size[::-1] if size is None else (size, size) if isinstance(size, int) else size
    height, width = (count("data.size", side) for side in sides)
    streamed = compact and len(paths) * channels * height * width > 1e9 * number("data.memory_gb", memory_gb)
    arrays: Arrays = {}
    for split, (files, labels) in listed.items():
        shape = len(files), channels, height, width
        pixels = ByteFile(shape) if streamed else np.empty(shape, np.uint8)
        for position, path in enumerate(tqdm(files, f"reading {split}", delay=3, leave=False, disable=None)):
            image = _open(path, background)
            if size is None and image.size != (width, height):
                raise ValueError(f"{path} is {image.size} but {paths[0]} is {(width, height)}; set data.size to resize")
            pixels[position] = np.atleast_3d(np.asarray(image.convert(mode).resize((width, height)))).transpose(2, 0, 1)
        arrays[split] = pixels, np.array(labels)
    return from_arrays(str(base), arrays, classes, (0, 255), compact)


def _visible(folder: Path) -> list[Path]:
    return sorted(path for path in folder.iterdir() if not path.name.startswith((".", "__")))


def _files(folder: Path, above: tuple[Path, ...] = ()) -> list[Path]:
    """All below ``folder``, through links too, but not round in a circle."""
    if folder.resolve() in above:
        return []
    above = (*above, folder.resolve())
    return [file for path in _visible(folder) for file in (_files(path, above) if path.is_dir() else [path])]


def _list(folder: Path, classes: list[str]) -> tuple[list[Path], list[int]]:
    """The images and their labels."""
    items, labels, known = [], [], Image.registered_extensions()
    left_out = [path for path in _visible(folder) if path.suffix.lower() in known and path.is_file()]
    groups = {path: _files(path) for path in _visible(folder) if path.is_dir()}
    for group, files in groups.items():
        if group.name not in classes:
            raise ValueError(f"{group} is a class that the training folder does not have")
        if not (images := [path for path in files if path.suffix.lower() in known]):
            raise ValueError(f"the class folder {group} holds no images")
        items += images
        labels += [classes.index(group.name)] * len(images)
        left_out += [path for path in files if path.suffix.lower() not in (*known, *_NOT_IMAGES)]
    if not items:
        raise ValueError(f"{folder} holds no class folders; expected {folder}/<class>/<image>")
    if left_out:
        warnings.warn(
            f"{len(left_out)} files are left out, being in no class folder or of an unknown type: {left_out[0]}, ...",
            stacklevel=2,
        )
    inner = [{path.name for path in _visible(group) if path.is_file() or _files(path)} for group in groups]
    if all(names == inner[0] for names in inner) and all((next(iter(groups)) / name).is_dir() for name in inner[0]):
        warnings.warn(
            f"the classes are taken to be {', '.join(classes[:5])}, though each holds just the same subfolders, such "
            f"as {min(inner[0])}. If those are the classes, point data.root at the folder that holds them",
            stacklevel=2,
        )
    return items, labels


@contextmanager
def _reading(path: Path) -> Iterator[Image.Image]:
    try:
        with Image.open(path) as image:
            yield image
    except (OSError, Image.DecompressionBombError) as error:
        raise ValueError(f"{path} is cut short or is not an image: {error}") from error


def _is_grey(path: Path) -> bool:
    with _reading(path) as image:  # which reads the header alone
        return image.mode in _GREY_MODES


def _open(path: Path, background: str) -> Image.Image:
    with _reading(path) as image:
        if image.mode.startswith(("I", "F")):
            raise ValueError(f"{path} has more than 8 bits a channel; pass such images with data=npz and data.range")
        upright, mode = ImageOps.exif_transpose(image), "L" if image.mode in _GREY_MODES else "RGB"
        if image.mode.endswith(("A", "a")) or "transparency" in image.info:
            upright = _flattened(path, upright.convert("RGBA"), background)
        return upright.convert(mode)


def _flattened(path: Path, image: Image.Image, background: str) -> Image.Image:
    flat = Image.alpha_composite(Image.new("RGBA", image.size, background), image)
    if flat.getcolors(1) and not image.getchannel("A").getcolors(1):
        raise ValueError(f"{path} is blank on a {background} background; set data.background to another colour")
    return flat
