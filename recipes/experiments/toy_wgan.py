"""Toy WGANs that learn N(0, 0.1²) against a quadratic critic."""

import itertools
import math
import statistics
from collections.abc import Callable, Sequence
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
from ..training.batching import is_entrywise
from ..training.tracing import Trace, checkpoints, trace_together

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
        _Games(settings, [run.seed]).pair(method)
    run.will_write(figures=["convergence"])
    will_pool(run, run.seeds())
    run.estimate.expect(sum(len(_batches(method, run.seeds())) for method in methods))
    for method in methods:
        batches = [_traces(run, settings, method, seeds) for seeds in _batches(method, run.seeds())]
        traces = dict(zip(run.seeds(), itertools.chain(*batches)))
        for seed, found in traces.items():
            found.log(run, f"{method.name}/seed_{seed}")
            for key in _LABELS:
                figure.add(key, method.name, found.points("iteration", key), seed)
            figure.add("calls", method.name, found.points("calls", "distance"), seed)
        rows[method.name] = [_final_row(found) for found in traces.values()]
        if any(found.diverged for found in traces.values()):
            figure.notes[method.name] = "diverged"
    run.figure("convergence", figure)
    return pooled(run, rows, ["distance", "late_distance"], run.seeds())


def _final_row(found: Trace) -> dict[str, Any]:
    since = math.inf
    for row in found.rows:
        since = min(since, row["iteration"]) if row["distance"] <= 1e-3 else math.inf
    settled = math.inf if found.diverged else since
    # The iterates circle the solution, so the last one alone says little.
    late = [math.log(max(row["distance"], 1e-300)) for row in found.rows[len(found.rows) * 4 // 5 :]]
    more = {"late_distance": math.inf if found.diverged else math.exp(statistics.fmean(late))}
    more |= {"within_1e-3_from": settled, "diverged": found.diverged}
    return {key: found.last(key) for key in _LABELS} | more


def _first_weights(kind: str) -> tuple[list[Tensor], Tensor]:
    """The generator's weight and bias for each layer, and the critic's two coefficients."""
    if kind == "neural":
        layers = nn.Linear(1, 5), nn.Linear(5, 1)
        return [each.detach() for layer in layers for each in layer.parameters()], torch.rand(2).double() * 2 - 1
    return [torch.ones_like(each) for each in nn.Linear(1, 1).parameters()], torch.tensor([0.0, 1.0])


class _Games:
    """One game for each seed, along the first dimension of every tensor. Each has a random stream of its own."""

    def __init__(self, settings: ToyWGAN, seeds: Sequence[int]) -> None:
        self.settings, self._streams, starts = settings, [], []
        for seed in seeds:
            torch.manual_seed(seed)
            generator, critic = _first_weights(settings.generator)
            starts.append([each.view(len(each), -1) for each in generator] + [critic])
            self._streams.append(torch.Generator().set_state(torch.get_rng_state()))
        *self.generator, self.critic = (torch.stack(each).double().requires_grad_() for each in zip(*starts))
        # Standardised quantiles of N(0, 1) measure the generator without sampling error.
        quantiles = torch.special.ndtri((torch.arange(4000, dtype=torch.float64) + 0.5) / 4000)
        self._quantiles = (quantiles / quantiles.std(correction=0)).expand(len(seeds), 1, -1)

    def pair(self, method: Method) -> tm.Pair:
        rates = {"lr": self.settings.lr, "dual_lr": self.settings.dual_lr}
        checked = False if is_entrywise(method.spec) else None  # One may diverge without the others.
        return method.pair(self.generator, [self.critic], rates, check_finite=checked)

    def generated(self, noise: Tensor) -> Tensor:
        weight, bias, *output_layer = self.generator
        values = torch.addcmul(bias, weight, noise)
        return torch.baddbmm(output_layer[1], output_layer[0], values.relu()) if output_layer else values

    def objective(self, noise: Tensor, of_real: Tensor) -> Tensor:
        gaps = of_real - _moments(self.generated(noise))
        return (self.critic * gaps.sub(self.critic, alpha=self.settings.penalty)).sum()

    def closure_for(self, noise: Tensor) -> Callable[[], Tensor]:
        return partial(self.objective, noise, _moments(REAL_STD * noise))

    def next_closure(self) -> Callable[[], Tensor]:
        shape = 1, self.settings.batch_size
        draws = [torch.randn(shape, dtype=torch.float64, generator=stream) for stream in self._streams]
        return self.closure_for(torch.stack(draws))

    def measure(self) -> list[dict[str, float]]:
        with torch.enable_grad():
            value = self.closure_for(self._quantiles)()
        *of_generator, of_critic = torch.autograd.grad(value, [*self.generator, self.critic])
        std, mean = torch.std_mean(self.generated(self._quantiles), dim=(1, 2), correction=0)
        norms = [torch.cat([each.flatten(1) for each in of_generator], dim=1).norm(dim=1), of_critic.norm(dim=1)]
        return [dict(zip(_LABELS, row)) for row in torch.stack([*norms, mean.hypot(std - REAL_STD)], dim=1).tolist()]


def _moments(samples: Tensor) -> Tensor:
    """The mean and the mean square, which are all that the quadratic critic sees."""
    return torch.cat([samples, samples * samples], dim=1).mean(dim=2)


def _batches(method: Method, seeds: Sequence[int]) -> list[Sequence[int]]:
    return [seeds] if is_entrywise(method.spec) else [[seed] for seed in seeds]


def _traces(run: Run, settings: ToyWGAN, method: Method, seeds: Sequence[int]) -> list[Trace]:
    games, iterations = _Games(settings, seeds), settings.iterations
    at = checkpoints(iterations, 200)
    return trace_together(
        games.pair(method), games.next_closure, games.measure, len(seeds), iterations, at, pace=run.estimate
    )
