"""Toy WGANs that learn N(0, 0.1²) against a quadratic critic."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

import torch_minimax as tm

from ..reporting.comparison import pooled, will_pool
from ..reporting.figures import Curves, Panel
from ..reporting.results import Results
from ..runtime.methods import Method, chosen_methods
from ..runtime.run import Run
from ..schemas.games import ToyWGAN
from ..training.tracing import Trace, checkpoints, trace

REAL_STD = 0.1
_LABELS = {
    "generator_gradient": "generator's gradient norm",
    "critic_gradient": "critic's gradient norm",
    "distance": "distance of (mean, std) from (0, 0.1)",
}


def run(run: Run) -> Results:
    settings, rows = ToyWGAN.of(run.config), {}
    panels = {key: Panel("iterations", label, yscale="log") for key, label in _LABELS.items()}
    panels["calls"] = Panel("closure calls", _LABELS["distance"], yscale="log")
    figure = Curves(f"WGAN with a {settings.generator} generator, {settings.seeds} seeds", panels, columns=2)
    methods = chosen_methods(settings)
    for method in methods:  # A wrong setting is refused before any method has run.
        _start(settings, method)
    run.will_write(figures=["convergence"])
    will_pool(run, run.seeds())
    run.estimate.expect(len(methods) * len(run.seeds()))
    for method in methods:
        traces = {seed: _trace(run, settings, method, seed) for seed in run.seeds()}
        for seed, found in traces.items():
            found.log(run, f"{method.name}/seed_{seed}")
            for key in _LABELS:
                figure.add(key, method.name, found.points("iteration", key), seed)
            figure.add("calls", method.name, found.points("calls", "distance"), seed)
        rows[method.name] = [_final_row(found) for found in traces.values()]
        if any(found.diverged for found in traces.values()):
            figure.notes[method.name] = "diverged"
    run.figure("convergence", figure)
    return pooled(run, rows, ["distance"], run.seeds())


def _final_row(found: Trace) -> dict[str, Any]:
    since = math.inf
    for row in found.rows:
        since = min(since, row["iteration"]) if row["distance"] <= 1e-3 else math.inf
    settled = math.inf if found.diverged else since
    return {key: found.last(key) for key in _LABELS} | {"within_1e-3_from": settled, "diverged": found.diverged}


def _players(kind: str) -> tuple[nn.Module, Tensor]:
    if kind == "neural":
        return nn.Sequential(nn.Linear(1, 5), nn.ReLU(), nn.Linear(5, 1)).double(), torch.rand(2).double() * 2 - 1
    generator = nn.Linear(1, 1).double()
    for parameter in generator.parameters():
        nn.init.ones_(parameter)
    return generator, torch.tensor([0.0, 1.0], dtype=torch.float64)


def _start(settings: ToyWGAN, method: Method) -> tuple[tm.Pair, nn.Module, Tensor]:
    generator, critic = _players(settings.generator)
    rates = {"lr": settings.lr, "dual_lr": settings.dual_lr}
    return method.pair(generator.parameters(), [critic.requires_grad_()], rates), generator, critic


def _trace(run: Run, settings: ToyWGAN, method: Method, seed: int) -> Trace:
    torch.manual_seed(seed)
    game, generator, critic = _start(settings, method)
    penalty, batch_size = settings.penalty, settings.batch_size

    def objective(noise: Tensor) -> Tensor:
        real, fake = REAL_STD * noise, generator(noise)
        moments = torch.cat([real - fake, real.square() - fake.square()], dim=1).mean(dim=0)
        return critic @ (moments - penalty * critic)

    def next_closure() -> Callable[[], Tensor]:
        return partial(objective, torch.randn(batch_size, 1, dtype=torch.float64))

    # Standardised quantiles of N(0, 1) measure the generator without sampling error.
    quantiles = torch.special.ndtri((torch.arange(4000, dtype=torch.float64) + 0.5) / 4000).unsqueeze(1)
    quantiles /= quantiles.std(correction=0)

    def measure() -> dict[str, float]:
        with torch.enable_grad():
            *of_generator, of_critic = torch.autograd.grad(objective(quantiles), [*generator.parameters(), critic])
        std, mean = torch.std_mean(generator(quantiles), correction=0)
        return {
            "generator_gradient": math.hypot(*(grad.norm().item() for grad in of_generator)),
            "critic_gradient": of_critic.norm().item(),
            "distance": math.hypot(mean.item(), std.item() - REAL_STD),
        }

    iterations = settings.iterations
    return trace(game, next_closure, measure, iterations, checkpoints(iterations, 200), pace=run.estimate)
