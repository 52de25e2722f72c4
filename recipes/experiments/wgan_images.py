"""A small WGAN with a gradient penalty (Gulrajani et al., 2017)."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from ..data import load_images
from ..data.images import Split
from ..figures import Curves, Panel, Pictures
from ..frechet import FrechetJudge
from ..methods import Method, chosen_methods
from ..models import in_float32
from ..run import Results, Run, over_seeds
from ..training import ImageGame, fit, save_model


def generator(in_channels: int, image_size: Sequence[int], latent_size: int, width: int) -> nn.Module:
    """Maps N x ``latent_size`` Gaussian noise to images in [0, 1]."""
    shape = (in_channels, *image_size)
    return nn.Sequential(*_perceptron(latent_size, width, math.prod(shape)), nn.Sigmoid(), nn.Unflatten(1, shape))


def _perceptron(inputs: int, width: int, outputs: int) -> list[nn.Module]:
    first, second = nn.Linear(inputs, width), nn.Linear(width, width)
    return [first, nn.LeakyReLU(0.2), second, nn.LeakyReLU(0.2), nn.Linear(width, outputs)]


class WGAN(ImageGame):
    def __init__(self, run: Run, method: Method, train: Split, judge: FrechetJudge, seed: int) -> None:
        super().__init__(run, train, seed)
        config, shape = self.config, train.images.shape[1:]
        self.method, self.judge = method, judge
        self.generator = generator(shape[0], shape[1:], config.latent_size, config.width)
        self.critic = nn.Sequential(nn.Flatten(), *_perceptron(math.prod(shape), config.width, 1))

    def configure_optimizers(self) -> Any:
        config, method = self.config, self.method
        offers = {"lr": config.lr, "dual_lr": config.dual_lr}
        return method.pair(self.generator.parameters(), self.critic.parameters(), offers, base=method.base(config.base))

    def prepare_batch(self, batch: Any) -> tuple[Tensor, Tensor, Tensor]:
        real = batch[1]
        noise = torch.randn(len(real), self.config.latent_size, device=real.device)
        return real, noise, torch.rand(len(real), 1, 1, 1, device=real.device)

    def objective(self, batch: Any) -> tuple[Tensor, Tensor]:
        real, noise, mix = batch
        self.images_passed += len(real)
        fake = self.generator(noise)
        between = torch.lerp(real, fake.detach().to(real.dtype), mix).requires_grad_()
        (slope,) = torch.autograd.grad(self.critic(between).sum(), between, create_graph=True)
        value = self.critic(real).mean() - self.critic(fake).mean()
        return value, self.config.gradient_penalty * (slope.flatten(1).norm(dim=1) - 1).square().mean() - value

    @torch.no_grad()
    def sample(self, size: int) -> Tensor:
        noise = torch.randn(size, self.config.latent_size, generator=torch.Generator().manual_seed(0))
        return in_float32(self.generator)(noise.to(self.device))

    def measure(self) -> dict[str, float]:
        return {"frechet_distance": self.judge.distance(self.sample(self.config.samples))}


def run(run: Run) -> Results:
    config, methods = run.config, chosen_methods(run.config)
    data = load_images(config.data, compact=True)
    train, _ = data.hold_out(1, config.train_size)
    judge = FrechetJudge(train, data.test.sample(config.samples), len(data.classes), config.judge_epochs)
    floor = judge.distance(train.sample(config.samples).to("cpu").images)
    run.say(f"The judging classifier is {judge.accuracy:.1%} accurate; real training images score {floor:.3g}.")
    panels = {
        "step": Panel("iterations", "Fréchet distance", yscale="log"),
        "grad_evals": Panel("closure calls", "Fréchet distance", yscale="log"),
    }
    curves = Curves(f"WGAN-GP on {config.data.name}; real images score {floor:.2g}", panels)
    grid, results = Pictures(f"{config.data.name}: samples from the same noise"), {}
    grid.add("real", train.sample(12).to("cpu").images)
    for method in methods:
        rows = []
        for seed in run.seeds():
            torch.manual_seed(seed)
            module = WGAN(run, method, train, judge, seed)
            fit(module, f"{method.name}_seed_{seed}")
            rows.append(module.measure() | module.totals())
            for key in panels:
                curves.add(key, method.name, [(row[key], row["frechet_distance"]) for row in module.history], seed)
            if seed == run.seed:
                grid.add(method.name, module.sample(12))
                spec = {"_target_": f"{__name__}.generator", "latent_size": config.latent_size, "width": config.width}
                save_model(run, method.name, module.generator, spec, data)
        results[method.name] = over_seeds(rows)
        if results[method.name]["diverged"]:
            curves.notes[method.name] = "diverged"
    run.figure("frechet_distance", curves)
    run.figure("samples", grid)
    return results
