"""One experiment's runs as a table: a row for each method and combination of settings, with the seeds pooled."""

import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from scipy.stats import binomtest

from ...runtime.methods import method_names
from ...runtime.names import method_and_kept
from ..comparison import mean_and_reach
from .metrics import Estimate, leading
from .runs import FINISHED, Sample, StoredRun
from .settings import Values, as_text, in_order, telling_keys, varying_keys, with_fingerprints

#: Accuracies for which a run stores no interval, and the result that counts their images.
_IMAGES = {"clean_accuracy": "test_images", "pgd_accuracy": "attacked_images"}


@dataclass(eq=False)
class Row:
    method: str
    #: Its value of each setting that varies.
    settings: Values
    #: Of finished runs. No seed is in two of them.
    samples: list[Sample] = field(default_factory=list)
    #: For the seeds that have no result.
    missing: list[Sample] = field(default_factory=list)
    #: Each sample whose seed another had already, with that one. A baseline recurs in every job of a sweep.
    repeats: list[tuple[Sample, Sample]] = field(default_factory=list)

    def add(self, sample: Sample) -> None:
        """Finished samples must come first."""
        earlier = next((each for each in (*self.samples, *self.missing) if {*each.seeds} & {*sample.seeds}), None)
        if earlier is None:
            (self.samples if sample.run.status == FINISHED else self.missing).append(sample)
        elif sample.run.status == FINISHED:
            self.repeats.append((sample, earlier))

    @property
    def seeds(self) -> int:
        return sum(len(sample.seeds) for sample in self.samples)

    @property
    def faults(self) -> list[str]:
        """Such as "diverged", with how many of the seeds if it is not all."""
        counts = Counter(sample.run.status for sample in self.missing)
        counts.update(key for sample in self.samples for key in ("diverged", "collapsed") if sample.results.get(key))
        total = len(self.samples) + len(self.missing)
        return [fault if count == total else f"{count} of {total} {fault}" for fault, count in counts.items()]

    def estimate(self, metric: str) -> Estimate | None:
        """None if any seed has no finite value, since the mean of the others would flatter the method."""
        values: list[Any] = [sample.results.get(metric) for sample in self.samples]
        if not values or not all(map(is_number, values)):
            return None
        if len(values) > 1:
            mean, reach = mean_and_reach(values)
            return Estimate(mean, mean - reach, mean + reach, "seeds")
        results = self.samples[0].results
        low, high, images = (results.get(key) for key in (f"{metric}_low", f"{metric}_high", _IMAGES.get(metric, "")))
        if isinstance(images, int) and 0 <= values[0] <= 1 <= images:
            low, high = map(float, binomtest(round(values[0] * images), images).proportion_ci(method="wilson"))
        has_interval = is_number(low) and is_number(high)
        return Estimate(values[0], low, high, "images") if has_interval else Estimate(values[0])


class Table:
    def __init__(self, experiment: str, runs: Sequence[StoredRun]) -> None:
        self.experiment, self.runs = experiment, runs
        self.settings = settings = with_fingerprints(runs)
        #: The settings that vary: first those in :attr:`shown`, which alone tell the rows apart.
        self.shown = telling_keys(settings)
        self.varying = list(dict.fromkeys([*self.shown, *varying_keys([*settings.values()])]))
        self.shared = {key: value for key, value in settings[runs[0]].items() if key not in self.varying}
        rows: dict[tuple[Any, ...], Row] = {}
        for run in sorted(runs, key=lambda run: run.status != FINISHED):
            values = {key: settings[run].get(key) for key in self.varying}
            for sample in run.samples:
                rows.setdefault((sample.method, *values.values()), Row(sample.method, values)).add(sample)
        asked = {name for run in runs for name in method_names(run.config.get("method"))}
        baselines = {name for run in runs for name in method_names(run.config.get("baselines"))} - asked
        methods = dict.fromkeys(sample.method for run in runs for sample in run.samples)
        self.methods = sorted(methods, key=lambda name: method_and_kept(name)[0] in baselines)
        self.rows = sorted(
            rows.values(), key=lambda row: (*map(in_order, self.values(row)), self.methods.index(row.method))
        )

    def values(self, row: Row) -> tuple[Any, ...]:
        """Of the settings that are shown."""
        return tuple(row.settings[key] for key in self.shown)

    def cells(self, row: Row) -> list[str]:
        """The same as text."""
        return [as_text(key, row.settings[key]) for key in self.shown]

    def where(self, row: Row, without: str | None = None) -> str:
        return ", ".join(f"{key}={text}" for key, text in zip(self.shown, self.cells(row)) if key != without)

    @cached_property
    def metrics(self) -> list[str]:
        """Every result that is a number, but for the ends of intervals."""
        results = [each for row in self.rows for sample in row.samples for each in sample.results.items()]
        names = dict.fromkeys(name for name, value in results if value is None or is_number(value))
        return [name for name in names if name not in {f"{each}_{end}" for each in names for end in ("low", "high")}]

    @cached_property
    def leading(self) -> list[str]:
        """The metrics for a reader, with the main one first."""
        return leading([name for name in self.metrics if any(row.estimate(name) for row in self.rows)])

    def intervals(self, row: Row) -> str:
        """What the row's intervals are over, if it has any."""
        return next((each.over for name in self.metrics if (each := row.estimate(name)) and each.over), "")


def tables_of(runs: Sequence[StoredRun]) -> list[Table]:
    """One for each experiment. A run whose config cannot be read is in none."""
    by_experiment = defaultdict(list)
    for run in runs:
        if run.config:
            by_experiment[str(run.config["experiment"])].append(run)
    return [Table(*each) for each in by_experiment.items()]


def is_number(value: Any) -> bool:
    return isinstance(value, (int, float)) and not isinstance(value, bool) and math.isfinite(value)
