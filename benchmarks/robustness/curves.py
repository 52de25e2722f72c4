"""Robust accuracy against training time, for every method on each data set.

All methods share the preset: its network, optimizer, schedule and sampler. Each point is a finished run.
"""

from argparse import Namespace
from collections.abc import Sequence

import numpy as np

from ..common.timing import print_table
from . import headline
from .headline import OURS, Point
from .trained import SAMPLE, SHIPPED, Trained, trained

#: The passes for each image of a curve's points. Settings are chosen at the first, and the second is the preset's.
BUDGETS = {SHIPPED: (12, 24, 48), "mnist": (8, 20, 40), "fashion_mnist": (4, 12, 24), "cifar10": (8, 24, 48)}
_RADII, _PGD = ["", "train_radius=1.0"], "pgd.steps=3 pgd.step=0.6"
#: A method's passes in an epoch, and the settings that it may choose from, beside those of the preset.
METHODS = {
    OURS: (2, [""]),
    "fgsm": (2, _RADII),
    "n_fgsm": (2, [*_RADII, "train_radius=0.7"]),
    "free": (4, [*_RADII, "lr=0.004 muon_lr=0.03"]),
    "pgd": (4, [f"{_PGD} {radius}" for radius in _RADII]),
}
#: A larger radius buys about so many robust points for one clean point, so a choice is judged at equal clean accuracy.
EXCHANGE = 0.4


def _at(arguments: Namespace, data: str, method: str, passes: int, choice: str) -> Trained:
    if method == OURS and passes == BUDGETS[data][1]:
        return trained(arguments, data)
    held_out = [f"held_out={SAMPLE}"] * (passes == BUDGETS[data][0])
    settings = f"method={method}", f"epochs={passes // METHODS[method][0]}", *choice.split(), *held_out
    return trained(arguments, data, *settings, "watch_steps=1")


def _chosen(arguments: Namespace, data: str, method: str) -> str:
    def merit(choice: str) -> float:
        found = _at(arguments, data, method, BUDGETS[data][0], choice).judged("held_out")
        return found.robust_accuracy + EXCHANGE * found.clean_accuracy

    return max(METHODS[method][1], key=merit).strip()


def _point(run: Trained) -> Point:
    found = run.judged()
    return Point(round(run.passes), run.seconds, 100 * found.clean_accuracy, 100 * found.robust_accuracy)


def time_over_ours(curve: Sequence[Point], ours: Point) -> str:
    """To reach our robust accuracy at our clean one, by straight lines in the logarithm of time."""
    best = np.maximum.accumulate([point.robust + EXCHANGE * (point.clean - ours.clean) for point in curve])
    levels, first = np.unique(best, return_index=True)  # A longer run that is no better does not count.
    ratio = np.exp(np.interp(ours.robust, levels, np.log([point.seconds / ours.seconds for point in curve])[first]))
    if ours.robust > levels[-1]:
        return f"over {curve[-1].seconds / ours.seconds:.1f}"
    return f"{'under ' * bool(ours.robust < levels[0])}{ratio:.1f}"


def run(arguments: Namespace) -> None:
    curves: dict[str, dict[str, list[Point]]] = {}
    for data in (data for data in BUDGETS if data == SHIPPED or getattr(arguments, data)):
        choices = {method: _chosen(arguments, data, method) for method in METHODS}
        curves[data] = {
            method: [_point(_at(arguments, data, method, passes, choice)) for passes in BUDGETS[data]]
            for method, choice in choices.items()
        }
        ours = curves[data][OURS][1]
        rows = [
            [method, choices[method], *map(str, curve), time_over_ours(curve, ours)]
            for method, curve in curves[data].items()
        ]
        print_table([data, "settings", *(f"{passes} passes" for passes in BUDGETS[data]), "time over ours"], rows)
    headline.draw(curves, arguments.out / "robust_against_time.png")
