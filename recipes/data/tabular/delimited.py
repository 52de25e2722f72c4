"""CSV files as people save them."""

import math
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from torch_minimax.errors import choice

from .grid import LABEL_NAMES, split
from .numbers import Cells, decimal_mark, is_number, parse
from .text import Lines

_ID = re.compile(r"(?i:(.*[ _.-])?(id|idx|index|uuid)|row|#)|.*[a-z]I[dD]")
_COMMENT = re.compile(r"(?i)(.*[ _.-])?(comment|note|remark)s?")


@dataclass
class Sheet:
    """``names`` are those of the feature columns, if there is a header. ``label_column`` may count from the end."""

    features: np.ndarray
    labels: list[str]
    names: list[str] | None
    label_column: int | str


def read_delimited(
    path: Path,
    lines: Lines,
    label_column: int | str | None = None,
    header: bool | None = None,
    decimal: str | None = None,
    like: Sheet | None = None,
    drop_columns: list[int | str] | int | str | None = None,
) -> Sheet:
    """Read a table of numbers with one column of labels. A test file takes its labels' place from ``like``."""
    delimiter, rows = split(path, lines)
    names = rows.pop(0)[1] if (_has_header(path, rows) if header is None else header) else None
    if not rows:
        raise ValueError(f"{path} has a header but no rows")
    if names and names[0] in ("", "Unnamed: 0"):  # the row numbers that pandas and R write
        names, rows = names[1:], [(number, cells[1:]) for number, cells in rows]
    if like is not None:
        label_column = like.label_column
        if isinstance(label_column, str) and names is None:
            raise ValueError(f"{path}, line {rows[0][0]}: the training file has a header, so this one needs it too")
        if isinstance(drop_columns, list):  # a test file need not have them
            drop_columns = [each for each in drop_columns if not isinstance(each, str) or each in (names or ())]
    width = len(rows[0][1])
    kept = sorted({*range(width)} - _dropped(path, names, width, drop_columns))
    if label_column is None:
        label = _label_position(path, rows, names, kept)
    else:
        label = _position(path, names, width, label_column, "label column")
    columns = [column for column in kept if column != label]
    if not columns:
        raise ValueError(f"{path} has no column of features left beside its labels")
    _require_features(path, rows, names, columns, ids_too=drop_columns is None)
    if decimal is None:
        decimal = decimal_mark(path, [(number, [cells[i] for i in columns]) for number, cells in rows], delimiter)
    mark = choice("data.decimal", decimal, (".", ","))
    features = np.array([[_number(path, number, i, cells[i], mark) for i in columns] for number, cells in rows])
    if len(rows) > 9 and features[-1].any() and np.allclose(features[-1], features[:-1].sum(axis=0), atol=0):
        raise ValueError(f"{path}, line {rows[-1][0]}: this row holds the columns' totals; remove it")
    for number, cells in rows:
        if not cells[label]:
            raise ValueError(f"{path}, line {number}: the label is missing")
    labels = [cells[label].replace(mark, ".") if is_number(cells[label]) else cells[label] for _, cells in rows]
    if names is None or names.count(names[label]) > 1:
        return Sheet(features, labels, None, -1 if label == width - 1 else label)
    return Sheet(features, labels, [names[column] for column in columns], names[label])


def _has_header(path: Path, rows: Cells) -> bool:
    """A header has words above columns of numbers."""
    (number, first), rest = rows[0], [cells for _, cells in rows[1:21]]
    numeric = [i for i in range(len(first)) if 2 * sum(is_number(cells[i]) for cells in rest) > len(rest)]
    words = [i for i in numeric if not is_number(first[i])]
    counting = first == [str(i) for i in range(len(first))]  # pandas' default column names
    named = any(cell.lower() in LABEL_NAMES for cell in first) and not any(
        cell.lower() in LABEL_NAMES for cells in rest for cell in cells
    )
    if named or (words and len(words) == len(numeric)):
        return True
    if words or counting:
        raise ValueError(f"{path}, line {number}: this could be a header or data; set data.header=true or false")
    return False


def _position(path: Path, names: list[str] | None, width: int, given: Any, what: str) -> int:
    if isinstance(given, int) and -width <= given < width:
        return given % width
    if names is None or given not in names:
        raise ValueError(f"{path}: there is no {what} {given!r} among {names or f'{width} unnamed columns'}")
    return names.index(given)


def _label_position(path: Path, rows: Cells, names: list[str] | None, kept: list[int]) -> int:
    columns = {i: [cells[i] for _, cells in rows] for i in kept}
    asides = [i for i in kept if names and (_COMMENT.fullmatch(names[i]) or _is_id(names[i], columns[i]))]
    named = {i: names[i].lower() if names else "" for i in kept if i not in asides}
    words = [i for i in named if 2 * sum(map(is_number, columns[i])) < len(rows)]
    repeating = [i for i in words if all(columns[i]) and len(set(columns[i])) <= max(3, len(rows) // 2)]
    others = [i for i in named if i not in words]
    for found in (
        [i for i in named if named[i] in LABEL_NAMES - {"y"}],
        repeating,
        [i for i in {*others[:1], *others[-1:]} if _holds_classes(set(columns[i]), len(rows))],
        [i for i in named if named[i] == "y" and _holds_classes(set(columns[i]), len(rows))],
        words,
    ):
        if len(found) == 1:
            return found[0]
    raise ValueError(
        f"{path}, line {rows[0][0]}: cannot tell which column holds the labels; set data.label_column to its name "
        "or position (0 is the first, -1 the last), and data.drop_columns to any ids or comments"
    )


def _holds_classes(values: set[str], rows: int) -> bool:
    return len(values) <= max(2, min(100, rows // 2)) and all(re.fullmatch(r"[+-]?\d+([.,]0*)?", v) for v in values)


def _dropped(path: Path, names: list[str] | None, width: int, given: Any) -> set[int]:
    listed = [] if given is None else given if isinstance(given, list) else [given]
    return {_position(path, names, width, column, "column to drop,") for column in listed}


def _is_id(name: str, values: list[str]) -> bool:
    """By its name and its distinct values, which `class_id` and `body_mass_index` lack; or by counting the rows."""
    counts = len(values) >= 20 and any(values == [str(first + i) for i in range(len(values))] for first in (0, 1))
    fractions = any(is_number(value) and re.search(r"[.,]\d*[1-9]", value) for value in values)
    return counts or bool(_ID.fullmatch(name) and len(set(values)) == len(values) and not fractions)


def _require_features(path: Path, rows: Cells, names: list[str] | None, columns: list[int], ids_too: bool) -> None:
    """A numeric id would be learnt from without a word, and in a sorted file it gives the label away."""
    for column in columns:
        values, name = [cells[column] for _, cells in rows], names[column] if names else column
        if 2 * sum(map(is_number, values)) < len(values):
            problem, keep = "does not hold numbers", ""
        elif ids_too and _is_id(str(name), values):
            problem, keep = "looks like an id", ", or keep it with data.drop_columns=[]"
        else:
            continue
        raise ValueError(
            f"{path}, line {rows[0][0]}: column {name!r} {problem}; "
            f"leave it out with data.drop_columns=[{name!r}]{keep}"
        )


def _number(path: Path, number: int, column: int, cell: str, mark: str) -> float:
    if not math.isfinite(value := parse(cell, mark)):
        problem = f"{cell!r} is not a finite number" if cell else "a value is missing"
        raise ValueError(f"{path}, line {number}, column {column + 1}: {problem}")
    return value
