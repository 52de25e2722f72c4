"""Auto on its suite, beside tuned extragradient and every method that is given the game's constants."""

import math
import statistics
from argparse import Namespace
from collections.abc import Callable, Iterator, Sequence
from functools import partial

from torch_minimax.recipes.reporting.figures import Curves, Panel

import torch_minimax as tm
from torch_minimax.constants import Moduli
from torch_minimax.problems import Problem

from ..common.timing import print_table
from .calls import at_step, calls_to_solve, shown, with_constants
from .suite import suite

#: Runs stop here, or at twice Auto's calls if that is more, so the ratios to Auto are lower bounds.
BUDGET = 5000
RIVALS: dict[str, Callable[[Problem], Callable[..., tm.Pair]]] = {
    "gda": partial(at_step, tm.GDA, 0.1),
    "alternating_gda": partial(at_step, tm.AlternatingGDA, 0.9),
    "optimistic_gda": partial(at_step, tm.OptimisticGDA, 0.49),
    "reflected_gda": partial(at_step, tm.ReflectedGDA, 0.41),
    "dual_extrapolation": partial(at_step, tm.DualExtrapolation, 0.9),
    "smoothed_agda": partial(at_step, tm.SmoothedAGDA, 0.5),
    "egda": partial(at_step, tm.EGDA, 0.3),
    "extra_anchored_gradient": partial(at_step, tm.ExtraAnchoredGradient, 0.44),
    "fast_extragradient": partial(at_step, tm.FastExtraGradient, 1.0),
    "coin_betting": lambda problem: tm.CoinBetting,
    "alternating_best_response": partial(with_constants, tm.AlternatingBestResponse),
    "mirror_prox": partial(with_constants, tm.MirrorProx),
    "pdhg": partial(with_constants, tm.PrimalDualHybridGradient),
    "lifted_primal_dual": partial(with_constants, tm.LiftedPrimalDual),
    "proximal_best_response": partial(with_constants, tm.ProximalBestResponse),
    "foam": partial(with_constants, tm.FOAM),
    "catalyst": partial(with_constants, tm.Catalyst),
}


def tuned_extragradient(problem: Problem, budget: float) -> float:
    """The best of 12 step sizes, a factor of 1.5 apart, from about 10/L down; L is measured at the start."""
    _, closure, x, y = problem.start(tm.GDA, lr=0)
    lipschitz, best = Moduli.of(problem.constants or tm.estimate_constants(closure, x, y), "").lipschitz, math.inf
    for power in sorted(range(-6, 6), key=abs):  # likely winners first, to shorten the rest
        method = partial(tm.ExtraGradient, lr=0.9 / 1.5**power / lipschitz)
        best = min(best, calls_to_solve(problem, method, min(best, budget)))
    return best


def _rival(name: str, problem: Problem, budget: float) -> float:
    try:
        return calls_to_solve(problem, RIVALS[name](problem), budget)
    except ValueError:  # the game is outside the method's class, or has no constants
        return math.inf


def run(arguments: Namespace) -> None:
    results: list[dict[str, float]] = []
    gains: list[float] = []

    def rows() -> Iterator[Sequence[object]]:
        for problem in suite(arguments.half, arguments.libsvm):
            calls = {"auto": calls_to_solve(problem, tm.Auto, 100_000)}
            budget = max(BUDGET, 2 * min(calls["auto"], 100_000))
            calls["extragradient"] = tuned_extragradient(problem, budget)
            calls |= {name: _rival(name, problem, budget) for name in RIVALS}
            results.append(calls)
            gains.append(min(calls["extragradient"], budget) / calls["auto"])
            strong = problem.constants is not None and min(Moduli.of(problem.constants, "").mu) > 0
            lifted = shown(calls["lifted_primal_dual"], budget) if strong else ""
            yield problem.name, shown(calls["auto"], 100_000), shown(calls["extragradient"], budget), lifted

    print_table(["problem", "Auto", "tuned extragradient", "LiftedPrimalDual"], rows())
    mean = statistics.geometric_mean(gains) if min(gains) else 0
    print(f"\nExtragradient's calls over Auto's: geometric mean at least {mean:.1f}, least {min(gains):.2f}.")
    panel = Panel("closure calls over the fewest that any method took", "share of problems solved", xscale="log")
    figure = Curves(
        f"Performance profile on {len(results)} {arguments.half.replace('_', '-')} problems", {"all": panel}
    )
    factors = [1.05**k for k in range(100)]
    for name in results[0]:
        ratios = [calls[name] / min(calls.values()) for calls in results]
        figure.add("all", name, [(factor, statistics.mean(ratio <= factor for ratio in ratios)) for factor in factors])
    figure.save(arguments.out, "auto_profile")
