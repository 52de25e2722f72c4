"""The report as one page of HTML that needs no other file."""

import re
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from ..figures import as_bytes
from ..pages import Picture, render
from . import captions
from .doubts import doubts_about
from .metrics import in_parts, label
from .pairs import differences
from .plots import against
from .runs import StoredRun, read_run
from .settings import as_text
from .table import Table, tables_of

#: The runs' own figures are left out beyond this, so that the page can still be sent by mail.
_MOST_BYTES = 6_000_000
_MOST_PLOTS = 6


class Report(NamedTuple):
    html: str
    #: The figures that were drawn for it, by their file names.
    files: dict[str, bytes]


def report_on(name: str, runs: Sequence[StoredRun], tables: Sequence[Table]) -> Report:
    """``name`` is the folder's."""
    files: dict[str, bytes] = {}
    plots = []
    for table in tables:
        for key in table.shown[:_MOST_PLOTS] if table.leading else ():
            stem = re.sub(r"[^\w.-]", "_", f"{table.experiment}_{table.leading[0]}_vs_{key}")
            files |= {f"{stem}.{kind}": content for kind, content in as_bytes(against(table, key)).items()}
            plots.append(Picture(f"{label(table.leading[0], unit=False)} against {key}", files[f"{stem}.png"]))
    words = {"captions": captions, "label": label, "in_parts": in_parts, "as_text": as_text, "differences": differences}
    html = render(
        "study.html",
        name=name,
        runs=runs,
        tables=tables,
        plots=plots,
        pictures=_own_figures(runs),
        doubts=doubts_about(runs, tables),
        commands=_commands(runs),
        settings={run: _in_words(table, run) for table in tables for run in table.runs},
        **words,
    )
    return Report(html, files)


def page_of_run(folder: Path) -> str:
    """Of that run alone, without any in its subfolders."""
    run = read_run(folder)
    return report_on(run.name, [run], tables_of([run])).html


def _own_figures(runs: Sequence[StoredRun]) -> dict[StoredRun, list[Picture]]:
    found, size = dict[StoredRun, list[Picture]](), 0
    for run in runs:
        paths = {run.path / f"{name}.png": title for name, title in run.figures.items()}
        pictures = [Picture(title, path.read_bytes()) for path, title in paths.items() if path.is_file()]
        if (size := size + sum(len(each.png) for each in pictures)) > _MOST_BYTES and found:
            break
        found |= {run: pictures} if pictures else {}
    return found


def _commands(runs: Sequence[StoredRun]) -> list[dict[str, Any]]:
    """Each once, with the runs that it made or resumed."""
    alike = defaultdict(list)
    for run in runs:
        for entry in run.commands:
            alike[str([entry.get(key) for key in ("command", "versions", "device")])].append((entry, run.name))
    merged = [each[0][0] | {"runs": list(dict.fromkeys(name for _, name in each))} for each in alike.values()]
    return sorted(merged, key=lambda entry: str(entry.get("started", "")))


def _in_words(table: Table, run: StoredRun) -> str:
    """The settings that tell it from the table's other runs."""
    values = table.settings[run]
    return ", ".join(f"{key}={as_text(key, values.get(key))}" for key in table.shown)
