"""The table and the page for any folder of runs. It trains and attacks nothing, and is no run itself."""

from pathlib import Path

from ..reporting.csv_files import csv_text
from ..reporting.study.formats import as_latex, as_markdown, as_rows
from ..reporting.study.page import report_on
from ..reporting.study.runs import FINISHED, runs_under
from ..reporting.study.table import tables_of
from ..runtime.folder import REPORT, ReportFolder
from ..schemas.common import Report


def run(settings: Report) -> Path:
    """Returns the folder that it wrote into."""
    root = Path(str(settings.run)).expanduser()
    tables = tables_of(runs := runs_under(root))
    report, markdown = report_on(root.resolve().name, runs, tables), as_markdown(tables)
    texts = {"table.csv": csv_text(as_rows(tables)), "table.md": markdown, "table.tex": as_latex(tables)}
    figures = {f"report_figures/{name}": content for name, content in report.files.items()}
    folder = ReportFolder(root if settings.out_dir is None else Path(settings.out_dir).expanduser())
    with folder.held():
        folder.replace_with({**texts, **figures, REPORT: report.html})
    faults = [f"Note: run {each.name} is {each.status}. {each.fault}" for each in runs if each.status != FINISHED]
    print(markdown, *faults, f"Open {folder.path / REPORT}. Beside it are {', '.join(texts)}", sep="\n")
    return folder.path
