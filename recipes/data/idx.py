"""MNIST, Fashion-MNIST and their like, from IDX files."""

import gzip
import hashlib
import math
import re
import shutil
import struct
import zlib
from pathlib import Path

import numpy as np

from .downloads import BROKEN_OFF, set_aside
from .images import Arrays, ImageData, download_root, existing_root, from_arrays

_FILES = {
    "train": ("train-images-idx3-ubyte", "train-labels-idx1-ubyte"),
    "test": ("t10k-images-idx3-ubyte", "t10k-labels-idx1-ubyte"),
}
_NAMES = [name for pair in _FILES.values() for name in pair]
_ANY_NAME = re.compile(r"(.*?)(train|t10k|test)-(images|labels)[-.]idx\d-ubyte(\.gz)?")
FASHION_CLASSES = ["T-shirt", "trouser", "pullover", "dress", "coat", "sandal", "shirt", "sneaker", "bag", "boot"]
#: The two sets use the same file names, so the MD5 of the test labels' file tells them apart.
_FINGERPRINTS = {"27ae3e4e09519cfbb04c329615203637": "MNIST", "15d484375f8d13e6eb1aabb0c3f46965": "FashionMNIST"}


def load(dataset: str, root: str | None = None, compact: bool = False) -> ImageData:
    """``dataset`` is torchvision's name for it. It is downloaded only if ``root`` has no other IDX files."""
    base = download_root(root)
    raw = base / dataset / "raw"
    found = [place for place in (raw, base / "raw", base) if any(_find(place, name) for name in _NAMES)]
    if not found:
        strangers = [path for path in _idx_files(base) if path.parent.parent.name not in _FINGERPRINTS.values()]
        if strangers and not raw.is_dir():
            raise ValueError(
                f"{base} holds no {dataset}, but other IDX files such as {strangers[0].relative_to(base)}. "
                f"Read those with data=idx, or make the folder {raw} to have {dataset} downloaded there"
            )
    folder = found[0] if found else raw
    try:
        arrays = read_idx_folder(folder)
    except (FileNotFoundError, ValueError):
        if folder != raw or not (faults := _faults(raw)):  # only there can a download have broken off
            raise
        _download(dataset, base, raw, faults)
        arrays = read_idx_folder(folder)
    if (actual := _known_by(arrays["test"][1])) not in (None, dataset):
        raise ValueError(f"{folder} holds {actual}, not {dataset}")
    arrays = {split: (images[:, None], labels) for split, (images, labels) in arrays.items()}
    return from_arrays(str(folder), arrays, FASHION_CLASSES if dataset == "FashionMNIST" else 10, (0, 255), compact)


def is_present(dataset: str, root: str | None = None) -> bool:
    """Whether :func:`load` would find that very set without a download."""
    base = download_root(root)
    for place in (base / dataset / "raw", base / "raw", base):
        if any(found := [_find(place, name) for name in _NAMES]):
            return all(found) and found[-1] is not None and _known_by(read_idx(found[-1], 1)) == dataset
    return False


def _known_by(test_labels: np.ndarray) -> str | None:
    file = struct.pack(">II", 2049, len(test_labels)) + test_labels.tobytes()
    return _FINGERPRINTS.get(hashlib.md5(file).hexdigest())


def load_any(root: str | None = None, prefix: str | None = None, compact: bool = False) -> ImageData:
    """The one set of IDX files under ``root`` whose names, or paths from there, start with ``prefix``."""
    base = existing_root(root)
    sets: dict[str, dict[tuple[str, str], Path]] = {}
    for path in _idx_files(base):
        place = path.relative_to(base).as_posix()
        if (parts := _ANY_NAME.fullmatch(place)) and any(name.startswith(prefix or "") for name in (place, path.name)):
            sets.setdefault(parts[1], {}).setdefault((parts[2].replace("t10k", "test"), parts[3]), path)
    if len(sets) != 1:
        problem = f"holds {len(sets)} sets: set data.prefix to one of {sorted(sets)}" if sets else "holds no such files"
        raise ValueError(f"data=idx reads [prefix]train-images-idx3-ubyte and its three fellows, but {base} {problem}")
    ((stem, paths),) = sets.items()
    if missing := [
        f"{split}-{kind}" for split in _FILES for kind in ("images", "labels") if (split, kind) not in paths
    ]:
        raise FileNotFoundError(f"the IDX file {stem}{missing[0]} is missing from {base}")
    arrays = {}
    for split in _FILES:
        images, labels = _read_split(paths[split, "images"], paths[split, "labels"])
        transposed = paths[split, "images"].name.startswith("emnist")  # as EMNIST is published
        arrays[split] = (images.swapaxes(1, 2) if transposed else images)[:, None], labels
    return from_arrays(str(base), arrays, None, (0, 255), compact)


