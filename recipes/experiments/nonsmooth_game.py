"""Coin betting against GDA at six step sizes, from two starts."""

import math
from typing import Any

from torch_minimax.problems import Problem, nonsmooth_game

from ..reporting.figures import Curves, Panel
from ..reporting.results import Results
from ..runtime.methods import Method, chosen_methods
from ..runtime.run import Run
from ..schemas.games import NonsmoothGame
from ..training.tracing import Trace, checkpoints, trace


def run(run: Run) -> Results:
    settings = NonsmoothGame.of(run.config)
    results: Results = {}
    scale = settings.grad_bound * math.sqrt(settings.iterations)
    label = "distance of the average to the saddle"
    panels = {
        str(start): Panel("closure calls", label, f"start ({start}, {start})", "log", "log")
        for start in settings.starts
    }
    figure = Curves("Nonsmooth game; GDA steps by c / (G √T)", panels)
    plan = [(each, list(settings.step_constants) if each.lacks("lr") else [None]) for each in chosen_methods(settings)]
    for method, constants in plan:  # A wrong setting is refused before any method has run.
        _start(settings, method.with_settings(lr=1.0) if any(constants) else method, settings.starts[0])
    run.will_write(figures=["convergence"])
    run.estimate.expect(len(settings.starts) * sum(len(constants) for _, constants in plan))
    for method, constants in plan:
        row = results[method.name] = {"diverged": False}
        for start in settings.starts:
            traces = {
                c: _trace(run, settings, method.with_settings(lr=c / scale) if c else method, start) for c in constants
            }
            best = min(constants, key=lambda c: traces[c].last("distance"))
            row[f"distance_from_{start}"] = traces[best].last("distance")
            row["diverged"] |= traces[best].diverged
            if best is not None:
                row[f"best_c_from_{start}"] = best
            for c, found in traces.items():
                name = method.name if c is None else f"{method.name} [c = {c:g}]"
                found.log(run, f"{name}/start_{start}")
                figure.add(str(start), name, found.points("calls", "distance"))
                if found.diverged:
                    figure.notes[name] = "diverged"
        row["distance"] = max(row[f"distance_from_{start}"] for start in settings.starts)
    run.figure("convergence", figure)
    return results


def _start(settings: NonsmoothGame, method: Method, start: float) -> tuple[Problem, Any]:
    problem = nonsmooth_game((start, start), settings.rho)
    return problem, problem.start(method.pair, offers={"grad_bound": settings.grad_bound}, average="uniform")


def _trace(run: Run, settings: NonsmoothGame, method: Method, start: float) -> Trace:
    problem, (game, closure, x, y) = _start(settings, method, start)
    at = checkpoints(settings.iterations, 150, log=True)
    return trace(
        game, lambda: closure, lambda: {"distance": problem.distance(x, y)}, settings.iterations, at, pace=run.estimate
    )
