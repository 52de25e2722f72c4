"""The two scalar games of the EGDA paper, with every method at its best step sizes."""

import math
from typing import Any

import numpy as np
import torch

from torch_minimax.problems import Problem

from ..reporting.figures import Curves, Panel
from ..reporting.results import Results
from ..runtime.building import build
from ..runtime.methods import Method, chosen_methods
from ..runtime.run import Run
from ..schemas.games import SmoothToys
from ..training.tracing import Trace, trace


def run(run: Run) -> Results:
    settings = SmoothToys.of(run.config)
    problem, iterations = build(settings.problem), settings.iterations
    steps = np.geomspace(settings.grid.low, settings.grid.high, settings.grid.size).tolist()
    distance = "squared distance to the saddle"
    figure = Curves(
        f"{problem.name} from {tuple(settings.problem.start)}, each method at its best step sizes",
        {
            "iterations": Panel("iterations", distance, xscale="log", yscale="log"),
            "calls": Panel("closure calls", distance, xscale="log", yscale="log"),
            "gradient": Panel("closure calls", "squared gradient norm", xscale="log", yscale="log"),
        },
    )
    paths = Curves(f"{problem.name}: the first 150 iterates", {})
    results = {}
    grids = [method.candidates({"lr": steps, "dual_lr": steps}) for method in chosen_methods(settings)]
    for candidates in grids:  # A wrong setting is refused before any method has run.
        problem.start(candidates[0].pair, offers={"constants": problem.constants})
    run.will_write(figures=["convergence", "trajectories"])
    run.estimate.expect(sum(len(candidates) + 1 for candidates in grids))
    for candidates in grids:
        method = min(candidates, key=_Scorer(run, problem, iterations, settings.target))
        found = _trace(run, problem, method, iterations, settings.target, gradient=True)
        found.log(run, method.name)
        reached = found.last("distance") <= settings.target
        results[method.name] = {
            "iterations": found.last("iteration") if reached else None,
            "grad_evals": found.last("calls") if reached else None,
            "squared_distance": found.last("distance"),
            **method.step_sizes(),
            "diverged": found.diverged,
        }
        figure.add("iterations", method.name, found.points("iteration", "distance"))
        figure.add("calls", method.name, found.points("calls", "distance"))
        figure.add("gradient", method.name, found.points("calls", "gradient"))
        if found.diverged:
            figure.notes[method.name] = "diverged"
        paths.panels[method.name] = Panel("x", "y", method.name, path=True)
        if found.rows:
            paths.add(method.name, method.name, found.points("x", "y")[:151])
    run.figure("convergence", figure)
    run.figure("trajectories", paths)
    return results


class _Scorer:
    """Fewest iterations to the target, then the smallest distance. No run need outlast the best so far."""

    def __init__(self, run: Run, problem: Problem, iterations: int, target: float) -> None:
        self.run, self.problem, self.iterations, self.target = run, problem, iterations, target

    def __call__(self, method: Method) -> tuple[float, float]:
        found = _trace(self.run, self.problem, method, self.iterations, self.target, gradient=False)
        if found.last("distance") > self.target:
            return math.inf, found.last("distance")
        self.iterations = int(found.last("iteration"))
        return self.iterations, found.last("distance")


def _trace(run: Run, problem: Problem, method: Method, iterations: int, target: float, gradient: bool) -> Trace:
    game, closure, x, y = problem.start(method.pair, offers={"constants": problem.constants})

    def measure() -> dict[str, Any]:
        row = {"distance": problem.distance(x, y) ** 2, "x": x.item(), "y": y.item()}
        if gradient:
            with torch.enable_grad():
                row["gradient"] = sum(grad.item() ** 2 for grad in torch.autograd.grad(closure(), [x, y]))
        return row

    return trace(
        game, lambda: closure, measure, iterations, stop=lambda row: row["distance"] <= target, pace=run.estimate
    )
