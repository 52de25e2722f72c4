"""Readers of image and tabular data."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torch_minimax.errors import DataWarning, warn

from ..runtime.building import build, parameters_of
from ..schemas.data import Data, Table
from .images import ImageData
from .splits import WHOLE, choose

if TYPE_CHECKING:
    from .tabular.tables import Rows


def load_images(
    config: Any, compact: bool = False, split: str | None = None, training: bool = True, prepare: Any = None
) -> ImageData:
    """The images that a ``data`` config describes. With ``compact`` they stay bytes until a split's ``to``.

    ``split`` names the test images. Without ``training`` there may be no others, and none is held out.
    ``prepare`` resizes a picture, for a reader of files.
    """
    if isinstance(source := Data.of(config, "data."), Table):
        raise ValueError(f"this experiment needs images, but data={source.name} is a table")
    spec = source.reader()
    data = build(spec, compact=compact, split=split, training=training, prepare=prepare)
    if "split" not in parameters_of(spec):  # it reads all that it has
        found = {"train": data.train, "test": data.test} if data.undivided is None else {WHOLE: data.undivided}
        data.choice = choose(f"data={source.name}", found, split, training)
        data.test = data.test if data.choice.test is None else found[data.choice.test]
    for note in data.choice.notes:
        warn(note, DataWarning)
    return data


def load_table(config: Any, say: Callable[[str], None] = lambda sentence: None) -> tuple[str, Rows, Rows]:
    """The name, training rows and test rows that a ``data`` config describes. Images become rows of pixels."""
    from .tabular.tables import from_images  # loads SciPy's sparse arrays, which the image recipes do not need

    if not isinstance(source := Data.of(config, "data."), Table):
        return source.name, *from_images(load_images(source), source.positive, say)
    name = Path(source.path).name if source.name == "synthetic" and source.path else source.name
    train, test = build(source.reader(), say=say)
    return name, train, test
