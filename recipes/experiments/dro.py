"""Coin betting against the primal-dual gradient method, as the paper sets it and tuned."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

import torch_minimax as tm

from ..data import load_table
from ..figures import Curves, Panel
from ..hinge_game import HingeGame
from ..methods import Method, chosen_methods
from ..run import Results, Run
from ..settings import positive, whole
from ..tracing import Trace, checkpoints, trace

_LABELS = {"objective": "robust objective", "train_loss": "mean training loss", "test_loss": "mean test loss"}


class _Outcome(NamedTuple):
    method: Method
    trace: Trace
    weights: Tensor


def run(run: Run) -> Results:
    config, methods = run.config, chosen_methods(run.config)
    name, train, test = load_table(config.data)
    settings = {"": positive("penalty", config.penalty)}
    if config.penalty_per_row is not None:
        settings["reweighted_"] = positive("penalty_per_row", config.penalty_per_row) * len(train.signs)
    panels = {
        prefix + key: Panel("closure calls", label, f"λ = {penalty:g}", "log", "log")
        for prefix, penalty in settings.items()
        for key, label in _LABELS.items()
    }
    rows, columns = train.features.shape
    figure = Curves(f"{name}: {rows} rows, {columns} features; w = 0 scores 1", panels)
    results: Results = {method.name: {} for method in methods}
    diverged = set()
    for prefix, penalty in settings.items():
        game, held_out = (HingeGame(part, penalty, positive("rho", config.rho)) for part in (train, test))
        for method in methods:
            outcomes = (_solve(config, candidate, game, held_out) for candidate in _candidates(config, method, game))
            best = min(outcomes, key=lambda outcome: outcome.trace.last("objective"))
            row = {key: best.trace.last(key) for key in _LABELS}
            bound = -math.inf if best.trace.diverged else game.lower_bound(best.weights, config.gap_iterations)
            row |= {"duality_gap": row["objective"] - bound, **best.method.step_sizes()}
            results[method.name] |= {prefix + key: value for key, value in row.items()}
            best.trace.log(run, prefix + method.name)
            for key in _LABELS:
                figure.add(prefix + key, method.name, best.trace.points("calls", key))
            if best.trace.diverged:
                diverged.add(method.name)
    figure.notes = dict.fromkeys(diverged, "diverged")
    run.figure("convergence", figure)
    return {method: row | {"diverged": method in diverged} for method, row in results.items()}


def _candidates(config: Any, method: Method, game: HingeGame) -> list[Method]:
    root, bound = math.sqrt(whole("iterations", config.iterations)), game.largest_row_norm()
    paper = method.spec.get("paper_steps", False)
    method = replace(method, spec={key: value for key, value in method.spec.items() if key != "paper_steps"})
    if paper and method.lacks("grad_bound"):
        # Only the primal has a bound in advance: the losses that the dual sees grow with w.
        return [method.with_settings(grad_bound=bound, dual_grad_bound=None)]
    radii, shares = ([config.radius], [1.0]) if paper else (config.grid.r, config.grid.s)
    # A Euclidean step on the simplex is about 1/n of the entropic one with the same effect.
    unit = math.log(game.size) / root / (game.size if method.refuses("entropy") else 1)
    return method.candidates({"lr": [2 * r / (bound * root) for r in radii], "dual_lr": [s * unit for s in shares]})


def _solve(config: Any, method: Method, game: HingeGame, held_out: HingeGame) -> _Outcome:
    w = torch.zeros(game.dimension, dtype=torch.float64, requires_grad=True)
    p = torch.full((game.size,), 1 / game.size, dtype=torch.float64, requires_grad=True)
    pair = method.pair(
        [w], [p], constraint=tm.L2Ball(config.radius), dual_constraint=method.simplex(), average="uniform"
    )

    def measure() -> dict[str, float]:
        losses = {"train_loss": game.losses(w).mean().item(), "test_loss": held_out.losses(w).mean().item()}
        return {"objective": game.objective(w), **losses}

    at = checkpoints(config.iterations, 40, log=True)
    found = trace(pair, lambda: lambda: game.value(w, p), measure, config.iterations, at)
    with pair.averaged():
        return _Outcome(method, found, p.detach().clone())
