"""The race beside pyautoattack's standard AutoAttack, on the same images."""

import statistics
import time
import warnings
from argparse import Namespace
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from pyautoattack import AutoAttack
from torch import Tensor, nn

import torch_minimax as tm

from ..common.timing import print_table
from .judged_models import CASES, Case, loaded

_SEEDS = range(3)


class Counted(nn.Module):
    """Counts half a pass for each example that goes forward, and half for each that goes back."""

    def __init__(self, model: nn.Module) -> None:
        super().__init__()
        self.model, self.passes = model, 0.0

    def forward(self, inputs: Tensor) -> Tensor:
        self._count(logits := self.model(inputs))
        if logits.requires_grad:
            logits.register_hook(self._count)
        return logits

    def _count(self, rows: Tensor) -> None:
        self.passes += len(rows) / 2


def _measured(model: nn.Module, labels: Tensor, attack: Callable[[nn.Module], Tensor]) -> dict[str, Any]:
    """Either judge is scored by the points that it returns."""
    counted, began = Counted(model).eval(), time.perf_counter()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        points = attack(counted)
    seconds = time.perf_counter() - began
    return {"robust": model(points).argmax(dim=1) == labels, "passes": counted.passes, "seconds": seconds}


def by_autoattack(case: Case, arguments: Namespace) -> dict[str, Any]:
    """It takes minutes, so its result is kept under ``--out``."""
    if not (path := arguments.out / f"autoattack_{case.name}.pt").exists():
        model, inputs, labels = loaded(case, arguments)
        norm = {"linf": "Linf", "l2": "L2"}[case.norm]

        def attack(counted: nn.Module) -> Tensor:
            suite = AutoAttack(counted, norm=norm, eps=case.epsilon, seed=0, version="standard", device="cpu")
            return suite.run_standard_evaluation(inputs, labels, batch_size=250)[0]

        path.parent.mkdir(parents=True, exist_ok=True)
        torch.save(_measured(model, labels, attack), path)
    return torch.load(path)


def by_race(case: Case, model: nn.Module, inputs: Tensor, labels: Tensor, seed: int) -> dict[str, Any]:
    def attack(counted: nn.Module) -> Any:
        options: dict[str, Any] = {"norm": case.norm, "seed": seed, "keep_inputs": True, "progress": False}
        return tm.evaluate(counted, (inputs, labels), case.epsilon, attacks="race", **options).inputs

    return _measured(model, labels, attack)


def _row(case: Case, arguments: Namespace, theirs: dict[str, Any], seeds: range) -> list[Any]:
    model, inputs, labels = loaded(case, arguments, len(theirs["robust"]))
    ours = [by_race(case, model, inputs, labels, seed) for seed in seeds]
    reference = 100 * theirs["robust"].double().mean().item()
    above = statistics.fmean(100 * each["robust"].double().mean().item() for each in ours) - reference
    gains = [theirs[key] / statistics.fmean(each[key] for each in ours) for key in ("passes", "seconds")]
    return [case.name + " (tuning)" * case.tuning, f"{case.epsilon:.3g}", len(labels), reference, above, *gains]


def run(arguments: Namespace) -> None:
    header = ["model", "ε", "images", "AutoAttack", "the race is above by", "times fewer passes", "times less time"]
    for hiding in (False, True):
        seeds = _SEEDS[:1] if hiding else _SEEDS
        cases = [case for case in CASES if bool(case.hiding) == hiding and getattr(arguments, case.data)]
        rows = [_row(case, arguments, by_autoattack(case, arguments), seeds) for case in cases]
        above, *gains = ([row[column] for row in rows] for column in (4, 5, 6))
        means = ["mean (geometric, for costs)", "", "", "", statistics.fmean(above)]
        print_table(header, [*rows, [*means, *map(statistics.geometric_mean, gains)]])
    rows = []
    for case in (case for case in CASES if not case.hiding and case.norm == "linf" and getattr(arguments, case.data)):
        if (path := arguments.outside_models / f"{case.model}.npz").exists():  # These come with a verdict of their own.
            stored = np.load(path)
            theirs = {"robust": torch.tensor(stored["robust"]), "passes": stored["passes"] / 2, "seconds": np.nan}
            rows.append(_row(case, arguments, theirs, _SEEDS)[:-1])
    print_table(header[:-1], rows)
