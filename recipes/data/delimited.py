"""CSV files as people save them."""

from __future__ import annotations

import csv
import math
import re
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..settings import one_of
from .text import Lines

_LABEL_NAMES = {"label", "labels", "class", "target", "y"}
_NUMBER = re.compile(r"[+-]?(\d[\d.,]*|[.,]\d+)([eE][+-]?\d+)?")
#: Reads as a fraction with one decimal mark and as thousands with the other.
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")

Cells = list[tuple[int, list[str]]]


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
) -> Sheet:
    """Read a table of numbers with one column of labels. A test file takes its labels' place from ``like``."""
    delimiter, rows = _split(path, lines)
    names = rows.pop(0)[1] if (_has_header(path, rows) if header is None else header) else None
    if not rows:
        raise ValueError(f"{path} has a header but no rows")
    if names and names[0] in ("", "Unnamed: 0"):  # the row numbers that pandas and R write
        names, rows = names[1:], [(number, cells[1:]) for number, cells in rows]
    if like is not None:
        label_column = like.label_column
        if isinstance(label_column, str) and names is None:
            raise ValueError(f"{path}, line {rows[0][0]}: the training file has a header, so this one needs it too")
    label = _label_position(path, rows, names, label_column)
    mark = _decimal_mark(path, rows, delimiter) if decimal is None else one_of("data.decimal", decimal, (".", ","))
    features = [
        [_number(path, number, column, cell, mark) for column, cell in enumerate(cells) if column != label]
        for number, cells in rows
    ]
    for number, cells in rows:
        if not cells[label]:
            raise ValueError(f"{path}, line {number}: the label is missing")
    labels = [cells[label].replace(mark, ".") if _is_number(cells[label]) else cells[label] for _, cells in rows]
    if names is None or names.count(names[label]) > 1:
        return Sheet(np.array(features), labels, None, -1 if label == len(rows[0][1]) - 1 else label)
    return Sheet(np.array(features), labels, names[:label] + names[label + 1 :], names[label])


def _split(path: Path, lines: Lines) -> tuple[str, Cells]:
    if hint := re.fullmatch(r'"?sep=(.)"?', lines[0][1].strip(" ")):  # Excel's first line
        delimiter, lines = hint[1], lines[1:]
    else:
        sample = [re.sub(r'"[^"]*"', "", line) for _, line in lines[:50]]
        delimiter = next((mark for mark in "\t;|," if 2 * sum(mark in line for line in sample) > len(sample)), " ")
    rows = []
    for number, line in lines:
        try:
            cells = next(csv.reader([line.strip(" ")], delimiter=delimiter, skipinitialspace=True, strict=True))
        except csv.Error as error:
            raise ValueError(f"{path}, line {number}: {error}") from None
        if any(cells := [cell.strip().replace("\u2212", "-") for cell in cells]):
            rows.append((number, cells))
    if not rows:
        raise ValueError(f"{path} is empty")
    # Spreadsheets leave empty columns, between the others and on the right.
    used = {i for _, cells in rows for i, cell in enumerate(cells) if cell}
    rows = [(number, [cell for i, cell in enumerate(cells) if i in used]) for number, cells in rows]
    width = Counter(len(cells) for _, cells in rows).most_common(1)[0][0]
    for number, cells in rows:
        if len(cells) != width or width < 2:
            expected = f"most lines have {width}" if width > 1 else "a label and a feature need 2"
            raise ValueError(f"{path}, line {number}: {len(cells)} fields split at {delimiter!r}, but {expected}")
    return delimiter, rows


def _is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell))


def _has_header(path: Path, rows: Cells) -> bool:
    """A header has words above columns of numbers."""
    (number, first), rest = rows[0], [cells for _, cells in rows[1:21]]
    numeric = [i for i in range(len(first)) if 2 * sum(_is_number(cells[i]) for cells in rest) > len(rest)]
    words = [i for i in numeric if not _is_number(first[i])]
    counting = first == [str(i) for i in range(len(first))]  # pandas' default column names
    named = any(cell.lower() in _LABEL_NAMES for cell in first) and not any(
        cell.lower() in _LABEL_NAMES for cells in rest for cell in cells
    )
    if named or (words and len(words) == len(numeric)):
        return True
    if words or counting:
        raise ValueError(f"{path}, line {number}: this could be a header or data; set data.header=true or false")
    return False


def _label_position(path: Path, rows: Cells, names: list[str] | None, given: int | str | None) -> int:
    number, width = rows[0][0], len(rows[0][1])
    if isinstance(given, int) and -width <= given < width:
        return given % width
    if given is not None:
        if given not in (names or ()):
            raise ValueError(f"{path}: there is no label column {given!r} among {names or f'{width} unnamed columns'}")
        return names.index(given)  # type: ignore[union-attr, arg-type]
    columns = list(zip(*(cells for _, cells in rows)))
    distinct = [set(column) for column in columns]
    for found in (
        [i for i, name in enumerate(names or ()) if name.lower() in _LABEL_NAMES - {"y"}],
        [i for i, column in enumerate(columns) if 2 * sum(map(_is_number, column)) < len(column)],
        [i for i in (0, width - 1) if _holds_classes(distinct[i], len(rows))],
        [i for i, name in enumerate(names or ()) if name.lower() == "y" and _holds_classes(distinct[i], len(rows))],
    ):
        if len(found) == 1:
            return found[0]
    raise ValueError(
        f"{path}, line {number}: cannot tell which column holds the labels; "
        "set data.label_column to its name or position (0 is the first, -1 the last)"
    )


def _holds_classes(values: set[str], rows: int) -> bool:
    return len(values) <= max(2, min(100, rows // 2)) and all(re.fullmatch(r"[+-]?\d+([.,]0*)?", v) for v in values)


def _decimal_mark(path: Path, rows: Cells, delimiter: str) -> str:
    numbers = [(number, cell) for number, cells in rows for cell in cells if _is_number(cell)]
    marked = {mark: [(number, cell) for number, cell in numbers if mark in cell] for mark in ".,"}
    if marked["."] and marked[","]:
        number, cell = min(marked.values(), key=len)[0]
        raise ValueError(
            f"{path}, line {number}: {cell!r}, in a file with both '.' and ',' in numbers; set data.decimal"
        )
    mark = "," if marked[","] else "."
    if marked[mark] and (mark == "," or delimiter == ";") and all(_GROUPED.fullmatch(cell) for _, cell in marked[mark]):
        number, cell = marked[mark][0]
        raise ValueError(f"{path}, line {number}: {cell!r} could be a fraction or thousands; set data.decimal")
    return mark


def _number(path: Path, number: int, column: int, cell: str, mark: str) -> float:
    thousands = "," if mark == "." else "."
    whole = cell.partition(mark)[0]
    grouped = thousands not in cell or re.fullmatch(rf"[+-]?\d{{1,3}}(\{thousands}\d{{3}})+", whole)
    try:
        value = float(cell.replace(thousands, "").replace(mark, ".")) if grouped and _is_number(cell) else math.nan
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        problem = f"{cell!r} is not a finite number" if cell else "a value is missing"
        raise ValueError(f"{path}, line {number}, column {column + 1}: {problem}")
    return value
