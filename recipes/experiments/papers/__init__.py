"""Every reproduction, each in a folder of its own, and one page of the verdicts that their numbers give."""

import json
import shlex
from collections.abc import Mapping, Sequence
from contextlib import closing

from ...reporting.pages import render
from ...reporting.results import Results
from ...reporting.study.runs import FINISHED, read_run
from ...reporting.time_estimate import spoken
from ...runtime.arguments import as_typed
from ...runtime.folder import REPORT, RunFolder
from ...runtime.run import Run
from ...schemas.common import Papers
from .findings import Tested, own_arguments, tested
from .plan import chosen_papers, planned
from .processes import side_by_side

VERDICTS = "verdicts.json"


def run(run: Run) -> Results:
    plan = planned(settings := Papers.of(run.config), run.say)
    run.will_write(REPORT, VERDICTS, *map(_log, plan))
    _claim_folders(run, settings, plan)
    commands = {
        name: [*arguments, f"out_dir={run.folder / name}", "resume=true", "progress=false"]
        for name, arguments in plan.items()
        if not _has_finished(run, name, arguments)
    }
    faults: dict[str, str] = {}
    with closing(side_by_side(commands, settings.workers, run.say)) as processes:
        for count, ended in enumerate(processes, 1):
            run.write(_log(ended.name), ended.output)
            faults |= {ended.name: ended.fault} if ended.status else {}
            outcome = f"failed: {ended.fault}" if ended.status else f"finished in {spoken(ended.seconds)}"
            run.say(f"{ended.name}: {outcome} ({count} of {len(commands)})")
    claims = [
        tested(paper, claim, run.folder, plan[claim.experiment], faults.get(claim.experiment))
        for paper in chosen_papers(settings)
        for claim in paper.claims
    ]
    _report(run, claims)
    if failed := dict.fromkeys(each.claim.experiment for each in claims if each.run is None):
        raise ChildProcessError(
            f"{', '.join(failed)} failed. The rest is in {run.folder / REPORT}, and each one's output in "
            f"{run.folder / 'logs'}. To try again, add: resume=true out_dir={run.folder}"
        )
    return {}


def _log(name: str) -> str:
    return f"logs/{name}.txt"


def _claim_folders(run: Run, settings: Papers, plan: Mapping[str, Sequence[str]]) -> None:
    """Earlier runs are set aside now, or one that had not been reached would pass for new after a stop."""
    folders = [RunFolder(run.store.path / name) for name in plan]
    used = [] if settings.resume else [folder for folder in folders if folder.path.is_dir() and folder.files()]
    if used and not settings.overwrite:
        raise ValueError(
            f"{used[0].path} already holds a run: choose another out_dir, or pass resume=true or overwrite=true"
        )
    for folder in used:
        with folder.held():
            folder.begin(resuming=False)
    run.begin()


def _has_finished(run: Run, name: str, arguments: Sequence[str]) -> bool:
    if (stored := read_run(run.folder / name)).status != FINISHED:
        return False
    run.say(f"{name}: finished already")
    if {*(own := own_arguments(stored) or [])} != {*as_typed(arguments)}:
        made = f"by {shlex.join(own)}" if own else "by another command"
        run.say(f"Note: {name} was made {made}, and is judged as it is. Remove its folder to run it anew")
    return True


def _report(run: Run, claims: Sequence[Tested]) -> None:
    run.write(VERDICTS, json.dumps([each.as_json() for each in claims], indent=2) + "\n")
    run.write(REPORT, render("papers.html", claims=claims, provenance=json.loads(run.provenance.text())))
    rows = [(each.paper.short, each.claim.figure, each.finding.verdict) for each in claims]
    widths = [max(map(len, column)) for column in zip(*rows)]
    run.say("", *("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows))
