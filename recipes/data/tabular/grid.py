"""Finding the table in a delimited file: its delimiter, its rows, and where it starts."""

import csv
import re
from collections import Counter
from pathlib import Path

from torch_minimax.errors import DataWarning, warn

from .numbers import Cells, is_number
from .text import Lines

LABEL_NAMES = {"label", "labels", "class", "target", "y"}


def split(path: Path, lines: Lines) -> tuple[str, Cells]:
    """The delimiter, and the table's rows with any header, less the titles and notes above it."""
    if hint := re.fullmatch(r'"?sep=(.)"?', lines[0][1].strip(" ")):  # Excel's first line
        delimiter, lines = hint[1], lines[1:]
    else:
        delimiter = _delimiter(lines)
    if not (rows := _records(path, lines, delimiter)):
        raise ValueError(f"{path} is empty")
    rows = rows[_start(path, rows) :]
    # Spreadsheets leave empty columns, between the others and on the right.
    used = sorted({i for _, cells in rows for i, cell in enumerate(cells) if cell})
    rows = [(number, [cells[i] for i in used if i < len(cells)]) for number, cells in rows]
    width, first = _usual_width(rows), rows[0][1]
    if len(first) > width and not any(map(is_number, first)):  # a last column, of comments say, that most rows lack
        width = len(first)
        rows = [(number, cells + [""] * (width - len(cells))) for number, cells in rows]
    for number, cells in rows:
        if len(cells) != width or width < 2:
            expected = f"most lines have {width}" if width > 1 else "a label and a feature need 2"
            raise ValueError(f"{path}, line {number}: {len(cells)} fields split at {delimiter!r}, but {expected}")
    return delimiter, rows


def _delimiter(lines: Lines) -> str:
    # Judged on the lower half, since titles and notes are at the top.
    unquoted = re.sub(r'"[^"]*"', "", "\n".join(line for _, line in lines[:200])).split("\n")
    sample = unquoted[len(unquoted) // 2 :]
    return next((mark for mark in "\t;|," if 2 * sum(mark in line for line in sample) > len(sample)), " ")


def _records(path: Path, lines: Lines, delimiter: str) -> Cells:
    """Each with the number of its first line; a quoted field may span several."""
    texts = (line.strip(" ") + "\n" for _, line in lines)
    reader, rows = csv.reader(texts, delimiter=delimiter, skipinitialspace=True, strict=True), []
    while reader.line_num < len(lines):
        number = lines[reader.line_num][0]
        try:
            cells = [" ".join(cell.replace("\u2212", "-").split()) for cell in next(reader)]
        except csv.Error as error:
            raise ValueError(f"{path}, line {number}: {error}; is a quote left open?") from None
        if any(cells):
            rows.append((number, cells))
    return rows


def _usual_width(rows: Cells) -> int:
    return Counter(len(cells) for _, cells in rows).most_common(1)[0][0]


def _start(path: Path, rows: Cells) -> int:
    """The position of the header, or else of the first row that is not a note. A row of data is never passed."""
    body = [cells for _, cells in rows[len(rows) // 2 :][-50:]]
    counts = Counter(i for cells in body for i, cell in enumerate(cells) if is_number(cell))
    numeric = [i for i, count in counts.items() if 2 * count > len(body)]

    def numbers_in(cells: list[str]) -> int:
        return sum(i < len(cells) and is_number(cells[i]) for i in numeric)

    def is_header(cells: list[str]) -> bool:
        named = all(i < len(cells) and (cells[i] or i == 0) for i in numeric)
        return named and not numbers_in(cells) and sum(map(bool, cells)) > 1

    def is_note(cells: list[str]) -> bool:
        place, words = next((i, cell) for i, cell in enumerate(cells) if cell)
        short = sum(map(bool, cells)) < min(3, min(sum(map(bool, row)) for row in body))
        label_like = any(words in row[place : place + 1] for row in body)
        return (words.startswith("#") and not numbers_in(cells)) or (short and not is_number(words) and not label_like)

    def fitness(position: int) -> tuple[bool, int, int]:
        cells = rows[position][1]
        return any(cell.lower() in LABEL_NAMES for cell in cells), len({cells[i] for i in numeric}), position

    data = next((i for i, (_, cells) in enumerate(rows) if numbers_in(cells) == len(numeric) and not is_note(cells)), 0)
    if headers := [position for position in range(data) if is_header(rows[position][1])]:
        best = max(headers, key=fitness)
        if best - 1 in headers and not fitness(best)[0]:
            warn(
                f"{path}, line {rows[best][0]} is taken for the header, and the line above it for a title. "
                "If it holds units, remove it",
                DataWarning,
            )
        return best
    return next((position for position in range(data) if not is_note(rows[position][1])), data)
