"""The two scalar games of the EGDA paper, with every method at its best step sizes."""

from typing import Any

import numpy as np

from ...reporting.figures import Curves, Panel
from ...reporting.results import Results
from ...runtime.building import build
from ...runtime.methods import Method, chosen_methods
from ...runtime.run import Run
from ...schemas.games import SmoothToys
from ...training.tracing import Trace
from .search import best, in_one_batch, traced

_DISTANCE = "squared distance to the saddle"


def run(run: Run) -> Results:
    settings = SmoothToys.of(run.config)
    problem, methods = build(settings.problem), chosen_methods(settings)
    steps = np.geomspace(settings.grid.low, settings.grid.high, settings.grid.size).tolist()
    grids = [method.candidates({"lr": steps, "dual_lr": steps}) for method in methods]
    for candidates in grids:  # A wrong setting is refused before any method has run.
        problem.start(candidates[0].pair, offers={"constants": problem.constants})
    favoured = [method for method in methods if method.name == settings.same_step_as and method.lacks("lr")]
    run.will_write(figures=["convergence", "trajectories", *(["same_step"] if favoured else [])])
    run.estimate.expect(sum(1 + (1 if in_one_batch(settings, each) else len(each)) for each in grids))
    game = f"{problem.name} from {tuple(settings.problem.start)}"
    figure = Curves(f"{game}, each method at its best step sizes", _panels("iterations", "calls", "gradient"))
    paths = Curves(f"{problem.name}: the first 150 iterates", {})
    results = {}
    for candidates in grids:
        method = best(run, settings, problem, candidates)
        found, arrived = traced(run, problem, method, settings.iterations, settings.target, gradient=True)
        found.log(run, method.name)
        results[method.name] = _row(found, arrived) | method.step_sizes() | {"diverged": found.diverged}
        _plot(figure, method.name, found)
        paths.panels[method.name] = Panel("x", "y", method.name, path=True)
        if found.rows:
            paths.add(method.name, method.name, found.points("x", "y")[:151])
    run.figure("convergence", figure)
    run.figure("trajectories", paths)
    for leader in favoured:
        step = best(run, settings, problem, [_at(leader, each) for each in steps]).spec["lr"]
        title = f"{game}, all with the step {step:.3g} that suits {leader.name} best"
        figure = Curves(title, _panels("iterations", "calls"))
        for method in methods:
            found, arrived = traced(run, problem, _at(method, step), settings.iterations, settings.target, False)
            results[method.name] |= {f"same_step_{key}": value for key, value in _row(found, arrived).items()}
            results[method.name]["same_step_lr"] = _at(method, step).spec.get("lr")
            _plot(figure, method.name, found)
        run.figure("same_step", figure)
    return results


def _at(method: Method, step: float) -> Method:
    """With that step size for each player that has none of its own."""
    return method.candidates({"lr": [step], "dual_lr": [step]})[0]


def _panels(*keys: str) -> dict[str, Panel]:
    labels = {"iterations": ("iterations", _DISTANCE), "calls": ("closure calls", _DISTANCE)}
    labels["gradient"] = "closure calls", "squared gradient norm"
    return {key: Panel(*labels[key], xscale="log", yscale="log") for key in keys}


def _plot(figure: Curves, name: str, found: Trace) -> None:
    axes = {"iterations": ("iteration", "distance"), "calls": ("calls", "distance"), "gradient": ("calls", "gradient")}
    for key in figure.panels:
        figure.add(key, name, found.points(*axes[key]))
    if found.diverged:
        figure.notes[name] = "diverged"


def _row(found: Trace, arrived: bool) -> dict[str, Any]:
    return {
        "iterations": found.last("iteration") if arrived else None,
        "grad_evals": found.last("calls") if arrived else None,
        "squared_distance": found.last("distance"),
    }
