"""Images kept as bytes, in memory or in a file, and turned into floats a batch at a time."""

from __future__ import annotations

import hashlib
import math
import tempfile
import weakref

import numpy as np
import torch
from torch import Tensor


def digest(content: bytes) -> str:
    return hashlib.blake2b(content, digest_size=8).hexdigest()


class ByteFile:
    """Rows of bytes in a temporary file, which goes when this object or its process does."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.shape, self._row = shape, math.prod(shape[1:])
        self._file = tempfile.TemporaryFile()  # noqa: SIM115
        weakref.finalize(self, self._file.close)

    def __setitem__(self, position: int, pixels: np.ndarray) -> None:
        try:
            self._file.seek(position * self._row)
            self._file.write(pixels.tobytes())
            self._file.flush()
        except OSError as error:
            raise OSError(
                f"the decoded images need {math.prod(self.shape) / 1e9:.1f} GB in {tempfile.gettempdir()} ({error}); "
                "set TMPDIR to a folder with room, or lower data.size"
            ) from error

    def __getitem__(self, rows: Tensor) -> Tensor:
        batch = np.empty((len(rows), self._row), np.uint8)
        for target, position in zip(batch, rows.tolist()):
            self._file.seek(position * self._row)
            self._file.readinto(target.data)
        return torch.from_numpy(batch).view(-1, *self.shape[1:])


class StoredImages:
    """Stands in for a float tensor, N x C x H x W. Indexing picks images and copies nothing; :meth:`to` reads them."""

    def __init__(self, store: Tensor | ByteFile, rows: Tensor | None = None, files: list[str] | None = None) -> None:
        #: The digest of each of the store's images as it was in its file, before any resizing.
        self.files = files
        self.store, self.rows = store, torch.arange(store.shape[0]) if rows is None else rows
        self.shape = torch.Size((len(self.rows), *store.shape[1:]))

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, index: Tensor | slice) -> StoredImages:
        return StoredImages(self.store, self.rows[index], self.files)

    def digests(self) -> list[str]:
        if self.files is not None:
            return [self.files[row] for row in self.rows.tolist()]
        return [digest(image.tobytes()) for rows in self.rows.split(256) for image in self.store[rows].numpy()]

    def to(self, device: torch.device | str, non_blocking: bool = False) -> Tensor:
        return self.store[self.rows].to(device, non_blocking=non_blocking).float().div_(255)
