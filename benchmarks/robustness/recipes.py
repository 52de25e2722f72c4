"""The default recipes, judged by the race on the whole test sets."""

import statistics
from argparse import Namespace
from collections.abc import Sequence

import torch_minimax as tm

from ..common.timing import print_table
from .trained import Trained, over_seeds

RECIPES = [("mnist",), ("fashion_mnist",), ("fashion_mnist", "worst_class=true"), ("cifar10",)]
COLUMNS = ["seeds", "passes", "seconds", "clean", "robust", "worst class"]


def cells(runs: Sequence[Trained], part: str) -> list[object]:
    found = [run.judged(part) for run in runs]
    costs = (round(statistics.fmean(each)) for each in zip(*((run.passes, run.seconds) for run in runs)))
    return [len(runs), *costs, *map(_with_each_seed, zip(*map(_percents, found)))]


def _percents(found: tm.Evaluation) -> list[float]:
    worst = found.by_class[found.worst_class]
    return [100 * each for each in (found.clean_accuracy, found.robust_accuracy, worst.robust_accuracy)]


def _with_each_seed(values: Sequence[float]) -> str:
    return f"{statistics.fmean(values):.1f}" + f" ({', '.join(f'{each:.1f}' for each in values)})" * (len(values) > 1)


def run(arguments: Namespace) -> None:
    given = [recipe for recipe in RECIPES if getattr(arguments, recipe[0])]
    rows = ([" ".join(recipe), *cells(over_seeds(arguments, *recipe), "all")] for recipe in given)
    print_table(["recipe", *COLUMNS], rows)
