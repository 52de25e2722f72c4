"""Each claim with what this folder's run of its experiment says about it."""

import shlex
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ...reporting.pages import Picture
from ...reporting.study.runs import FINISHED, StoredRun, read_run
from ...runtime.resuming import typed_keys
from .claims import UNDECIDED, Claim, Finding, Numbers, Paper, Part, judge

_OF_THE_FOLDER = "out_dir", "resume", "overwrite", "progress"


@dataclass(frozen=True)
class Tested:
    paper: Paper
    claim: Claim
    finding: Finding
    #: None if the experiment failed.
    run: StoredRun | None
    #: What repeats the experiment.
    command: str
    #: What can decide the claim, if it is undecided.
    remedy: str | None

    def as_json(self) -> dict[str, Any]:
        claim, finding = self.claim, self.finding
        entry = {"paper": self.paper.name, "figure": claim.figure, "experiment": claim.experiment, "claim": claim.text}
        entry |= {"verdict": finding.verdict, "evidence": finding.evidence, "rule": claim.rule, "data": self.data}
        return entry | {"command": self.command, "to_decide": self.remedy}

    @property
    def data(self) -> str | None:
        return (self.run.config.get("data") or {}).get("name") if self.run else None

    def pictures(self) -> list[Picture]:
        """Each has its caption for a title."""
        run, shown = self.run, self.claim.shown
        paths = {name: run.path / f"{name}.png" for name in shown if name in run.figures} if run else {}
        return [Picture(shown[name], path.read_bytes()) for name, path in paths.items() if path.is_file()]


def own_arguments(run: StoredRun) -> list[str] | None:
    """Those that made it, without the ones about its folder. None if it recorded none."""
    if not (given := [each for entry in run.commands for each in entry.get("overrides", ())]):
        return None
    return [each for key, each in dict(zip(typed_keys(given), given)).items() if key not in _OF_THE_FOLDER]


def tested(paper: Paper, claim: Claim, folder: Path, arguments: Sequence[str], fault: str | None) -> Tested:
    """``folder`` holds all the experiments. ``fault`` says why this one failed, if it did."""
    run = read_run(place := folder / claim.experiment)
    if fault or run.status != FINISHED:
        finding = Finding(UNDECIDED, [Part(None, f"The experiment failed: {fault or run.fault or run.status}")])
        return Tested(paper, claim, finding, None, _command(*arguments), _again(folder))
    rows = defaultdict(list)
    for sample in run.samples:
        rows[sample.method].append(sample.results)
    finding, arguments = judge(claim, Numbers(run.config, dict(rows))), own_arguments(run) or arguments
    if finding.verdict != UNDECIDED:
        remedy = None
    elif finding.too_small or "seeds" not in run.config:
        which = [f"paper={paper.name}"] if paper.name else []
        size = ["scale=paper"] if not finding.too_small else ["full=true"] if claim.data else []
        remedy = _command("experiment=papers", *which, *size, *(each for each in arguments if "data.root=" in each))
    else:
        goes_on = "resume=true" if (place / "checkpoints").is_dir() else "overwrite=true"
        more = [*(each for each in arguments if not each.startswith("seeds=")), f"seeds={2 * run.config['seeds']}"]
        remedy = _command(*more, f"out_dir={place}", goes_on) + "\n" + _again(folder)
    return Tested(paper, claim, finding, run, _command(*arguments), remedy)


def _again(folder: Path) -> str:
    return _command("experiment=papers", f"out_dir={folder}", "resume=true")


def _command(*arguments: str) -> str:
    return shlex.join(["torch-minimax", *arguments])
