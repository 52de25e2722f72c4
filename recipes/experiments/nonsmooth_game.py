"""Coin betting against GDA at six step sizes, from two starts."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

import torch_minimax as tm
from torch_minimax.problems import nonsmooth_game

from ..reporting.figures import Curves, Panel
from ..reporting.results import Results
from ..runtime.methods import Method, chosen_methods
from ..runtime.run import Run
from ..schemas.games import NonsmoothGame
from ..training.batching import is_entrywise, step_sizes
from ..training.tracing import Trace, checkpoints, trace_together

#: The c of GDA's theory, which is the width of the box.
_THEORY = 2


class _Batch(NamedTuple):
    """One pair plays the game from each start, with each step constant. None stands for the method's own steps."""

    constants: Sequence[float | None]
    starts: Sequence[float]


def run(run: Run) -> Results:
    settings = NonsmoothGame.of(run.config)
    results: Results = {}
    label = "distance of the average to the saddle"
    panels = {
        str(start): Panel("closure calls", label, f"start ({start}, {start})", "log", "log")
        for start in settings.starts
    }
    figure = Curves("Nonsmooth game; GDA steps by c / (G √T)", panels)
    plan = [(method, _batches(settings, method)) for method in chosen_methods(settings)]
    for method, batches in plan:  # A wrong setting is refused before any method has run.
        _start(settings, method, batches[0])
    run.will_write(figures=["convergence"])
    run.estimate.expect(sum(len(batches) for _, batches in plan))
    for method, batches in plan:
        row = results[method.name] = {"diverged": False}
        every = {key: found for batch in batches for key, found in _traces(run, settings, method, batch).items()}
        for start in settings.starts:
            traces = {c: found for (c, origin), found in every.items() if origin == start}
            best = min(traces, key=lambda c: traces[c].last("distance"))
            row[f"distance_from_{start}"] = traces[best].last("distance")
            row["diverged"] |= traces[best].diverged
            if best is not None:
                row[f"best_c_from_{start}"] = best
            if _THEORY in traces:
                row[f"theory_distance_from_{start}"] = traces[_THEORY].last("distance")
            for c, found in traces.items():
                name = method.name if c is None else f"{method.name} [c = {c:g}]"
                found.log(run, f"{name}/start_{start}")
                figure.add(str(start), name, found.points("calls", "distance"))
                if found.diverged:
                    figure.notes[name] = "diverged"
        row["distance"] = max(row[f"distance_from_{start}"] for start in settings.starts)
    run.figure("convergence", figure)
    return results


def _batches(settings: NonsmoothGame, method: Method) -> list[_Batch]:
    constants: list[float | None] = [*settings.step_constants] if method.lacks("lr") else [None]
    if is_entrywise(method.spec):
        return [_Batch(constants, settings.starts)]
    return [_Batch([c], [start]) for c in constants for start in settings.starts]


def _start(settings: NonsmoothGame, method: Method, batch: _Batch) -> tuple[tm.Pair, list[Tensor], list[Tensor]]:
    """The pair, and each player's tensors: one for each constant, with an entry for each start."""
    scale, box = settings.grad_bound * math.sqrt(settings.iterations), nonsmooth_game().constraint
    methods = [method if c is None else method.with_settings(lr=c / scale) for c in batch.constants]
    first = torch.tensor(batch.starts, dtype=torch.float64).squeeze()
    xs, ys = ([first.clone().requires_grad_() for _ in methods] for _ in range(2))
    primal, dual = ([dict[str, Any](params=[each]) for each in player] for player in (xs, ys))
    for each, *groups in zip(methods[1:], primal[1:], dual[1:]):  # The first groups take the pair's own.
        for group, rate in zip(groups, step_sizes(each)):
            group["lr"] = rate
    options = {"constraint": box, "dual_constraint": box, "average": "uniform"}
    checked = False if is_entrywise(method.spec) else None  # One may diverge without the others.
    return methods[0].pair(primal, dual, {"grad_bound": settings.grad_bound}, check_finite=checked, **options), xs, ys


def _traces(
    run: Run, settings: NonsmoothGame, method: Method, batch: _Batch
) -> dict[tuple[float | None, float], Trace]:
    problem, (game, xs, ys) = nonsmooth_game(rho=settings.rho), _start(settings, method, batch)

    def objective() -> Tensor:
        return problem.f(torch.stack(xs), torch.stack(ys)).sum()

    def measure() -> list[dict[str, float]]:
        return [{"distance": each} for each in torch.hypot(torch.stack(xs), torch.stack(ys)).flatten().tolist()]

    reads_grad = type(game) in (tm.GDA, tm.CoinBetting)
    next_closure = _gradient_setter(xs, ys, settings.rho) if reads_grad else lambda: objective
    copies, at = list(itertools.product(*batch)), checkpoints(settings.iterations, 150, log=True)
    found = trace_together(game, next_closure, measure, len(copies), settings.iterations, at, pace=run.estimate)
    return dict(zip(copies, found))


def _gradient_setter(xs: list[Tensor], ys: list[Tensor], rho: float) -> Callable[[], None]:
    """Puts the game's subgradient in ``.grad``, in place of a closure. Autograd would take half of each step."""
    arrays = [(x, y, x.detach().numpy(), y.detach().numpy()) for x, y in zip(xs, ys)]

    def set_gradients() -> None:
        for x, y, u, v in arrays:
            x.grad = torch.from_numpy(np.asarray(rho * (u * u * u + v) + np.sign(u)))
            y.grad = torch.from_numpy(np.asarray(rho * (u - v * v * v) - np.sign(v)))

    return set_gradients
