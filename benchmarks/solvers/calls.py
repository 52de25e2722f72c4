"""Closure calls on the five 20-dimensional quadratics. Counts, so they do not depend on the machine."""

import math
from argparse import Namespace
from collections.abc import Callable
from functools import partial

import torch_minimax as tm
from torch_minimax import problems
from torch_minimax.constants import Moduli

from ..common.timing import print_table
from .suite import REGIMES, constants

BUDGET = 2_000_000


def calls_to_solve(problem: problems.Problem, method: Callable[..., tm.Pair], budget: float) -> float:
    """Calls until the relative distance is 1e-6; infinite if it diverges or the budget runs out."""
    game, closure, x, y = problem.start(method)
    first = problem.distance(problem.x0, problem.y0)
    try:
        while game.grad_evals < budget and (error := problem.distance(x, y) / first) < 1e9:
            if error <= 1e-6:
                return game.grad_evals
            game.step(closure)
    except tm.NonFiniteError:
        pass
    return math.inf


def shown(calls: float, budget: float) -> str:
    return f"> {budget:,.0f}" if math.isinf(calls) else f"{calls:,.0f}"


def with_constants(method: Callable[..., tm.Pair], problem: problems.Problem) -> Callable[..., tm.Pair]:
    return partial(method, constants=problem.constants)


def at_step(method: Callable[..., tm.Pair], share: float, problem: problems.Problem) -> Callable[..., tm.Pair]:
    return partial(method, lr=share / Moduli.of(problem.constants, problem.name).lipschitz)


def run(arguments: Namespace) -> None:
    games = [problems.quadratic(constants(*regime)) for regime in REGIMES]
    informed = (tm.LiftedPrimalDual, tm.ProximalBestResponse, tm.FOAM, tm.Catalyst)
    methods: dict[str, Callable[[problems.Problem], Callable[..., tm.Pair]]] = {
        "ExtraGradient, lr = 0.9/L": partial(at_step, tm.ExtraGradient, 0.9),
        **{method.__name__: partial(with_constants, method) for method in informed},
        "Auto": lambda problem: tm.Auto,
    }
    print_table(
        ["μx, Lx, μy, Ly, Lxy", *(", ".join(f"{value:g}" for value in regime) for regime in REGIMES)],
        (
            [name, *(shown(calls_to_solve(game, make(game), BUDGET), BUDGET) for game in games)]
            for name, make in methods.items()
        ),
    )
