"""Differences between methods that ran on the same seeds."""

from __future__ import annotations

import itertools
import json
import math
import statistics
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from scipy.special import stdtrit

from .results import Results, format_table, json_safe, over_seeds

if TYPE_CHECKING:
    from ..runtime.run import Run

#: The files that :func:`compare` writes.
COMPARISONS = SEEDS, _TEXT = "seeds.json", "comparison.txt"
#: Each method's results, one row for each seed.
Seeds = Mapping[str, Sequence[Mapping[str, Any]]]


def mean_and_reach(values: Sequence[float]) -> tuple[float, float]:
    """Their mean, and half the width of its 95% interval by Student's t."""
    if not all(map(math.isfinite, values)):
        return math.nan, math.nan
    if (count := len(values)) == 1:
        return values[0], math.inf
    mean = values[0] + statistics.fmean(each - values[0] for each in values)  # Equal values then give just that one.
    error = math.sqrt(math.fsum((each - mean) ** 2 for each in values) / (count - 1) / count)
    return mean, float(stdtrit(count - 1, 0.975)) * error


def paired_difference(first: Sequence[float], second: Sequence[float]) -> tuple[float, float]:
    """The mean of ``first − second``, and half the width of its 95% interval."""
    return mean_and_reach([a - b for a, b in zip(first, second, strict=True)])


def will_pool(run: Run, seeds: Sequence[int]) -> None:
    """Say, before any training, that :func:`pooled` will be called."""
    run.will_write(*COMPARISONS if seeds[1:] else ())


def pooled(run: Run, rows: Seeds, metrics: Sequence[str], seeds: Sequence[int]) -> Results:
    """The summary of ``rows``. Several seeds are also compared, as is one that a resumed run has left of several."""
    if seeds[1:] or SEEDS in run.store.files():
        compare(run, rows, metrics, seeds)
    return {name: over_seeds([*map(dict, each)]) for name, each in rows.items()}


def compare(run: Run, seeds: Seeds, metrics: Sequence[str], numbers: Sequence[int] | None = None) -> None:
    """Store every seed's results, and report each metric's means and the difference of each pair of methods.

    ``numbers`` are the seeds, if they are not the run's own.
    """
    numbers = list(numbers or run.seeds())
    run.write(SEEDS, json.dumps({"seeds": numbers, "results": json_safe(seeds)}, indent=2))
    table: Results = {metric: {} for metric in metrics}
    for metric, column in table.items():
        values = {name: [_value(row, metric) for row in rows] for name, rows in seeds.items()}
        column |= {name: sum(each) / len(each) for name, each in values.items()}
        for earlier, later in itertools.combinations(values, 2):
            mean, reach = paired_difference(values[later], values[earlier])
            column[f"{later} - {earlier}"] = f"{mean:+.3g} +/- {reach:.2g}"
    text = f"Means over {len(numbers)} seed(s), and paired differences with 95% intervals\n{format_table(table)}\n"
    run.write(_TEXT, text)
    run.say(f"\n{text}")


def _value(row: Mapping[str, Any], metric: str) -> float:
    return math.nan if row.get("diverged") else row[metric]
