"""What a run remembers of its data: the classes in order, and which images it trained on, watched and tested on."""

from __future__ import annotations

import json
from collections import Counter
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import torch

from ..runtime.folder import RunFolder
from .images import ImageData, Split
from .stored import digest

FILE, FORMAT = "data.json", 1
HELD_OUT = "held_out"


@dataclass
class DataRecord:
    classes: list[str]
    shape: list[int]
    #: What the test images are, in words.
    split: str
    #: For each of the source's splits that was read, a hash of its images and their classes.
    fingerprints: dict[str, str]
    #: For train, held_out and test: the ``source`` split, and the ``images``' digests and ``labels`` in order.
    parts: dict[str, dict[str, Any]]

    @classmethod
    def of(cls, data: ImageData, train: Split, held_out: Split, tests_held_out: bool = False) -> DataRecord:
        trained, tested = data.choice.train or "train", data.choice.test
        read = {trained: data.undivided or data.train} | ({tested: data.test} if tested else {})
        parts = {"train": (trained, train), HELD_OUT: (trained, held_out), "test": (tested or trained, data.test)}
        if tests_held_out:
            parts["test"] = parts[HELD_OUT]
        return cls(
            data.classes,
            list(data.shape),
            HELD_OUT if tests_held_out else tested or f"a fifth of {trained}",
            {name: fingerprint(split, data.classes) for name, split in read.items()},
            {
                name: {"source": source, "images": split.digests(), "labels": split.labels.tolist()}
                for name, (source, split) in parts.items()
            },
        )

    @classmethod
    def read(cls, folder: Path) -> DataRecord | None:
        """None for a run folder of format 1 or 2."""
        path = folder / FILE
        if FILE not in RunFolder(folder).files():
            return None
        try:
            stored = json.loads(path.read_text(encoding="utf-8"))
            if (number := stored.pop("format")) == FORMAT:
                return cls(**stored)
        except (ValueError, KeyError, TypeError) as error:
            raise ValueError(f"{path} is damaged: {error}") from error
        raise ValueError(f"{path} has format {number}; this release reads format {FORMAT}")

    def text(self) -> str:
        return json.dumps({"format": FORMAT} | asdict(self))

    def found_in(self, data: ImageData, part: str) -> tuple[Split, list[str]]:
        """Those images of a part that ``data.test`` still has in the same class, and a note if anything has changed."""
        wanted, source = self.parts[part], self.parts[part]["source"]
        places = {example: place for place, example in enumerate(_examples(data.test, data.classes))}
        examples = [(image, self.classes[label]) for image, label in zip(wanted["images"], wanted["labels"])]
        if not (rows := [places[example] for example in examples if example in places]):
            raise ValueError(
                f"the data has changed since the run: none of its {part} images is there. Its training images "
                "would not be recognised either. For images that it has never seen, give data= or split="
            )
        note = (
            f"the data has changed since the run. These are the {len(rows)} of its {len(examples)} {part} images that "
            "are still there, and no new ones"
        )
        same = fingerprint(data.test, data.classes) == self.fingerprints[source]
        return data.test.take(torch.tensor(rows)), [] if same else [note]

    def leak(self, test: Split) -> list[str]:
        """A note if the run trained on some of these images."""
        trained = set(self.parts["train"]["images"])
        seen = sum(image in trained for image in test.digests())
        note = f"{seen} of these {len(test.labels)} images are among the training images, so the figures are too high"
        return [note] if seen else []


def fingerprint(split: Split, classes: list[str]) -> str:
    return digest(json.dumps(sorted(Counter(_examples(split, classes)).items())).encode())


def _examples(split: Split, classes: list[str]) -> list[tuple[str, str]]:
    return [(image, classes[label]) for image, label in zip(split.digests(), split.labels.tolist())]
