"""How the closure calls of each method grow with each condition number."""

import math
from collections.abc import Callable
from dataclasses import astuple
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

import torch_minimax as tm
from torch_minimax import problems

from ..reporting.comparison import pooled, will_pool
from ..reporting.figures import Curves, Panel
from ..reporting.results import Results
from ..runtime.methods import Method, chosen_methods
from ..runtime.run import Run
from ..schemas.games import Conditioning
from ..training.tracing import Trace, trace


class Sweep(NamedTuple):
    title: str
    xlabel: str
    first: float
    decades: float
    #: From the swept value, the size and a seed.
    problem: Callable[[float, int, int], problems.Problem]


def _quadratic(mu_x: float, L_x: float, mu_y: float, L_y: float, L_xy: float, size: int, seed: int) -> problems.Problem:
    constants = tm.Constants(mu_x=mu_x, L_x=L_x, mu_y=mu_y, L_y=L_y, L_xy=L_xy)
    return problems.quadratic(constants, size, seed=seed, geometric=True)


SWEEPS = {
    "smoothness": Sweep("μ = Lxy = 1", "Lx/μx = Ly/μy", 30, 1.5, lambda k, n, s: _quadratic(1, k, 1, k, 1, n, s)),
    "coupling": Sweep("μ = 1, L = 2", "Lxy/√(μx μy)", 10, 1.5, lambda k, n, s: _quadratic(1, 2, 1, 2, k, n, s)),
    "concavity": Sweep("μx = 1, L = Lxy = 4", "1/μy", 10, 1.5, lambda k, n, s: _quadratic(1, 4, 1 / k, 4, 4, n, s)),
    "least_squares": Sweep(
        "robust least squares",
        "Lx/μx",
        10,
        2,
        lambda k, n, s: problems.robust_least_squares(2 * n, n // 2, 2.0, math.sqrt(k), seed=s),
    ),
    "policy_evaluation": Sweep(
        "policy evaluation (MSPBE)",
        "1/μx",
        10,
        2,
        lambda k, n, s: problems.policy_evaluation(2 * n, n // 2, 0.99, 1 / k, seed=s),
    ),
}


def predicted_costs(constants: tm.Constants) -> dict[str, float]:
    """The factor before log(1/ε) in each published bound, without constants or further logarithms."""
    mu_x, mu_y, L_x, L_y, coupling = astuple(constants)
    kx, ky, kxy, L = L_x / mu_x, L_y / mu_y, coupling / math.sqrt(mu_x * mu_y), max(L_x, L_y, coupling)
    coarse = L / math.sqrt(mu_x * mu_y)
    return {
        "lower bound": math.sqrt(kx + kxy**2 + ky),
        "extragradient": L / min(mu_x, mu_y),
        "mirror_prox": kx + kxy + ky,
        "catalyst": coarse,
        "foam": coarse,
        "proximal_best_response": math.sqrt(max(kx, ky)) + (kx * ky * kxy**2) ** 0.25 + kxy,
        "lifted_primal_dual": math.sqrt(kx) + kxy + math.sqrt(ky),
    }


def run(run: Run) -> Results:
    methods = chosen_methods(settings := Conditioning.of(run.config))
    sweeps = {name: SWEEPS[name] for name in settings.sweeps}
    panels = {name: Panel(s.xlabel, "closure calls", s.title, "log", "log", markers=True) for name, s in sweeps.items()}
    figure = Curves(f"Closure calls to a relative distance of {settings.tolerance:g}", panels)
    results: Results = {method.name: {"unsolved": 0, "diverged": False} for method in methods}
    for method in methods:  # A wrong setting is refused before any method has run.
        _start(settings, method, SWEEPS[settings.sweeps[0]].problem(10.0, settings.size, run.seed))
    each_seed: dict[str, list[dict[str, Any]]] = {
        name: [dict(row) for _ in run.seeds()] for name, row in results.items()
    }
    run.will_write(figures=["conditioning"])
    will_pool(run, run.seeds())
    run.estimate.expect(len(sweeps) * len(methods) * len(run.seeds()) * settings.points)
    for name, sweep in sweeps.items():
        values = sweep.first * np.logspace(0, sweep.decades * settings.reach, settings.points)
        games = {seed: [sweep.problem(float(k), settings.size, seed) for k in values] for seed in run.seeds()}
        predictions = [predicted_costs(game.constants) for game in games[run.seed] if game.constants]
        for method in methods:
            row, solved = results[method.name], []
            for own, (seed, series) in zip(each_seed[method.name], games.items()):
                traces = [_trace(run, settings, method, game) for game in series]
                calls = [
                    found.last("calls") if found.last("error") <= settings.tolerance else math.nan for found in traces
                ]
                figure.add(name, method.name, zip(values, calls), seed)
                solved += (points := [(k, n) for k, n in zip(values, calls) if n > 0])
                own[f"{name}_slope"] = _slope(points)
                for each in (row, own):
                    each["unsolved"] += sum(map(math.isnan, calls))
                    each["diverged"] |= any(found.diverged for found in traces)
            for k, n in solved:
                run.log(method.name, round(k), {f"calls/{name}": n})
            row[f"{name}_slope"] = _slope(solved)
            if method.name in predictions[0]:
                predicted = _slope([(k, cost[method.name]) for k, cost in zip(values, predictions)])
                for each in (row, *each_seed[method.name]):
                    each[f"{name}_predicted"] = predicted
            if row["diverged"] or row["unsolved"]:
                figure.notes[method.name] = "diverged" if row["diverged"] else "some over budget"
        bound = [(k, cost["lower bound"] * math.log(1 / settings.tolerance)) for k, cost in zip(values, predictions)]
        figure.add(name, "lower bound", bound, run.seed)
        figure.notes["lower bound"] = "worst case, constant 1"
        figure.panels[name].text = _slope_table(name, results, _slope(bound))
    run.figure("conditioning", figure)
    pooled(run, each_seed, [f"{name}_slope" for name in sweeps], run.seeds())
    return results


def _start(settings: Conditioning, method: Method, problem: problems.Problem) -> Any:
    assert problem.constants is not None
    lr = settings.lr_times_lipschitz / problem.constants.lipschitz
    return problem.start(method.pair, offers={"constants": problem.constants, "lr": lr})


def _trace(run: Run, settings: Conditioning, method: Method, problem: problems.Problem) -> Trace:
    game, _, x, y = _start(settings, method, problem)
    closure = _gradient_setter(problem, x, y)
    first, tolerance, budget = problem.distance(problem.x0, problem.y0), settings.tolerance, settings.max_evals
    return trace(
        game,
        lambda: closure,
        lambda: {"error": problem.distance(x, y) / first},
        budget,
        stop=lambda row: row["error"] <= tolerance or row["calls"] >= budget,
        pace=run.estimate,
    )


def _gradient_setter(problem: problems.Problem, x: Tensor, y: Tensor) -> Callable[[], None]:
    """Every game here is quadratic, so its gradient is one product. Autograd would take two fifths of each call."""
    sizes, origin = [len(x), len(y)], x.new_zeros(len(x) + len(y))
    gradient = torch.func.grad(lambda z: problem.f(*z.split(sizes)))
    offset, hessian = gradient(origin), torch.func.jacrev(gradient)(origin).contiguous()
    point = x.detach(), y.detach()

    def set_gradients() -> None:
        x.grad, y.grad = torch.addmv(offset, hessian, torch.cat(point)).split_with_sizes(sizes)

    return set_gradients


def _slope(points: list[tuple[float, float]]) -> float:
    if len({k for k, _ in points}) < 2:
        return math.nan
    return float(np.polyfit(np.log(points)[:, 0], np.log(points)[:, 1], 1)[0])


def _slope_table(sweep: str, results: Results, lower_bound: float) -> str:
    lines = [
        f"{method:<23}{row[f'{sweep}_slope']:5.2f}"
        + (f" ({row[key]:.2f})" if (key := f"{sweep}_predicted") in row else "")
        for method, row in results.items()
    ]
    return "\n".join(["slope: fitted (predicted)", *lines, f"{'lower bound':<28} ({lower_bound:.2f})"])
