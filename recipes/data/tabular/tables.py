"""Two-class tabular data as sparse rows."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..images import ImageData
from .delimited import Sheet, read_delimited
from .libsvm import looks_like_libsvm, read_libsvm
from .text import read_lines

#: Takes a sentence for the user.
Say = Callable[[str], None]


class Rows(NamedTuple):
    """Features, and labels of ±1."""

    features: sparse.csr_array
    signs: np.ndarray


def load(
    path: str | None = None,
    test_path: str | None = None,
    root: str | None = None,
    positive: Any = None,
    encoding: str | None = None,
    say: Say = lambda sentence: None,
    **csv_options: Any,
) -> tuple[Rows, Rows]:
    """Training and test rows from LIBSVM or CSV files, or generated ones if there is no ``path``.

    ``say`` is told where the labels were found, and which count as +1.
    """
    if path is None:
        if root is not None or test_path is not None:
            raise ValueError("data.root and data.test_path need data.path=FILE, or a named set such as data=dna")
        return _hold_out(_generated())
    files = [locate(name, root) for name in (path, test_path) if name is not None]
    texts = [read_lines(file, encoding) for file in files]
    if looks_like_libsvm(texts[0]):
        place = "the first entry of each line"
        parts = [read_libsvm(file, lines) for file, lines in zip(files, texts)]
        width = max(features.shape[1] for features, _ in parts)
        for features, _ in parts:
            features.resize(features.shape[0], width)
        if not any(features[:, [0]].nnz for features, _ in parts):  # the files count from 1
            parts = [(features[:, 1:], labels) for features, labels in parts]
    else:
        first = read_delimited(files[0], texts[0], **csv_options)
        column = first.label_column
        place = f"{'the last column' if column == -1 else f'column {column!r}'} (data.label_column chooses another)"
        parts = [(sparse.csr_array(first.features), first.labels)]
        if test_path is not None:
            second = read_delimited(files[1], texts[1], like=first, **csv_options)
            parts.append((sparse.csr_array(_aligned(files[1], second, first)), second.labels))
    say(f"The labels of {files[0]} are {place}")
    rows = _signed(str(files[0]), parts, positive, say)
    return (rows[0], rows[1]) if test_path is not None else _hold_out(rows[0])


def from_images(data: ImageData, positive: Any, say: Say = lambda sentence: None) -> tuple[Rows, Rows]:
    parts = [
        (sparse.csr_array(images.flatten(1).numpy()).astype(np.float64), list(map(str, labels.tolist())))
        for images, labels in (data.train, data.test)
    ]
    train, test = _signed("the images", parts, positive, say)
    return train, test


def locate(name: str, root: str | None) -> Path:
    base = Path(str(root or ".")).expanduser()
    if not base.is_dir():
        raise FileNotFoundError(f"the data folder does not exist: data.root={base}")
    for folder in (base, base / "libsvm"):
        for suffix in ("", ".gz", ".bz2", ".xz"):
            if (file := folder / Path(f"{name}{suffix}").expanduser()).is_file():
                return file
    raise FileNotFoundError(f"the data file {name} is not in {base.resolve()}; put it there or set data.root")


def _aligned(path: Path, test: Sheet, train: Sheet) -> np.ndarray:
    """The test features in the training file's columns. Columns that it lacks are zero."""
    width, found = train.features.shape[1], test.features.shape[1]
    if test.names and train.names and test.names != train.names:
        if strangers := [name for name in test.names if train.names.count(name) != 1]:
            raise ValueError(f"{path}, header: the training file has no single column named {strangers[0]!r}")
        positions = [train.names.index(name) for name in test.names]
    elif found > width:
        raise ValueError(f"{path} has {found} feature columns, but the training file has only {width}")
    else:
        positions = list(range(found))
    aligned = np.zeros((len(test.labels), width))
    aligned[:, positions] = test.features
    return aligned


def _signed(source: str, parts: list[tuple[sparse.csr_array, list[str]]], positive: Any, say: Say) -> list[Rows]:
    labels = [[_canonical(label) for label in part] for _, part in parts]
    classes = sorted(set(labels[0]), key=lambda label: (isinstance(label, str), label))
    shown = _listed(classes)
    if positive is None and len(classes) != 2:
        raise ValueError(f"{source} has {len(classes)} labels ({shown}); set data.positive to those that count as +1")
    given = positive if isinstance(positive, list) else [positive]
    chosen = {classes[-1]} if positive is None else {_canonical(str(label)) for label in given}
    if not chosen < set(classes):
        raise ValueError(f"data.positive={positive} must be some, but not all, of the labels in {source}: {shown}")
    if unseen := set(labels[-1]) - set(classes):
        raise ValueError(f"the test label {min(map(str, unseen))} is not among those of {source}: {shown}")
    signs = [np.array([1.0 if label in chosen else -1.0 for label in part]) for part in labels]
    sides = [_listed([label for label in classes if (label in chosen) == side]) for side in (True, False)]
    say(f"Mapped to +1: {sides[0]} ({(signs[0] > 0).sum()} rows); to -1: {sides[1]} ({(signs[0] < 0).sum()} rows)")
    return [Rows(features, part) for (features, _), part in zip(parts, signs)]


def _listed(labels: list[Any]) -> str:
    more = ", ..." * (len(labels) > 30)
    return ", ".join(label if isinstance(label, str) else f"{label:g}" for label in labels[:30]) + more


def _canonical(label: str) -> Any:
    """So that 1, +1 and 1.0 are one label, and so are Yes and yes."""
    try:
        return float(label) if np.isfinite(float(label)) else label.casefold()
    except ValueError:
        return label.casefold()


def _hold_out(rows: Rows) -> tuple[Rows, Rows]:
    order = np.random.default_rng(0).permutation(len(rows.signs))
    test, train = (np.sort(part) for part in np.split(order, [max(1, len(order) // 5)]))
    return Rows(rows.features[train], rows.signs[train]), Rows(rows.features[test], rows.signs[test])


def _generated(size: int = 500, dimension: int = 20) -> Rows:
    random = np.random.default_rng(0)
    features = random.normal(size=(size, dimension)) * (random.random((size, dimension)) < 0.4)
    scores = features @ random.normal(size=dimension) + 0.5 * random.normal(size=size)
    return Rows(sparse.csr_array(features), np.where(scores > 0, 1.0, -1.0))