def read_idx_folder(folder: Path) -> Arrays:
    paths = {name: path for name in _NAMES if (path := _find(folder, name))}
    if missing := [name for name in _NAMES if name not in paths]:
        raise FileNotFoundError(f"{', '.join(missing)} is missing: put it, gzipped or not, in {folder}")
    arrays = {}
    for split, (image_file, label_file) in _FILES.items():
        arrays[split] = _, labels = _read_split(paths[image_file], paths[label_file])
        if len(labels) and labels.max() > 9:
            raise ValueError(
                f"{paths[label_file]}: label {labels.max()} is out of range for 10 classes (0 to 9); "
                "data=idx takes any number"
            )
    return arrays


def _read_split(image_file: Path, label_file: Path) -> tuple[np.ndarray, np.ndarray]:
    images, labels = read_idx(image_file, 3), read_idx(label_file, 1)
    if len(images) != len(labels):
        raise ValueError(f"{image_file} has {len(images)} images but {label_file.name} has {len(labels)} labels")
    return images, labels


def _idx_files(base: Path) -> list[Path]:
    """Down to the depth of torchvision's layout."""
    return sorted(path for depth in range(3) for path in base.glob("*/" * depth + "*idx[0-9]-*") if path.is_file())


def read_idx(path: Path, dimensions: int) -> np.ndarray:
    """Unsigned bytes. Memory follows what the file holds, whatever its header claims."""
    with path.open("rb") as file:
        packed = file.read(2) == b"\x1f\x8b"
    try:
        with gzip.open(path) if packed else path.open("rb") as file:
            magic, sizes = file.read(4), file.read(4 * dimensions)
            if len(magic) == 4 and magic != bytes([0, 0, 8, dimensions]):
                kinds = {b"\0\0\x08\x01": "labels", b"\0\0\x08\x03": "images"}
                problem = f"holds {kinds[magic]}; are two files swapped?" if magic in kinds else "is not an IDX file"
                raise ValueError(f"{path} {problem}")
            if len(sizes) < 4 * dimensions:
                raise EOFError
            shape = struct.unpack(f">{dimensions}I", sizes)
            data, claimed = bytearray(), math.prod(shape)
            while len(data) <= claimed and (chunk := file.read(1 << 22)):
                data += chunk
    except (EOFError, gzip.BadGzipFile, zlib.error) as error:
        raise ValueError(f"{path} is cut short or damaged; put a whole copy in {path.parent}") from error
    if len(data) < claimed:
        raise ValueError(
            f"{path} is cut short: its header claims {claimed} bytes (shape {shape}) but it holds {len(data)}; "
            f"put a whole copy in {path.parent}"
        )
    if len(data) > claimed:
        raise ValueError(f"{path} holds more than the {claimed} bytes that its header claims")
    return np.frombuffer(data, np.uint8).reshape(shape)


def _find(folder: Path, name: str) -> Path | None:
    spellings = [folder / (stem + suffix) for stem in (name, name.replace("-idx", ".idx")) for suffix in ("", ".gz")]
    return next((path for path in spellings if path.is_file()), None)


def _faults(folder: Path) -> dict[str, str]:
    """What is wrong with each of the four files that is not whole."""
    faults = {}
    for name in _NAMES:
        if (path := _find(folder, name)) is None:
            faults[name] = f"{name} is missing"
            continue
        try:
            read_idx(path, 3 if "images" in name else 1)
        except ValueError as error:
            faults[name] = str(error)
    return faults


def _download(dataset: str, base: Path, raw: Path, faults: dict[str, str]) -> None:
    """Into a folder of its own, from which only the files that ``raw`` lacks are taken."""
    from torchvision import datasets  # slow to import, and rarely needed

    staging = base / dataset / "download"
    for name in _NAMES:  # whole archives stay, by their MD5
        (staging / dataset / "raw" / name).unlink(missing_ok=True)
    try:
        getattr(datasets, dataset)(str(staging), download=True)
    except BROKEN_OFF as error:
        state = f"is not under {base}" if len(faults) == 4 else f"is incomplete ({next(iter(faults.values()))})"
        raise OSError(
            f"{dataset} {state} and could not be downloaded ({str(error).partition(chr(10))[0]}) "
            f"Run this again, or put {', '.join(faults)}, gzipped or not, in {raw}"
        ) from error
    raw.mkdir(parents=True, exist_ok=True)
    for name in faults:
        if (damaged := _find(raw, name)) is not None:
            set_aside(damaged)
        (staging / dataset / "raw" / name).replace(raw / name)
    shutil.rmtree(staging)
