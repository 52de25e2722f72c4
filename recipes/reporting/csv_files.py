"""CSV files in which a name stays text when a spreadsheet opens them."""

import csv
import io
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from ..runtime.files import write_text

#: A spreadsheet computes a cell that starts so, unless it is a number. An apostrophe in front marks it as text. One
#: more goes before a cell that has apostrophes there already, so that reading can always take one away.
_FORMULA = re.compile(r"'*[=+\-@\t\r]")
_NUMBER = re.compile(r"-\d+(\.\d+)?(e[+-]?\d+)?")


def write_csv(path: Path, rows: Iterable[Sequence[Any]]) -> None:
    write_text(path, csv_text(rows))


def csv_text(rows: Iterable[Sequence[Any]]) -> str:
    csv.writer(text := io.StringIO()).writerows(map(_as_text, row) for row in rows)
    return text.getvalue()


def read_csv(path: Path) -> list[dict[str, str]]:
    """The rows under the header, with each cell as it was given to :func:`write_csv`."""
    csv.field_size_limit(2**30)  # One field may hold a whole image.
    with path.open(newline="", encoding="utf-8-sig") as file:
        header, *rows = ([_as_given(cell) for cell in row] for row in csv.reader(file) if row)
    return [dict(zip(header, row)) for row in rows]


def _as_text(cell: Any) -> Any:
    return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) and not _NUMBER.fullmatch(cell) else cell


def _as_given(cell: str) -> str:
    return cell.removeprefix("'") if _FORMULA.match(cell) else cell
