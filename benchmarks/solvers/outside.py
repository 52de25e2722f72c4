"""Auto with its defaults on problems from other fields, beside their specialist solvers."""

import math
import statistics
import time
from argparse import Namespace
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path

import torch
from torch import Tensor

import torch_minimax as tm

from ..common.timing import paired_ratios, print_table
from ..speed.scaling import peak_bytes
from .calls import shown
from .outside_problems import TARGET, Outside, denoising, exponential_game, linear_program, svm

BUDGET = 100_000


def started(problem: Outside) -> tuple[tm.Pair, Callable[[], Tensor], Tensor, Tensor]:
    x, y = (each.clone().requires_grad_() for each in problem.start)
    return tm.Auto([x], [y], **problem.constraints), partial(problem.f, x, y), x, y


def cost(problem: Outside, budget: int = BUDGET) -> tuple[float, float]:
    """Auto's calls and seconds to the target. The error is checked every five steps, off the clock."""
    (game, closure, x, y), seconds = started(problem), 0.0
    while game.grad_evals < budget:
        began = time.process_time()
        for _ in range(5):
            game.step(closure)
        seconds += time.process_time() - began
        if problem.error(x.detach(), y.detach()) <= TARGET:
            return game.grad_evals, seconds
    return math.inf, seconds


def _beside_specialist(problem: Outside) -> list[object]:
    (calls, seconds), (iterations, its_seconds) = cost(problem), problem.specialist()
    return [problem.name, shown(calls, BUDGET), f"{seconds:.3g}", f"{iterations:,}", f"{its_seconds:.2g}"]


def _variants(folder: Path) -> Iterator[Sequence[object]]:
    for path in sorted(folder.glob("*.npz")):
        calls = ([cost(linear_program(path, seed, spread))[0] for seed in range(3)] for spread in (1, 10))
        yield path.stem, *(", ".join(shown(each, BUDGET) for each in seeds) for seeds in calls)


def denoising_megabytes() -> float:
    """The peak over 300 steps, which take both methods through their turns."""

    def make() -> Callable[[], object]:
        game, closure, *_ = started(denoising())
        return lambda: [game.step(closure) for _ in range(150)]

    return peak_bytes(make) / 1e6


def gradients_a_call(size: int = 100_000, dtype: torch.dtype = torch.float64) -> float:
    """The time of Auto's closure call over that of the bare gradients, while it mixes with a full history."""
    curvature = torch.logspace(-6, 0, size // 2, dtype=dtype)
    x, y = (torch.ones_like(curvature, requires_grad=True) for _ in range(2))

    def f() -> Tensor:
        return (curvature * (x * x + x * y - y * y)).sum()

    game = tm.Auto([x], [y])
    for _ in range(20):
        game.step(f)
    steps, calls = game.steps, game.grad_evals
    _, (ratio,) = paired_ratios([lambda: torch.autograd.grad(f(), [x, y]), partial(game.step, f)], 5, 0)
    return ratio * (game.steps - steps) / (game.grad_evals - calls)


def run(arguments: Namespace) -> None:
    programs = [linear_program(path) for path in sorted(arguments.netlib.glob("*.npz"))] if arguments.netlib else []
    problems = [*programs, denoising(), *([svm(arguments.libsvm / "pendigits")] if arguments.libsvm else [])]
    header = ["problem", "Auto's calls", "seconds", "specialist's iterations", "seconds"]
    print_table(header, map(_beside_specialist, problems))
    print(f"\nDenoising peaks at {denoising_megabytes():.0f} MB.")
    print(f"At 100,000 variables a call takes as long as {gradients_a_call():.1f} gradients.")
    results = [tm.solve(*exponential_game(seed), max_evals=3000) for seed in range(20)]
    calls = [result.grad_evals for result in results if result.converged]
    print(f"Exponential games: {len(calls)} of 20 solved; median {statistics.median(calls)} calls, most {max(calls)}.")
    if arguments.netlib:
        print_table(["program", "shuffled", "shuffled and rescaled"], _variants(arguments.netlib))
