"""Images from one folder per class."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import torch
from PIL import Image, ImageOps
from tqdm import tqdm

from torch_minimax.errors import DataWarning, choice, count, number, warn

from .images import Arrays, ImageData, existing_root, from_arrays
from .splits import DEVELOPMENT, TEST, TRAINING, VALIDATION, WHOLE, Choice, choose, named
from .stored import ByteFile, StoredImages, digest

_NOT_IMAGES = (".txt", ".md", ".csv", ".json", ".xml", ".yaml", ".db", ".ini")
_GREY_MODES = ("1", "L", "LA")


def load(
    root: str | None = None,
    size: int | Sequence[int] | None = None,
    channels: int | None = None,
    background: str = "white",
    memory_gb: float = 2.0,
    compact: bool = False,
    split: str | None = None,
    training: bool = True,
    prepare: Callable[[Image.Image], Image.Image] | None = None,
) -> ImageData:
    """``root`` holds class folders, or folders such as ``train`` and ``test`` that do.

    ``size`` is a side or (height, width) to resize to. Without it, ``prepare`` may resize each image.
    ``channels`` defaults to 1 if all images are grey. A class's subfolders count.
    Transparent pixels take the colour ``background``.
    With ``compact``, images stay bytes, and go to a temporary file if they would take more than ``memory_gb``.
    Without ``training``, only the test split is read.
    """
    base = existing_root(root)
    folders, unlabelled = _splits(base)
    classes = _subfolders(folders[named(folders, *TRAINING) or next(iter(folders))])
    chosen = choose(str(base), folders, split, training, (*TEST, *VALIDATION))
    if training and chosen.train is None:  # a test set alone
        chosen = Choice(chosen.test or next(iter(folders)), None, [])
    chosen.notes.extend(f"{base / name} is left out, since it has no folder of any class" for name in unlabelled)
    roles = {role: folders[name] for role, name in zip(("train", "test"), chosen[:2]) if name is not None}
    listed = {role: _list(folder, classes, may_lack=role == "test") for role, folder in roles.items()}
    paths = [path for files, _ in listed.values() for path in files]

    prepare = prepare if size is None else None
    first = (prepare or _as_it_is)(_open(paths[0], background))
    if channels is None:
        channels = 1 if first.mode == "L" and (prepare or all(map(_is_grey, paths))) else 3
    mode = "L" if choice("data.channels", channels, (1, 3)) == 1 else "RGB"
    sides = first.size[::-1] if size is None else (size, size) if isinstance(size, int) else size
    height, width = (count("data.size", side) for side in sides)
    streamed = compact and len(paths) * channels * height * width > 1e9 * number("data.memory_gb", memory_gb)
    arrays: Arrays = {}
    for role, (files, labels) in listed.items():
        shape, digests = (len(files), channels, height, width), []
        pixels: Any = ByteFile(shape) if streamed else np.empty(shape, np.uint8)
        for position, path in enumerate(tqdm(files, f"reading {role}", delay=3, leave=False, disable=None)):
            image = (prepare or _as_it_is)(original := _open(path, background))
            if size is None and image.size != (width, height):
                raise ValueError(f"{path} is {image.size} but {paths[0]} is {(width, height)}; set data.size to resize")
            pixels[position] = _planes(image.convert(mode).resize((width, height)))
            digests.append(digest(_planes(original).tobytes()))
        if compact:
            pixels = StoredImages(pixels if streamed else torch.from_numpy(pixels), files=digests)
        arrays[role] = pixels, np.array(labels)
    return from_arrays(str(base), arrays, classes, (0, 255), compact, chosen)


def _as_it_is(image: Image.Image) -> Image.Image:
    return image


def _planes(image: Image.Image) -> np.ndarray:
    return np.atleast_3d(np.asarray(image)).transpose(2, 0, 1)


def _splits(base: Path) -> tuple[dict[str, Path], list[str]]:
    """The folders that hold class folders, by name, and the names of splits that hold none."""
    inner = {name: _subfolders(base / name) for name in _subfolders(base)}
    if (first := named(inner, *TRAINING)) is None or not inner[first]:  # which may be a class of that name
        if not inner or not all(named([name], *TEST, *VALIDATION, *DEVELOPMENT) for name in inner):
            return {WHOLE: base}, []
        first = max(inner, key=lambda name: len(inner[name]))
    labelled = [first, *(name for name in inner if name != first and not set(inner[name]).isdisjoint(inner[first]))]
    return {name: base / name for name in labelled}, [name for name in inner if name not in labelled]


def _subfolders(folder: Path) -> list[str]:
    return [path.name for path in _visible(folder) if path.is_dir()]


def _visible(folder: Path) -> list[Path]:
    return sorted(path for path in folder.iterdir() if not path.name.startswith((".", "__")))


def _files(folder: Path, above: tuple[Path, ...] = ()) -> list[Path]:
    """All below ``folder``, through links too, but not round in a circle."""
    if folder.resolve() in above:
        return []
    above = (*above, folder.resolve())
    return [file for path in _visible(folder) for file in (_files(path, above) if path.is_dir() else [path])]


def _list(folder: Path, classes: list[str], may_lack: bool) -> tuple[list[Path], list[int]]:
    """The images and their labels. A test set ``may_lack`` a class."""
    items, labels, known = [], [], Image.registered_extensions()
    left_out = [path for path in _visible(folder) if path.suffix.lower() in known and path.is_file()]
    hidden = [path for path in folder.glob("__*") if path.is_dir() and path.name not in ("__MACOSX", "__pycache__")]
    left_out += [file for path in hidden for file in _files(path)]
    groups = {path: _files(path) for path in _visible(folder) if path.is_dir()}
    for group, files in groups.items():
        if group.name not in classes:
            raise ValueError(f"{group} is a class that the training folder does not have")
        if not (images := [path for path in files if path.suffix.lower() in known]) and not may_lack:
            raise ValueError(f"the class folder {group} holds no images")
        items += images
        labels += [classes.index(group.name)] * len(images)
        left_out += [path for path in files if path.suffix.lower() not in (*known, *_NOT_IMAGES)]
    if not items:
        raise ValueError(f"{folder} holds no class folders; expected {folder}/<class>/<image>")
    if left_out:
        warn(
            f"{len(left_out)} files are left out, being in no class folder or of an unknown type: {left_out[0]}, ...",
            DataWarning,
        )
    inner = [{path.name for path in _visible(group) if path.is_file() or _files(path)} for group in groups]
    if (
        len(inner) > 1
        and all(names == inner[0] for names in inner)
        and all((next(iter(groups)) / name).is_dir() for name in inner[0])
    ):
        warn(
            f"the classes are taken to be {', '.join(classes[:5])}, though each holds just the same subfolders, such "
            f"as {min(inner[0])}. If those are the classes, point data.root at the folder that holds them",
            DataWarning,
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
