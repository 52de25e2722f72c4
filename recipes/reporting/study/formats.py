"""Tables as CSV, Markdown and LaTeX. In each of them a user's names stay text."""

import html
import re
from collections.abc import Sequence
from typing import Any

from . import captions
from .metrics import in_parts, is_share, label
from .runs import FINISHED
from .table import Row, Table

_LATEX = {each: f"\\{each}" for each in "&%$#_{}"} | {each: f"{{{each}}}" for each in "[*`"}
_LATEX |= {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "|": r"\textbar{}"}
_LATEX |= {"<": r"\textless{}", ">": r"\textgreater{}", '"': r"\texttt{\char34}", "±": r"$\pm$", "–": "--"}


def as_rows(tables: Sequence[Table]) -> list[list[Any]]:
    """For CSV: a header, and rows with every setting that varies and every metric, unrounded."""
    settings = ["experiment"] * (len(tables) > 1) + [key for table in tables for key in table.varying]
    front = list(dict.fromkeys([*settings, "method", "seeds", "status", "intervals_over"]))
    records = [_record(table, row, front) for table in tables for row in table.rows]
    header = list(dict.fromkeys(key for record in (front, *records) for key in record))
    return [header, *([record.get(key) for key in header] for record in records)]


def _record(table: Table, row: Row, front: list[str]) -> dict[str, Any]:
    settings = {"experiment": table.experiment} | table.shared | row.settings
    record = {key: value for key, value in settings.items() if key in front} | {"method": row.method}
    record |= {"seeds": row.seeds, "status": "; ".join(row.faults) or FINISHED, "intervals_over": table.intervals(row)}
    for metric in table.metrics:
        # A result may only repeat the setting of its name, as epsilon does.
        if (
            not all(sample.results.get(metric) == record.get(metric, ...) for sample in row.samples)
            or metric not in front
        ):
            name = f"result.{metric}" if metric in front else metric
            record |= dict(zip((name, f"{name}_low", f"{name}_high"), row.estimate(metric) or (None,) * 3))
    return record


def as_markdown(tables: Sequence[Table]) -> str:
    parts = []
    for table in tables:
        header, *rows = ([_markdown(cell) for cell in line] for line in _grid(table))
        rule = ["---"] * (len(table.shown) + 1) + ["---:"] * (len(table.leading) + 1)
        parts += ["\n".join(f"| {' | '.join(line)} |" for line in (header, rule, *rows)), _markdown(_caption(table))]
    return "\n\n".join(parts) + "\n"


def as_latex(tables: Sequence[Table]) -> str:
    """It needs no package."""
    lines = []
    for table in tables:
        names, *cells = ([*map(_latex, line)] for line in _grid(table))
        header, *rows = (" & ".join(line) + r" \\" for line in (map(_stacked, names), *cells))
        columns = "l" * (len(table.shown) + 1) + "r" * (len(table.leading) + 1)
        lines += [r"\begin{table}[t]", r"\centering\footnotesize\setlength{\tabcolsep}{3pt}"]
        lines += [rf"\caption{{{_latex(_caption(table))}}}", rf"\begin{{tabular}}{{{columns}}}", r"\hline", header]
        for position, line in enumerate(rows):
            starts_a_group = not position or table.values(table.rows[position]) != table.values(
                table.rows[position - 1]
            )
            lines += [r"\hline", line] if starts_a_group else [line]
        lines += [r"\hline", r"\end{tabular}", r"\end{table}", ""]
    return "\n".join(lines)


def _stacked(heading: str) -> str:
    """On two lines, since the headings and not the numbers make a table too wide for a page."""
    first, gap, last = heading.rpartition(" ")
    return rf"\shortstack[r]{{{first}\strut\\{{}}{last}\strut}}" if gap else heading


def _caption(table: Table) -> str:
    unit = " Accuracies are in percent." * any(map(is_share, table.leading))
    return f"{captions.title(table)}.{unit} {captions.conditions(table)}".strip()


def _grid(table: Table) -> list[list[str]]:
    lines = [[*table.shown, "method", "seeds", *(label(metric, unit=False) for metric in table.leading)]]
    for row in table.rows:
        method = f"{row.method} ({'; '.join(row.faults)})" if row.faults else row.method
        numbers = (" ".join(in_parts(metric, row.estimate(metric))).strip() for metric in table.leading)
        lines.append([*table.cells(row), method, str(row.seeds), *numbers])
    return lines


def _on_one_line(text: str) -> str:
    return "".join(each if each.isprintable() else " " for each in text)


def _markdown(text: str) -> str:
    """An underscore within a word, and a bracket that no link follows, mean nothing there."""
    marks = r"[\\`*|~$]|\](?=[(\[])|(?<![^\W_])_|_(?![^\W_])"
    return html.escape(re.sub(marks, r"\\\g<0>", _on_one_line(text)), quote=False)


def _latex(text: str) -> str:
    apart = re.sub("-(?=-)", "-\0", _on_one_line(text))  # Two hyphens would become a dash.
    return "".join("{}" if each == "\0" else _LATEX.get(each, each) for each in apart)
