"""Numbers as spreadsheets write them, with either decimal mark and with thousands separators."""

import math
import re
from pathlib import Path

from torch_minimax.errors import DataWarning, warn

#: Rows of cells, each with its line number.
Cells = list[tuple[int, list[str]]]

_NUMBER = re.compile(r"[+-]?(\d([\d.,]|[ '’](?=\d{3}))*|[.,]\d+)([eE][+-]?\d+)?")


def _spelling(mark: str) -> re.Pattern[str]:
    separator = "[ '’.]" if mark == "," else "[ '’,]"
    grouped = rf"[1-9]\d{{0,2}}({separator}\d{{3}})+" + (r"|[1-9]\d?(,\d\d)+,\d{3}" if mark == "." else "")
    return re.compile(rf"[+-]?(({grouped}|\d+)(\{mark}\d*)?|\{mark}\d+)([eE][+-]?\d+)?")


_SPELLINGS = {mark: _spelling(mark) for mark in ".,"}


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell))


def parse(cell: str, mark: str) -> float:
    """NaN if ``cell`` is not a number with this decimal mark."""
    if not _SPELLINGS[mark].fullmatch(cell):
        return math.nan
    return float(re.sub(rf"[^\deE+\-{mark}]", "", cell).replace(mark, "."))


def decimal_mark(path: Path, rows: Cells, delimiter: str) -> str:
    """The one mark with which every number reads."""
    marked = [(number, cell) for number, cells in rows for cell in cells if {*".,"} & {*cell} and is_number(cell)]
    misfits = {mark: [each for each in marked if not _SPELLINGS[mark].fullmatch(each[1])] for mark in ".,"}
    if misfits["."] and misfits[","]:
        number, cell = min(misfits.values(), key=len)[0]
        raise ValueError(f"{path}, line {number}: {cell!r} is not written like the file's other numbers")
    if misfits["."] or misfits[","] or not marked:
        return "," if misfits["."] else "."
    (number, cell), commas = marked[0], any("," in cell for _, cell in marked)
    if delimiter == ";" or (commas and delimiter != ","):
        raise ValueError(f"{path}, line {number}: {cell!r} could be a fraction or thousands; set data.decimal")
    if commas:
        warn(f"{path}, line {number}: commas in numbers are read as thousands; see data.decimal", DataWarning)
    return "."
