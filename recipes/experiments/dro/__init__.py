"""Coin betting against the primal-dual gradient method, as the paper sets it and tuned."""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

import torch_minimax as tm

from ...data import load_table
from ...reporting.figures import Curves, Panel
from ...reporting.results import Results
from ...runtime.methods import Method, chosen_methods
from ...runtime.run import Run
from ...schemas.games import DRO
from ...training.tracing import Trace, checkpoints, trace
from .hinge_game import HingeGame
from .hinge_optimum import optimum

_LABELS = {"objective": "robust objective", "train_loss": "mean training loss", "test_loss": "mean test loss"}


class _Outcome(NamedTuple):
    method: Method
    trace: Trace
    weights: Tensor


def run(run: Run) -> Results:
    methods = chosen_methods(settings := DRO.of(run.config))
    name, train, test = load_table(settings.data, run.say)
    penalties = {"": settings.penalty}
    if settings.penalty_per_row is not None:
        penalties["reweighted_"] = settings.penalty_per_row * len(train.signs)
    games = {
        prefix: [HingeGame(part, penalty, settings.rho) for part in (train, test)]
        for prefix, penalty in penalties.items()
    }
    grids = [_candidates(settings, method, games[""][0]) for method in methods]
    run.will_write(figures=["convergence"])
    run.estimate.expect(len(games) * sum(map(len, grids)))
    rows, columns = train.features.shape
    figure = Curves(f"{name}: {rows} rows, {columns} features", {})
    results: Results = {method.name: {} for method in methods}
    for prefix, (game, held_out) in games.items():
        winners = [
            min(
                (_solve(run, settings, each, game, held_out) for each in grid),
                key=lambda found: found.trace.last("objective"),
            )
            for grid in grids
        ]
        least = _least_objective(run, game, settings.radius) if settings.optimum else None
        labels = _LABELS if least is None else _LABELS | {"objective": "robust objective minus its optimum"}
        title = f"λ = {game.penalty:g}" + ("" if least is None else f", optimum {least:.4g}")
        figure.panels |= {prefix + key: Panel("closure calls", labels[key], title, "log", "log") for key in labels}
        for best in winners:
            method, row = best.method.name, {key: best.trace.last(key) for key in _LABELS}
            bound = -math.inf if best.trace.diverged else game.lower_bound(best.weights, settings.gap_iterations)
            row |= {} if least is None else {"optimum": least, "suboptimality": row["objective"] - least}
            row |= {"duality_gap": row["objective"] - bound, **best.method.step_sizes()}
            results[method] |= {prefix + key: value for key, value in row.items()}
            best.trace.log(run, prefix + method)
            for key in _LABELS:
                offset = (least or 0) if key == "objective" else 0
                figure.add(prefix + key, method, [(x, y - offset) for x, y in best.trace.points("calls", key)])
            if best.trace.diverged:
                figure.notes[method] = "diverged"
    run.figure("convergence", figure)
    return {method: row | {"diverged": method in figure.notes} for method, row in results.items()}


def _least_objective(run: Run, game: HingeGame, radius: float) -> float | None:
    """None if it is not found, which leaves the methods' own results standing."""
    run.say(f"Finding the optimum for λ = {game.penalty:g} with a convex solver; optimum=false skips this.")
    try:
        return optimum(game, radius)
    except ArithmeticError as error:
        run.say(f"No suboptimality is reported: {error}.")
        return None


def _candidates(settings: DRO, method: Method, game: HingeGame) -> list[Method]:
    root, bound = math.sqrt(settings.iterations), game.largest_row_norm()
    paper = method.spec.get("paper_steps", False)
    method = replace(method, spec={key: value for key, value in method.spec.items() if key != "paper_steps"})
    if paper and method.lacks("grad_bound"):
        # Only the primal has a bound in advance: the losses that the dual sees grow with w.
        return [method.with_settings(grad_bound=bound, dual_grad_bound=None)]
    # The paper divides the dual's step by G_p, a bound on each entry of its gradient: a hinge loss and the penalty.
    dual_bound = 1 + settings.radius * bound + game.penalty
    radii, shares = ([settings.radius], [1 / dual_bound]) if paper else (settings.grid.r, settings.grid.s)
    # A Euclidean step on the simplex is about 1/n of the entropic one with the same effect.
    unit = math.log(game.size) / root / (game.size if method.refuses("entropy") else 1)
    return method.candidates({"lr": [2 * r / (bound * root) for r in radii], "dual_lr": [s * unit for s in shares]})


def _solve(run: Run, settings: DRO, method: Method, game: HingeGame, held_out: HingeGame) -> _Outcome:
    w = torch.zeros(game.dimension, dtype=torch.float64, requires_grad=True)
    p = torch.full((game.size,), 1 / game.size, dtype=torch.float64, requires_grad=True)
    pair = method.pair(
        [w], [p], constraint=tm.L2Ball(settings.radius), dual_constraint=method.simplex(), average="uniform"
    )

    def measure() -> dict[str, float]:
        losses = {"train_loss": game.losses(w).mean().item(), "test_loss": held_out.losses(w).mean().item()}
        return {"objective": game.objective(w), **losses}

    at = checkpoints(settings.iterations, 40, log=True)
    found = trace(pair, lambda: lambda: game.value(w, p), measure, settings.iterations, at, pace=run.estimate)
    with pair.averaged():
        return _Outcome(method, found, p.detach().clone())
