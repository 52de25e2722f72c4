"""Differences between a table's rows, paired by seed and by image."""

import itertools
from collections import defaultdict
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import torch

import torch_minimax as tm
from torch_minimax.errors import UnsupportedError

from ...runtime.names import method_and_kept
from ..comparison import mean_and_reach
from .metrics import Estimate
from .runs import Sample
from .settings import as_text
from .table import Row, Table, is_number


class Difference(NamedTuple):
    """In the table's main metric: ``first`` minus ``second``, on the seeds that both have."""

    first: str
    second: str
    #: What the two have in common.
    where: str
    seeds: int
    over_seeds: Estimate | None
    over_images: Estimate | None


def differences(table: Table) -> list[Difference]:
    """Between rows that differ in one respect: the method, the kept weights, or one setting.

    Settings are compared only on the same images under the same threat, and each value with the first.
    """
    found, load = [], cache(_evaluation)
    for first, second, key in _pairs(table) if table.leading else ():
        theirs = {sample.seeds: sample for sample in second.samples}
        samples = [(sample, theirs[sample.seeds]) for sample in first.samples if sample.seeds in theirs]
        over_images = _over_images([[load(_verdicts_of(each)) for each in pair] for pair in samples])
        over_seeds = _over_seeds(samples, table.leading[0])
        if key is None and (over_seeds or over_images):
            names, where = [first.method, second.method], table.where(first)
        elif key is not None and over_images:
            names = [f"{key}={as_text(key, row.settings[key])}" for row in (first, second)]
            where = ", ".join(filter(None, (first.method, table.where(first, without=key))))
        else:
            continue
        found.append(Difference(names[0], names[1], where, len(samples), over_seeds, over_images))
    return found


def _pairs(table: Table) -> Iterator[tuple[Row, Row, str | None]]:
    """With the setting in which they differ, if they do."""
    for _, alike in itertools.groupby(table.rows, table.values):
        for earlier, later in itertools.combinations(alike, 2):
            (one, kept), (other, its_kept) = method_and_kept(earlier.method), method_and_kept(later.method)
            if kept == its_kept:
                yield earlier, later, None
            elif one == other:
                yield later, earlier, None
    for key in table.shown:
        series = defaultdict(list)
        for row in table.rows:
            series[row.method, table.where(row, without=key)].append(row)
        yield from ((row, rows[0], key) for rows in series.values() for row in rows[1:])


def _over_seeds(samples: list[tuple[Sample, Sample]], metric: str) -> Estimate | None:
    values: list[Any] = [[each.results.get(metric) for each in pair] for pair in samples]
    if len(values) < 2 or not all(is_number(value) for pair in values for value in pair):
        return None
    mean, reach = mean_and_reach([first - second for first, second in values])
    return Estimate(mean, mean - reach, mean + reach, "seeds")


def _over_images(pairs: list[list[Any]]) -> Estimate | None:
    """For one seed it is :func:`torch_minimax.compare`'s. For several, each image has its mean difference."""
    if not pairs or any(each is None for pair in pairs for each in pair):
        return None
    try:
        compared = [tm.compare(*pair) for pair in pairs]
    except (ValueError, UnsupportedError):  # Their images or threats differ, or a model is random.
        return None
    if len(pairs) == 1:
        return Estimate(compared[0].difference, *compared[0].interval, "images")
    each_image = torch.stack([first.robust.double() - second.robust.double() for first, second in pairs]).mean(dim=0)
    mean, reach = mean_and_reach(each_image.tolist())
    return Estimate(mean, mean - reach, mean + reach, "images")


def _verdicts_of(sample: Sample) -> Path:
    return sample.run.path / f"evaluation_{sample.stem}.pt"


def _evaluation(path: Path) -> tm.Evaluation | None:
    """None for an experiment or a release that stores no verdicts, and for a damaged file."""
    try:
        return tm.Evaluation.load(path)
    except (OSError, ValueError, TypeError):
        return None
