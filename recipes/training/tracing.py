"""Running a pair in a bare loop, for games so small that Lightning's overhead would swamp them."""

import math
import time
from collections.abc import Callable, Collection, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch

import torch_minimax as tm

from ..reporting.time_estimate import TimeEstimate
from ..runtime.run import Run


@dataclass
class Trace:
    """Measurements along a run. Each row also has ``iteration`` and ``calls``."""

    rows: list[dict[str, float]] = field(default_factory=list)
    diverged: bool = False

    def points(self, x: str, y: str) -> list[tuple[float, float]]:
        return [(row[x], row[y]) for row in self.rows]

    def last(self, key: str) -> float:
        """Infinite if the run diverged, which sorts it last and is written as null."""
        return math.inf if self.diverged else self.rows[-1][key]

    def log(self, run: Run, name: str) -> None:
        for row in self.rows:
            run.log(name, int(row["iteration"]), {key: value for key, value in row.items() if key != "iteration"})


def trace(
    game: tm.Pair,
    next_closure: Callable[[], Any],
    measure: Callable[[], dict[str, float]],
    iterations: int,
    at: Collection[int] | None = None,
    stop: Callable[[dict[str, float]], bool] | None = None,
    pace: TimeEstimate | None = None,
) -> Trace:
    """Step ``game``, measuring at the iterations ``at`` (all by default), on its average if it keeps one."""
    return trace_together(game, next_closure, lambda: [measure()], 1, iterations, at, stop, pace)[0]


def trace_together(
    game: tm.Pair,
    next_closure: Callable[[], Any],
    measure: Callable[[], Sequence[dict[str, float]]],
    copies: int,
    iterations: int,
    at: Collection[int] | None = None,
    stop: Callable[[dict[str, float]], bool] | None = None,
    pace: TimeEstimate | None = None,
) -> list[Trace]:
    """The same for a pair that plays several ``copies`` of a game, each with its own row of measurements."""
    traces, estimate = [Trace() for _ in range(copies)], pace or TimeEstimate(lambda message: None)
    estimate.begin(iterations, may_stop=stop is not None)
    for iteration in range(iterations + 1):
        try:
            if iteration:
                began = time.perf_counter()
                game.step(next_closure())
                estimate.stepped(time.perf_counter() - began)
            if at is not None and iteration not in at:
                continue
            with game.averaged() if game.primal.average else nullcontext(), torch.no_grad():
                rows = [{"iteration": iteration, "calls": game.grad_evals, **row} for row in measure()]
        except tm.NonFiniteError:
            rows = [{"iteration": math.nan}] * copies
        for found, row in zip(traces, rows, strict=True):
            found.diverged |= not all(abs(value) < 1e30 for value in row.values())
            found.rows += [] if found.diverged else [row]
        if all(found.diverged or (stop and stop(found.rows[-1])) for found in traces):
            break
    return traces


def checkpoints(iterations: int, number: int, log: bool = False) -> set[int]:
    """About ``number`` iterations from the first to the last, evenly spread or in the logarithm."""
    spread = np.geomspace(1, iterations, number) if log else np.linspace(0, iterations, number + 1)
    return {0, *spread.round().astype(int).tolist()}
