"""An image data set held as tensors, and the checks that every source passes through."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .splits import Choice
from .stored import ByteFile, StoredImages, digest

#: Images (N x C x H x W, an array or a `ByteFile`) and labels as read, by split name.
Arrays = dict[str, tuple[Any, np.ndarray]]
_MOST_OUTPUTS = 10**6


class Split(NamedTuple):
    """Float images in [0, 1], N x C x H x W, and their labels."""

    #: A tensor, or :class:`StoredImages` until :meth:`to` reads them.
    images: Any
    labels: Tensor

    def take(self, index: Tensor | slice) -> Split:
        return Split(self.images[index], self.labels[index])

    def sample(self, size: int | None) -> Split:
        """``size`` examples with each class in its proportion, the same ones every time. None takes all."""
        if size is None or size >= len(self.labels):
            return self
        random = torch.Generator().manual_seed(0)
        labels, places = self.labels.cpu(), torch.empty(len(self.labels), dtype=torch.float64)
        for label in labels.unique():
            # Each class is spread evenly over [0, 1), so any leading part of the whole has its share of it.
            members = (labels == label).nonzero().flatten()
            shuffled = torch.randperm(len(members), generator=random)
            places[members] = (shuffled + torch.rand((), generator=random, dtype=torch.float64)).double() / len(members)
        return self.take(places.argsort()[:size].to(self.labels.device))

    def first(self, size: int | None) -> Split:
        """The released name of :meth:`sample`."""
        return self.sample(size)

    def digests(self) -> list[str]:
        """A short hash of each image's pixels, the same for bytes as for floats and at any ``data.size``."""
        if isinstance(self.images, StoredImages):
            return self.images.digests()
        return [_digest_of_floats(image) for image in self.images.cpu().numpy()]

    def to(self, device: torch.device | str, non_blocking: bool = False) -> Split:
        return Split(*(part.to(device, non_blocking=non_blocking) for part in self))

    def divide(self, size: int) -> tuple[Split, Split]:
        """``size`` examples and the rest, in a shuffled order that is the same for every seed."""
        order = torch.randperm(len(self.labels), generator=torch.Generator().manual_seed(0))
        return self.take(order[:size]), self.take(order[size:])


def _digest_of_floats(image: np.ndarray) -> str:
    levels = np.rint(255 * image)
    return digest((levels.astype(np.uint8) if np.abs(255 * image - levels).max() < 1e-3 else image).tobytes())


