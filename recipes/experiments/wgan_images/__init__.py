"""A small WGAN with a gradient penalty (Gulrajani et al., 2017)."""

import copy
import math
from contextlib import nullcontext
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.optim.swa_utils import update_bn

from ...data import load_images
from ...data.images import Split
from ...reporting.comparison import COMPARISONS, compare
from ...reporting.figures import Curves, Panel, Pictures
from ...reporting.results import Results, over_seeds
from ...runtime.methods import Method, chosen_methods, rates
from ...runtime.run import Run
from ...schemas.image_games import ImageWGAN
from ...training.loop import ImageGame, fit, save_model, training_device, will_train
from . import networks
from .frechet import FrechetDistance

#: Saved models name it by this path.
generator = networks.perceptron_generator

_ITERATES = {"last_distance": "last iterate", "frechet_distance": "averaged generator"}
_AXES = {"step": "iterations", "grad_evals": "closure calls", "train_seconds": "seconds of training"}
_SHOWN = 16


class WGAN(ImageGame):
    settings: ImageWGAN

    def __init__(self, run: Run, method: Method, train: Split, judge: FrechetDistance, seed: int) -> None:
        super().__init__(run, train, seed)
        self.settings = settings = ImageWGAN.of(run.config)
        self.method, self.frechet, shape = method, judge, train.images.shape[1:]
        if settings.width is None:
            make, make_critic = networks.convolutional_generator, networks.convolutional_critic
        else:
            make, make_critic = generator, networks.perceptron_critic
        sizes = {"latent_size": settings.latent_size, "width": settings.width or settings.channels}
        self.generator_spec = {"_target_": f"{make.__module__}.{make.__name__}", **sizes}
        self.generator = make(shape[0], shape[1:], **sizes)
        self.critic = make_critic(shape[0], shape[1:], sizes["width"])

    def configure_optimizers(self) -> Any:
        settings, method = self.settings, self.method
        base = method.base(settings.base)
        if base and "betas" in base and base["betas"][0] is None:
            base["betas"][0] = settings.momentum.get(method.name, 0.0)
        return method.with_settings(dual_average=None).pair(
            self.generator, self.critic, rates(settings, "adam"), base=base, average=settings.average
        )

    def prepare_batch(self, batch: Any) -> tuple[Tensor, Tensor, Tensor]:
        real = batch[1]
        noise = torch.randn(len(real), self.settings.latent_size, device=real.device)
        return real, noise, torch.rand(len(real), 1, 1, 1, device=real.device)

    def primal_loss(self, batch: Any) -> Tensor:
        self.images_passed += len(batch[1])
        return -self.critic(self.generator(batch[1])).mean()

    def dual_loss(self, batch: Any) -> Tensor:
        real, noise, mix = batch
        self.images_passed += len(real)
        with torch.no_grad():
            fake = self.generator(noise).to(real.dtype)
        some = slice(self.settings.penalty_images or len(real))
        between = torch.lerp(real[some], fake[some], mix[some]).requires_grad_()
        (slope,) = torch.autograd.grad(self.critic(between).sum(), between, create_graph=True)
        excess = slope.flatten(1).norm(dim=1) - 1
        penalty = (excess.relu() if self.settings.one_sided else excess).square().mean()
        of_real, of_fake = self.critic(torch.cat([real, fake])).chunk(2)
        return of_fake.mean() - of_real.mean() + self.settings.gradient_penalty * penalty

    def finished_generator(self, averaged: bool = True) -> nn.Module:
        """A float32 copy in eval mode, with the running average of the weights if one is kept."""
        with self.game.averaged() if averaged and self.game.primal.average else nullcontext():
            finished = copy.deepcopy(self.generator).float()
        update_bn(self._noise(2000, seed=1), finished)  # running statistics lag behind the weights
        return finished.eval()

    def _noise(self, size: int, seed: int) -> tuple[Tensor, ...]:
        noise = torch.randn(size, self.settings.latent_size, generator=torch.Generator().manual_seed(seed))
        return noise.to(self.device).split(500)

    @torch.no_grad()
    def sample(self, size: int, averaged: bool = True) -> Tensor:
        return torch.cat(list(map(self.finished_generator(averaged), self._noise(size, seed=0))))

    def measure(self) -> dict[str, float]:
        samples = {key: self.sample(self.settings.samples, averaged=key != "last_distance") for key in _ITERATES}
        return {key: self.frechet.distance(images) for key, images in samples.items()}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_load_checkpoint(checkpoint)
        for row in self.history:  # older folders kept no average, and have one distance
            row.setdefault("last_distance", row["frechet_distance"])


