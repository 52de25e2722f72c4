"""Differences between methods that ran on the same seeds."""

import itertools
import json
import math
import statistics
from collections.abc import Mapping, Sequence
from typing import Any

from scipy.stats import t as student

from ..runtime.run import Run
from .results import Results, format_table, json_safe

#: The files that :func:`compare` writes.
COMPARISONS = "seeds.json", "comparison.txt"
#: Each method's results, one row for each seed.
Seeds = Mapping[str, Sequence[Mapping[str, Any]]]


def paired_difference(first: Sequence[float], second: Sequence[float]) -> tuple[float, float]:
    """The mean of ``first − second``, and half the width of its 95% interval by Student's t."""
    differences = [a - b for a, b in zip(first, second, strict=True)]
    if not all(map(math.isfinite, differences)):
        return math.nan, math.nan
    if (count := len(differences)) == 1:
        return differences[0], math.inf
    error = statistics.stdev(differences) / math.sqrt(count)
    return statistics.fmean(differences), float(student.ppf(0.975, count - 1)) * error


def compare(run: Run, seeds: Seeds, metrics: Sequence[str]) -> None:
    """Store every seed's results, and report each metric's means and the difference of each pair of methods."""
    run.write("seeds.json", json.dumps({"seeds": list(run.seeds()), "results": json_safe(seeds)}, indent=2))
    table: Results = {metric: {} for metric in metrics}
    for metric, column in table.items():
        values = {name: [math.nan if row["diverged"] else row[metric] for row in rows] for name, rows in seeds.items()}
        column |= {name: sum(each) / len(each) for name, each in values.items()}
        for earlier, later in itertools.combinations(values, 2):
            mean, reach = paired_difference(values[later], values[earlier])
            column[f"{later} - {earlier}"] = f"{mean:+.3g} +/- {reach:.2g}"
    text = f"Means over {len(run.seeds())} seed(s), and paired differences with 95% intervals\n{format_table(table)}\n"
    run.write("comparison.txt", text)
    run.say(f"\n{text}")
