"""Images from a NumPy archive, the shipped sample among them."""

import math
import zipfile
import zlib
from collections.abc import Sequence
from importlib import resources
from pathlib import Path

import numpy as np

from torch_minimax.errors import choice

from .idx import FASHION_CLASSES
from .images import ImageData, from_arrays
from .splits import WHOLE, Choice, choose

_KEYS = {
    **{
        name: [(f"x_{name}", f"y_{name}"), (f"{name}_images", f"{name}_labels"), (f"{name}_x", f"{name}_y")]
        for name in ("train", "test", "val", "valid", "validation", "dev")
    },
    WHOLE: [("x", "y"), ("images", "labels")],
}


def fashion_sample(root: str | None = None, compact: bool = False) -> ImageData:
    if root is not None:
        raise ValueError(f"data=fashion_sample ships in the package; to read data.root={root}, choose e.g. data=mnist")
    with resources.as_file(resources.files(__package__) / "fashion_sample.npz") as path:
        return load(str(path), num_classes=FASHION_CLASSES, compact=compact)


def load(
    path: str | None = None,
    root: str | None = None,
    range: Sequence[float] | None = None,
    num_classes: int | Sequence[str] | None = None,
    layout: str | None = None,
    compact: bool = False,
    split: str | None = None,
    training: bool = True,
) -> ImageData:
    """``path`` is taken relative to ``root`` if both are given."""
    if path is None and root is None:
        raise ValueError("data=npz needs data.path=FILE")
    file = Path(*(str(part) for part in (root, path) if part is not None)).expanduser()
    stored = _read(file)
    found = {name: keys for name, pairs in _KEYS.items() for keys in reversed(pairs) if keys[0] in stored}
    labelled = [name for name, keys in found.items() if keys[1] in stored]
    chosen = choose(str(file), labelled, split, training) if labelled else Choice(None, None, [])
    for name, (image_key, label_key) in found.items():
        if name not in labelled and (name in ("train", WHOLE) or (name == "test" and chosen.test in (None, "train"))):
            raise ValueError(f"{file} has {image_key} but no {label_key}")
    if (chosen.train if training else chosen.test) is None:
        raise ValueError(f"{file} needs x_train and y_train, or x_test and y_test to evaluate; it has {sorted(stored)}")
    arrays = {}
    for role, (image_key, label_key) in (
        (role, found[name]) for role, name in zip(("train", "test"), chosen[:2]) if name
    ):
        arrays[role] = _channels_first(f"{file}: {image_key}", stored[image_key], layout), stored[label_key]
    return from_arrays(str(file), arrays, num_classes, range, compact, chosen)


def _read(file: Path) -> dict[str, np.ndarray]:
    if not file.is_file():
        raise FileNotFoundError(f"the data file does not exist: {file}")
    wanted, arrays = {key for pairs in _KEYS.values() for pair in pairs for key in pair}, {}
    try:
        with zipfile.ZipFile(file) as archive:
            for entry in archive.infolist():
                key = entry.filename.removesuffix(".npy").lower()
                arrays[key] = _read_entry(archive, entry) if key in wanted else np.empty(0)
    except (zipfile.BadZipFile, zlib.error, EOFError) as error:
        raise ValueError(f"{file} is cut short or is not an .npz archive") from error
    except ValueError as error:
        raise ValueError(f"{file}: {error}") from error
    return arrays


def _read_entry(archive: zipfile.ZipFile, entry: zipfile.ZipInfo) -> np.ndarray:
    npy = np.lib.format
    with archive.open(entry) as member:
        header = npy.read_array_header_1_0 if npy.read_magic(member) == (1, 0) else npy.read_array_header_2_0
        shape, _, dtype = header(member)
        if not dtype.hasobject and math.prod(shape) * dtype.itemsize > entry.file_size:
            raise ValueError(f"the header of {entry.filename} claims shape {shape}, more than the file holds")
        member.seek(0)
        return npy.read_array(member, allow_pickle=False)


def _channels_first(subject: str, images: np.ndarray, layout: str | None) -> np.ndarray:
    if images.ndim == 3:
        return images[:, None]
    if images.ndim != 4:
        raise ValueError(f"{subject} must be N x H x W, N x C x H x W or N x H x W x C, got shape {images.shape}")
    if layout is None:
        first, last = images.shape[1] <= 4, images.shape[3] <= 4
        if first == last:
            raise ValueError(f"{subject} has shape {images.shape}: set data.layout=nchw or data.layout=nhwc")
        layout = "nchw" if first else "nhwc"
    return images if choice("data.layout", layout, ("nchw", "nhwc")) == "nchw" else images.transpose(0, 3, 1, 2)