def run(run: Run) -> Results:
    methods = chosen_methods(settings := ImageWGAN.of(run.config))
    data = load_images(settings.data, compact=True)
    samples, device = settings.samples, training_device(settings)
    tuning = settings.reference == "held_out"
    train, held_out = data.hold_out(samples if tuning else 1, settings.train_size)
    reference = held_out if tuning else data.test.sample(samples)
    frechet = FrechetDistance(train, reference, len(data.classes), settings.judge_epochs, device)
    of_real = frechet.distance(train.sample(samples).to("cpu").images)
    run.say(f"The features' classifier is {frechet.accuracy:.1%} accurate; real training images score {of_real:.3g}.")
    panels = {
        f"{key}/{axis}": Panel(label, "Fréchet distance", title, yscale="log")
        for key, title in _ITERATES.items()
        for axis, label in _AXES.items()
    }
    curves = Curves(f"WGAN on {settings.data.name}", panels)
    grid = Pictures(f"{settings.data.name}: samples from the same noise")
    grid.add("real", train.sample(_SHOWN).to("cpu").images)
    rows: dict[str, list[dict[str, Any]]] = {method.name: [] for method in methods}
    histories: dict[str, list[list[dict[str, float]]]] = {method.name: [] for method in methods}
    for method in methods:  # A wrong setting is refused before any method has trained.
        WGAN(run, method, train, frechet, run.seed).configure_optimizers()
    will_train(run, [f"{name}_seed_{seed}" for name in rows for seed in run.seeds()], list(rows))
    run.will_write(*COMPARISONS, figures=["frechet_distance", "samples"])
    for method in methods:
        for seed in run.seeds():
            torch.manual_seed(seed)
            module = WGAN(run, method, train, frechet, seed)
            fit(module, f"{method.name}_seed_{seed}")
            rows[method.name].append(module.measure() | {"real_distance": of_real} | module.totals())
            histories[method.name].append(module.history)
            for panel in panels:
                curves.add(panel, method.name, module.curve(*reversed(panel.split("/"))), seed)
            if module.diverged:
                curves.notes[method.name] = "diverged"
            if seed == run.seed:
                grid.add(method.name, module.sample(_SHOWN))
                save_model(run, method.name, module.finished_generator(), module.generator_spec, data)
    results = {name: over_seeds(each) for name, each in rows.items()}
    _add_equal_time(rows, histories)
    compare(run, rows, [*_ITERATES, *(f"{key}_at_equal_time" for key in _ITERATES)])
    for panel in panels:
        ends = [x for name, _, _, x, _ in curves.rows if name == panel]
        curves.add(panel, "real images", [(end(ends, default=0), of_real) for end in (min, max)])
    run.figure("frechet_distance", curves)
    run.figure("samples", grid)
    return results


def _add_equal_time(rows: dict[str, list[dict[str, Any]]], histories: dict[str, list[list[dict[str, float]]]]) -> None:
    """Each run's distances after the time that the quickest method took. The rates are constant, so it is a fair end.

    A method's time an epoch is the median over all its epochs, so that a spell of load on the machine counts little.
    """
    seconds = {}
    for name, seeds in histories.items():
        epochs = [np.diff([0, *(row["train_seconds"] for row in history)]) for history in seeds]
        if not any(row["diverged"] for row in rows[name]):
            seconds[name] = float(np.median(np.concatenate(epochs)))
    for name, seeds in histories.items():
        for row, history in zip(rows[name], seeds):
            for key in _ITERATES:
                values = [each[key] for each in history]
                reached = len(values) * min(seconds.values()) / seconds[name] if name in seconds else 0
                found = np.interp(reached, range(1, len(values) + 1), values) if reached >= 1 else math.nan
                row[f"{key}_at_equal_time"] = float(found)
