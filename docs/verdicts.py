"""Puts the table of verdicts into results/reproductions.md, from results/verdicts.json.

To renew both, give it the verdicts.json of a run of `torch-minimax experiment=papers full=true`.
"""

import json
import shutil
import sys
from pathlib import Path

from torch_minimax.recipes.experiments.papers.sources import PAPERS

PAGE, STORED = (Path(__file__).parent / "results" / name for name in ("reproductions.md", "verdicts.json"))
_OPENING, _CLOSING = "<!-- docs/verdicts.py writes this table. -->\n", "<!-- It ends here. -->\n"


def page() -> str:
    sources = {paper.name: paper.short for paper in PAPERS}
    rows = ["| source | claim | verdict | evidence |", "|---|---|---|---|"]
    for each in json.loads(STORED.read_text(encoding="utf-8")):
        source = f"{sources[each['paper']]}: {each['figure']}"
        where = f"`{each['experiment']}`" + (f" on {each['data']}" if each["data"] else "")
        rows.append(f"| {source} | {each['claim']} | **{each['verdict']}** | {where}. {each['evidence']} |")
    before, _, rest = PAGE.read_text(encoding="utf-8").partition(_OPENING)
    return "\n".join([before + _OPENING, *rows, "", _CLOSING + rest.partition(_CLOSING)[2]])


if __name__ == "__main__":
    if sys.argv[1:]:
        shutil.copyfile(sys.argv[1], STORED)
    PAGE.write_text(page(), encoding="utf-8")
