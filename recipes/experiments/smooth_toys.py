"""The two scalar games of the EGDA paper, with every method at its best step sizes."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_minimax.problems import Problem, toys

from ..reporting.figures import Curves, Panel
from ..reporting.results import Results
from ..runtime.building import build, target_of
from ..runtime.methods import Method, chosen_methods
from ..runtime.run import Run
from ..schemas.games import SmoothToys
from ..training.batching import Scalars, is_entrywise, step_sizes
from ..training.tracing import Trace, trace

_DISTANCE = "squared distance to the saddle"
#: A method has arrived if its squared distance stays within ``_LEAVES`` times the target for ``_STAY`` more steps.
_STAY, _LEAVES = 20, 1e4


def run(run: Run) -> Results:
    settings = SmoothToys.of(run.config)
    problem, methods = build(settings.problem), chosen_methods(settings)
    steps = np.geomspace(settings.grid.low, settings.grid.high, settings.grid.size).tolist()
    grids = [method.candidates({"lr": steps, "dual_lr": steps}) for method in methods]
    for candidates in grids:  # A wrong setting is refused before any method has run.
        problem.start(candidates[0].pair, offers={"constants": problem.constants})
    favoured = [method for method in methods if method.name == settings.same_step_as and method.lacks("lr")]
    run.will_write(figures=["convergence", "trajectories", *(["same_step"] if favoured else [])])
    run.estimate.expect(sum(1 + (1 if _in_one_batch(settings, each) else len(each)) for each in grids))
    game = f"{problem.name} from {tuple(settings.problem.start)}"
    figure = Curves(f"{game}, each method at its best step sizes", _panels("iterations", "calls", "gradient"))
    paths = Curves(f"{problem.name}: the first 150 iterates", {})
    results = {}
    for candidates in grids:
        method = _best(run, settings, problem, candidates)
        found, arrived = _trace(run, problem, method, settings.iterations, settings.target, gradient=True)
        found.log(run, method.name)
        results[method.name] = _row(found, arrived) | method.step_sizes() | {"diverged": found.diverged}
        _plot(figure, method.name, found)
        paths.panels[method.name] = Panel("x", "y", method.name, path=True)
        if found.rows:
            paths.add(method.name, method.name, found.points("x", "y")[:151])
    run.figure("convergence", figure)
    run.figure("trajectories", paths)
    for leader in favoured:
        step = _best(run, settings, problem, [_at(leader, each) for each in steps]).spec["lr"]
        title = f"{game}, all with the step {step:.3g} that suits {leader.name} best"
        figure = Curves(title, _panels("iterations", "calls"))
        for method in methods:
            found, arrived = _trace(run, problem, _at(method, step), settings.iterations, settings.target, False)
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


def _in_one_batch(settings: SmoothToys, candidates: Sequence[Method]) -> bool:
    """Only our own games are known to take a vector of scalars."""
    is_ours = getattr(target_of(settings.problem), "__module__", None) == toys.__name__
    return is_ours and is_entrywise(candidates[0].spec)


def _best(run: Run, settings: SmoothToys, problem: Problem, candidates: Sequence[Method]) -> Method:
    """The first with the fewest iterations to the target, and then the smallest distance."""
    if not _in_one_batch(settings, candidates):
        return min(candidates, key=_Scorer(run, problem, settings.iterations, settings.target))
    rates, dual_rates = zip(*map(step_sizes, candidates))
    x, y = Scalars(problem.x0, rates), Scalars(problem.y0, dual_rates)
    sets: dict[str, Any] = {"constraint": problem.constraint, "dual_constraint": problem.dual_constraint}
    game = candidates[0].pair(x.groups, y.groups, check_finite=False, **sets)  # One may diverge without the others.

    arrivals = _Arrivals(settings.target, settings.iterations)

    def measure() -> dict[str, float]:
        squares = torch.hypot(x.values() - problem.solution[0], y.values() - problem.solution[1]) ** 2
        return {"known": arrivals.see(squares.where(squares < 1e30, math.inf))}

    def objective() -> Tensor:
        return problem.f(x.values(), y.values()).sum()

    steps = settings.iterations + _STAY
    trace(game, lambda: objective, measure, steps, stop=lambda row: bool(row["known"]), pace=run.estimate)
    scores = list(zip(arrivals.when.tolist(), arrivals.distances.tolist()))
    return candidates[scores.index(min(scores))]


class _Arrivals:
    """When each copy of the game reached the target. One that soon leaves again was only passing through."""

    def __init__(self, target: float, iterations: int) -> None:
        self._target, self._iterations, self._step = target, iterations, -1
        #: The iteration of its arrival or infinity, and its squared distance then or at the end.
        self.when = self.distances = torch.tensor(math.inf, dtype=torch.float64)

    def see(self, distances: Tensor) -> bool:
        """Takes an iteration's squared distances, and says whether it is known which arrives first, if any."""
        self._step, in_time = self._step + 1, self._step < self._iterations
        left = self.when.isfinite() & (distances > _LEAVES * self._target)
        self.when = self.when.where(~left, math.inf)
        under_way = self.when.isinf() & in_time
        self.distances = distances.where(under_way | left, self.distances)
        self.when = self.when.where(~(under_way & (distances <= self._target)), self._step)
        first = self.when.min().item()
        return self._step >= (self._iterations if math.isinf(first) else first + _STAY)


class _Scorer:
    """Runs one candidate at a time. None need outlast the best so far."""

    def __init__(self, run: Run, problem: Problem, iterations: int, target: float) -> None:
        self.run, self.problem, self.iterations, self.target = run, problem, iterations, target

    def __call__(self, method: Method) -> tuple[float, float]:
        found, arrived = _trace(self.run, self.problem, method, self.iterations, self.target, gradient=False)
        if not arrived:
            return math.inf, found.last("distance")
        self.iterations = int(found.last("iteration"))
        return self.iterations, found.last("distance")


def _trace(
    run: Run, problem: Problem, method: Method, iterations: int, target: float, gradient: bool
) -> tuple[Trace, bool]:
    """Up to its arrival, and whether it arrived."""
    game, closure, x, y = problem.start(method.pair, offers={"constants": problem.constants})
    arrivals = _Arrivals(target, iterations)

    def measure() -> dict[str, Any]:
        row = {"distance": problem.distance(x, y) ** 2, "x": x.item(), "y": y.item()}
        if gradient:
            with torch.enable_grad():
                row["gradient"] = sum(grad.item() ** 2 for grad in torch.autograd.grad(closure(), [x, y]))
        return row

    def is_known(row: dict[str, float]) -> bool:
        return arrivals.see(torch.tensor(row["distance"], dtype=torch.float64))

    found = trace(game, lambda: closure, measure, iterations + _STAY, stop=is_known, pace=run.estimate)
    arrived = bool(arrivals.when.isfinite()) and not found.diverged
    del found.rows[int(arrivals.when) + 1 if arrived else len(found.rows) :]
    return found, arrived