@dataclass
class ImageData:
    train: Split
    test: Split
    classes: list[str]
    #: All the images, if they came with no test split and were read with ``compact``.
    undivided: Split | None = None
    #: The names of the splits that were read, and what the user should know of that choice.
    choice: Choice = field(default_factory=lambda: Choice("train", "test", []))

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.train.images.shape[1:])

    def hold_out(self, size: int, train_size: int | None) -> tuple[Split, Split]:
        """Up to ``train_size`` training examples, and up to ``size`` others (a tenth at most) to watch."""
        held_out, rest = self.train.divide(max(1, min(size, len(self.train.labels) // 10)))
        # Both are in a shuffled order already.
        return rest.take(slice(train_size)), held_out


def existing_root(root: str | None) -> Path:
    if root is None or not (base := Path(str(root)).expanduser()).is_dir():
        raise FileNotFoundError(f"the data folder does not exist: data.root={root}")
    return base


def download_root(root: str | None) -> Path:
    """Where a data set that can be downloaded is looked for."""
    return Path("~/.cache/torch_minimax").expanduser() if root is None else existing_root(root)


def from_arrays(
    source: str,
    arrays: Arrays,
    classes: Sequence[str] | int | None,
    pixel_range: Sequence[float] | None = None,
    compact: bool = False,
    choice: Choice | None = None,
) -> ImageData:
    """Check and convert what a reader found. Without a test split, a fifth of the images becomes one.

    With ``compact``, images that came as bytes stay bytes.
    """
    choice = choice or Choice("train", "test" if "test" in arrays else None, [])
    splits = {
        name: Split(
            _pixels(f"{source}: the {name}", images, pixel_range, compact), _labels(f"{source}: the {name}", labels)
        )
        for name, (images, labels) in arrays.items()
    }
    first = splits.get("train") or splits["test"]
    if classes is None and (widths := [each.shape[1] for _, each in arrays.values() if each.shape[1:] > (1,)]):
        classes = widths[0]  # One-hot labels have a column for each class, also for one that no image has.
    if classes is None:
        classes = max(1, int(first.labels.max()) + 1)
        if classes > (len(first.labels) if "train" in splits else _MOST_OUTPUTS):
            raise ValueError(f"{source}: label {classes - 1} is out of range; number the classes from 0")
    names = [str(label) for label in range(classes)] if isinstance(classes, int) else list(classes)
    for name, (images, labels) in splits.items():
        if len(images) != len(labels):
            raise ValueError(f"{source}: the {name} split has {len(images)} images but {len(labels)} labels")
        if len(wrong := ((labels < 0) | (labels >= len(names))).nonzero()):
            raise ValueError(
                f"{source}: {name} label {labels[wrong[0]].item()} at position {wrong[0].item()} "
                f"is out of range for {len(names)} classes (0 to {len(names) - 1})"
            )
        if images.shape[1:] != first.images.shape[1:]:
            shapes = [tuple(split.images.shape[1:]) for split in splits.values()]
            raise ValueError(f"{source}: train and test images differ in shape: {shapes[0]} and {shapes[1]}")
    if "train" not in splits:
        return ImageData(first.take(slice(0)), first, names, choice=choice)
    if len(names) < 2 or len(splits["train"].labels) < 3:
        raise ValueError(f"{source}: training needs at least 2 classes and 3 images")
    if "test" in splits:
        return ImageData(splits["train"], splits["test"], names, choice=choice)
    test, train = splits["train"].divide(max(1, len(splits["train"].labels) // 5))
    return ImageData(train, test, names, splits["train"] if compact else None, choice)


def _pixels(
    subject: str, images: np.ndarray | ByteFile | StoredImages, pixel_range: Sequence[float] | None, compact: bool
) -> Tensor | StoredImages:
    if isinstance(images, StoredImages):
        return images
    if isinstance(images, ByteFile):
        return StoredImages(images)
    if images.dtype.kind not in "buif" or not images.size:
        raise ValueError(f"{subject} images must be a non-empty array of numbers, got {images.dtype} {images.shape}")
    low, high = pixel_range or (0, 255 if images.dtype.kind in "ui" else 1)
    if not (low < high and low <= images.min() and images.max() <= high):
        raise ValueError(
            f"{subject} pixels span [{images.min():g}, {images.max():g}], outside the stated range "
            f"[{low:g}, {high:g}]; set data.range=[low,high] to the range they have"
        )
    if pixel_range is None and high == 255 and images.max() == 1:
        raise ValueError(f"{subject} pixels are integers of at most 1; set data.range to [0,1] or [0,255]")
    if compact and images.dtype.kind in "ui" and (low, high) == (0, 255):
        return StoredImages(torch.from_numpy(np.require(images, np.uint8, ("C", "W"))))
    return torch.from_numpy(images.astype(np.float32, order="C")).sub_(low).div_(high - low)


def _labels(subject: str, labels: np.ndarray) -> Tensor:
    if labels.ndim == 2 and labels.shape[1] == 1:
        labels = labels[:, 0]
    elif labels.ndim == 2 and labels.dtype.kind in "buif":
        if not (one_hot := ((labels == 1).sum(axis=1) == 1) & ((labels != 0).sum(axis=1) == 1)).all():
            raise ValueError(
                f"{subject} labels must be one whole number per image, or one-hot; row {one_hot.argmin()} is neither"
            )
        labels = labels.argmax(axis=1)
    if labels.ndim != 1 or labels.dtype.kind not in "buif" or not np.all(np.isfinite(labels) & (labels % 1 == 0)):
        raise ValueError(f"{subject} labels must be one whole number per image, got {labels.dtype} {labels.shape}")
    return torch.from_numpy(labels.astype(np.int64))
