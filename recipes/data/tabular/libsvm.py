"""LIBSVM files."""

import math
import operator
import re
from array import array
from pathlib import Path

from scipy import sparse

from .text import Lines

_ROW = re.compile(r"\s*[^\s,;]+\s+(qid|\d+):\S")


def looks_like_libsvm(lines: Lines) -> bool:
    return any(_ROW.match(line) for _, line in lines[:100])


def read_libsvm(path: Path, lines: Lines) -> tuple[sparse.csr_array, list[str]]:
    """Column k holds index k, so a training and a test file agree whether they count from 0 or from 1."""
    labels, starts, indices, values = [], [0], array("i"), array("d")
    for number, line in lines:
        if not (words := line.partition("#")[0].split()):
            continue
        try:
            label, entries = float(words[0]), [word.split(":") for word in words[1:] if not word.startswith("qid:")]
            columns, row = [int(column) for column, _ in entries], [float(value) for _, value in entries]
            if not all(map(math.isfinite, [label, *row])):
                raise ValueError("a value is not finite")
            if not all(map(operator.lt, [-1, *columns], columns)):
                raise ValueError("indices must rise, from 0 up")
            indices.extend(columns)
        except (ValueError, OverflowError) as error:
            raise ValueError(f"{path}, line {number}: not a LIBSVM row 'label index:value ...' ({error})") from None
        labels.append(repr(label))
        values.extend(row)
        starts.append(len(values))
    return sparse.csr_array((values, indices, starts), (len(labels), max(indices, default=0) + 1)), labels
