"""LIBSVM files, through scikit-learn's reader."""

from __future__ import annotations

import io
import re
from pathlib import Path

import numpy as np
from scipy import sparse
from sklearn.datasets import load_svmlight_file

from .text import Lines

_ROW = re.compile(r"\s*[^\s,;]+\s+(qid|\d+):\S")


def looks_like_libsvm(lines: Lines) -> bool:
    return any(_ROW.match(line) for _, line in lines[:100])


def read_libsvm(path: Path, lines: Lines) -> tuple[sparse.csr_array, list[str]]:
    """Column k holds index k, so a training and a test file agree whether they count from 0 or from 1."""
    try:
        features, labels = _parse(lines)
    except ValueError as error:
        while len(lines) > 1:  # the reader does not say where, so halve until one line is left
            first = lines[: len(lines) // 2]
            try:
                _parse(first)
                lines = lines[len(first) :]
            except ValueError:
                lines = first
        raise ValueError(f"{path}, line {lines[0][0]}: not a LIBSVM row 'label index:value ...' ({error})") from None
    return sparse.csr_array(features), [repr(label) for label in labels.tolist()]


def _parse(lines: Lines) -> tuple[sparse.csr_matrix, np.ndarray]:
    text = "\n".join(line for _, line in lines)
    try:
        features, labels = load_svmlight_file(io.BytesIO(text.encode()), zero_based=True)
    except OverflowError as error:
        raise ValueError("an index is too large") from error
    if not (np.isfinite(features.data).all() and np.isfinite(labels).all()):
        raise ValueError("a value is not finite")
    return features, labels
