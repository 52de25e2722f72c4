"""Running a method to the saddle, and finding the step sizes that get it there first."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torch_minimax.problems import Problem, toys

from ...runtime.building import target_of
from ...runtime.methods import Method
from ...runtime.run import Run
from ...schemas.games import SmoothToys
from ...training.batching import Scalars, is_entrywise, step_sizes
from ...training.tracing import Trace, trace

#: A method has arrived if its squared distance stays within ``_LEAVES`` times the target for ``_STAY`` more steps.
_STAY, _LEAVES = 20, 1e4


def in_one_batch(settings: SmoothToys, candidates: Sequence[Method]) -> bool:
    """Only our own games are known to take a vector of scalars."""
    is_ours = getattr(target_of(settings.problem), "__module__", None) == toys.__name__
    return is_ours and is_entrywise(candidates[0].spec)


def best(run: Run, settings: SmoothToys, problem: Problem, candidates: Sequence[Method]) -> Method:
    """The first with the fewest iterations to the target, and then the smallest distance."""
    if not in_one_batch(settings, candidates):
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
        found, arrived = traced(self.run, self.problem, method, self.iterations, self.target, gradient=False)
        if not arrived:
            return math.inf, found.last("distance")
        self.iterations = int(found.last("iteration"))
        return self.iterations, found.last("distance")


def traced(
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
