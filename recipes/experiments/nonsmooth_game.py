"""Coin betting against GDA at six step sizes, from two starts."""

import math

from torch_minimax.errors import count
from torch_minimax.problems import nonsmooth_game

from ..reporting.figures import Curves, Panel
from ..reporting.results import Results
from ..runtime.methods import Method, chosen_methods
from ..runtime.run import Run
from ..training.tracing import Trace, checkpoints, trace


def run(run: Run) -> Results:
    config = run.config
    results: Results = {}
    scale = config.grad_bound * math.sqrt(count("iterations", config.iterations))
    label = "distance of the average to the saddle"
    panels = {
        str(start): Panel("closure calls", label, f"start ({start}, {start})", "log", "log") for start in config.starts
    }
    figure = Curves("Nonsmooth game; GDA steps by c / (G √T)", panels)
    plan = [(each, list(config.step_constants) if each.lacks("lr") else [None]) for each in chosen_methods(config)]
    run.estimate.expect(len(config.starts) * sum(len(constants) for _, constants in plan))
    for method, constants in plan:
        row = results[method.name] = {"diverged": False}
        for start in config.starts:
            traces = {c: _trace(run, method.with_settings(lr=c / scale) if c else method, start) for c in constants}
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
        row["distance"] = max(row[f"distance_from_{start}"] for start in config.starts)
    run.figure("convergence", figure)
    return results


def _trace(run: Run, method: Method, start: float) -> Trace:
    config = run.config
    problem = nonsmooth_game((start, start), config.rho)
    game, closure, x, y = problem.start(method.pair, offers={"grad_bound": config.grad_bound}, average="uniform")
    at = checkpoints(config.iterations, 150, log=True)
    return trace(
        game, lambda: closure, lambda: {"distance": problem.distance(x, y)}, config.iterations, at, pace=run.estimate
    )
