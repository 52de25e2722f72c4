"""Every reason that the runs' files give for not taking a table at face value."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from ...runtime.folder import PREVIOUS, SUMMARY
from .runs import FINISHED, UNFINISHED, UNREADABLE, StoredRun
from .settings import FINGERPRINT
from .table import Table

_OF_A_RESULT = {
    "diverged": "training diverged. An accuracy is that of the last finite weights, and counts in the mean",
    "collapsed": "robust accuracy on held-out images collapsed during training (catastrophic overfitting)",
}


class Doubt(NamedTuple):
    text: str
    #: The runs and methods that it is about.
    places: list[str]


def doubts_about(runs: Sequence[StoredRun], tables: Sequence[Table]) -> list[list[Doubt]]:
    """The gravest first. Those that differ only in their numbers come in one list."""
    found = [each for run in runs for each in _of_its_state(run)]
    found += [each for run in runs if run.status == FINISHED for each in _of_its_results(run, len(runs) == 1)]
    found += [each for table in tables for each in _of_the_pooling(table, len(tables) == 1)]
    alike: dict[str, dict[str, dict[str, None]]] = defaultdict(lambda: defaultdict(dict))
    for text, place in found:
        alike[re.sub(r"\d+", "", text)][text.rstrip(".")][place] = None
    return [[Doubt(text, [*filter(None, places)]) for text, places in each.items()] for each in alike.values()]


def _of_its_state(run: StoredRun) -> Iterator[tuple[str, str]]:
    if run.status == UNREADABLE:
        yield f"a run is unreadable, and counts in no mean: {run.fault}", f"run {run.name}"
    if run.status == UNFINISHED:
        earlier = f". The one that it replaces is in {PREVIOUS}" * (run.path / PREVIOUS / SUMMARY).exists()
        yield (
            f"a run is unfinished, and counts in no mean. If it stopped, resume=true goes on{earlier}",
            f"run {run.name}",
        )


def _of_its_results(run: StoredRun, is_alone: bool) -> Iterator[tuple[str, str]]:
    def place(method: str | None = None) -> str:
        return " in ".join(filter(None, (method, None if is_alone else f"run {run.name}")))

    for sample in run.samples:
        yield from ((text, place(sample.stem)) for key, text in _OF_A_RESULT.items() if sample.results.get(key))
    if run.config.get("scale") == "smoke":
        yield "scale=smoke only shows that a command runs. Its numbers say nothing about the methods", place()
    is_attacked = any("robust_accuracy" in sample.results for sample in run.samples)
    if is_attacked and (run.config.get("eval") or {}).get("name", "PGD") == "PGD":
        yield "robust accuracy is under PGD alone, which flatters a model. experiment=evaluate attacks harder", place()
    yield from ((text, place(method)) for method, text in run.notes)
    if seeds := max((len(sample.seeds) for sample in run.samples), default=1) - 1:
        yield f"one value is stored for {seeds + 1} seeds, their median or a fit, and not each seed's own", place()


def _of_the_pooling(table: Table, is_alone: bool) -> Iterator[tuple[str, str]]:
    everywhere = "" if is_alone else table.experiment
    if FINGERPRINT in table.varying:
        yield f"runs with the same settings read different images, so {FINGERPRINT} keeps them apart", everywhere
    for row in table.rows:
        for repeat, used in row.repeats:
            if any(repeat.results.get(metric) != used.results.get(metric) for metric in table.leading):
                place = f"{row.method} in run {repeat.run.name}, after run {used.run.name}"
                yield "the same settings and seed ran twice, with different results. Only the first counts", place
        versions = {str(sample.run.commands[-1].get("versions")) for sample in row.samples if sample.run.commands}
        if len(versions) > 1:
            yield "seeds that ran under different versions are pooled", f"{row.method} {table.where(row)}".strip()
    is_trained = any("epochs" in run.config or "seeds" in run.config for run in table.runs)
    if is_trained and any(row.seeds == 1 for row in table.rows):
        yield "a result of one seed does not show how much another training would differ. seeds=3 would", everywhere
