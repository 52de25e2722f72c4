"""Robust training of a classifier: as a single-loop game, or with an attack from scratch on each batch."""

from __future__ import annotations

from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

import torch_minimax as tm

from ..building import as_dict, build
from ..data import load_images
from ..data.images import ImageData, Split
from ..evaluation import Attack, accuracy, pgd
from ..figures import Curves, Panel, Pictures
from ..methods import method_names
from ..models import build_classifier, logits
from ..run import Results, Run
from ..settings import non_negative, one_of, positive, whole
from ..training import ImageGame, fit, prepared, ramp, save_model, triangle

METHODS = ("single_loop", "pgd", "fgsm", "natural")


class RobustClassifier(ImageGame):
    """All methods share the data order, the optimizer and both warm-ups. Only the adversary differs."""

    def __init__(self, run: Run, method: str, model: nn.Module, train: Split, held_out: Split) -> None:
        super().__init__(run, train, run.seed)
        self.method, self.model, self.held_out = method, model, held_out
        self.radius = self.config.epsilon * self.config.train_radius

    def configure_optimizers(self) -> Any:
        config, settings, weights = self.config, self.config.single_loop, self.model.parameters()
        adam = partial(torch.optim.Adam, fused=True)
        if self.method == "single_loop":
            adversary = tm.PerturbationPlayer(
                len(self.train_split.labels),
                self.train_split.images.shape[1:],
                self.radius,
                lr=settings.step * config.epsilon,
                norm=config.norm,
                reset=settings.reset,
                dtype=getattr(torch, settings.table_dtype),
                device="cpu" if settings.table_on_host else self.device,
            )
            game: tm.Pair = tm.AdversarialGDA(weights, adversary, config.lr, settings.dual_steps, base=adam)
        else:  # the adversary answers in prepare_batch, so the dual is an idle placeholder
            game = tm.GDA(weights, torch.zeros((), device=self.device), config.lr, base=adam, dual_base=None)
            game.dual.frozen = True
        steps, peak = self.trainer.estimated_stepping_batches, config.lr_peak
        schedule = torch.optim.lr_scheduler.LambdaLR(game, [lambda k: triangle((k + 0.5) / steps, peak), lambda k: 1.0])
        return {"optimizer": game, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def prepare_batch(self, batch: Any) -> tuple[Tensor, Tensor]:
        indices, images, labels = batch
        config = self.config
        radius = self.radius * ramp((self.global_step + 1) / self.total_steps, config.epsilon_warmup)
        if isinstance(adversary := self.game.dual, tm.PerturbationPlayer):
            adversary.epsilon = radius
            return adversary.visit(indices, images), labels
        if self.method == "natural":
            return images, labels
        if self.method == "fgsm":
            attack: tm.PGD = tm.FGSM(radius, norm=config.norm, random_start=True)
        else:
            attack = tm.PGD(radius, config.pgd.steps, norm=config.norm)
        self.images_passed += attack.steps * len(images) * (radius > 0)
        return attack(self.model, images, labels), labels

    def objective(self, batch: Any) -> Tensor:
        images, labels = batch
        self.images_passed += len(images)
        return nn.functional.cross_entropy(logits(self.model, images), labels)

    def measure(self) -> dict[str, float]:
        attack = pgd(self.config.epsilon, self.config.norm, self.config.watch_steps)
        robust = accuracy(self.model, self.held_out, attack)
        if self.method != "natural" and collapsed([*(row["held_out_robust"] for row in self.history), robust]):
            self.run.say(
                f"\n{self.method}: robust accuracy on held-out training images collapsed to {robust:.1%} in epoch "
                f"{self.current_epoch + 1} (catastrophic overfitting). Try a longer epsilon_warmup or a lower lr."
            )
        return {"held_out_clean": accuracy(self.model, self.held_out), "held_out_robust": robust}


def collapsed(robust: list[float]) -> bool:
    """Whether the latest accuracy is under half of a best that was clearly above zero."""
    return bool(robust) and max(robust) >= 0.2 and robust[-1] < max(robust) / 2


def run(run: Run) -> Results:
    config = run.config
    methods = _checked_methods(config)
    final_attack = build(config.eval.attack, epsilon=config.epsilon, norm=config.norm)
    data = load_images(config.data, compact=True)
    train, held_out = data.hold_out(config.held_out, config.train_size)
    test = data.test.sample(config.test_size)
    attacked = test.sample(config.eval.images)
    results, modules = {}, {}
    for method in methods:
        torch.manual_seed(run.seed)
        model = prepared(build_classifier(as_dict(config.model), data.shape, len(data.classes)), config)
        modules[method] = module = RobustClassifier(run, method, model, train, held_out)
        fit(module, method)
        save_model(run, method, model, config.model, data)
        run.say(f"{method}: attacking {len(attacked.labels)} test images with {config.eval.name}")
        results[method] = {
            "clean_accuracy": accuracy(model, test),
            "robust_accuracy": accuracy(model, attacked, final_attack, run.seed),
            "epsilon": float(config.epsilon),
            **module.totals(),
            "test_images": len(test.labels),
            "attacked_images": len(attacked.labels),
            "collapsed": method != "natural" and collapsed([row["held_out_robust"] for row in module.history]),
        }
    title = f"{config.data.name}, ε = {config.epsilon:g} ({config.norm})"
    run.figure("learning_curves", _learning_curves(title, modules))
    run.figure("accuracy_vs_epsilon", _accuracy_against_epsilon(run, modules, test.sample(config.eval.sweep_images)))
    to_the_end = tm.PGD(config.epsilon, 20, config.epsilon / 4, norm=config.norm)
    run.figure("attacked_images", _attacked_images(title, modules, data, to_the_end))
    return results


def _checked_methods(config: Any) -> list[str]:
    for key in ("epsilon", "train_radius", "epsilon_warmup", "lr"):
        non_negative(key, config[key])
    positive("lr_peak", config.lr_peak, 0.99)
    for key, value in (("test_size", config.test_size), ("eval.images", config.eval.images)):
        whole(key, 1 if value is None else value)
    whole("eval.sweep_images", config.eval.sweep_images)
    whole("watch_steps", config.watch_steps)
    one_of("single_loop.table_dtype", config.single_loop.table_dtype, ("float32", "float16", "bfloat16"))
    config.norm = tm.PGD(config.epsilon, norm=config.norm).norm  # in its one spelling
    if config.get("algorithm"):
        raise ValueError(f"adversarial_training takes method={'|'.join(METHODS)}, not algorithm")
    names = [*method_names(config.method), *method_names(config.baselines)]
    if not names:
        raise ValueError("method names nothing to train")
    return list(dict.fromkeys(one_of("method", name, METHODS) for name in names))


def _learning_curves(title: str, modules: dict[str, RobustClassifier]) -> Curves:
    labels = {"train_loss": "training loss", "held_out_clean": "clean accuracy", "held_out_robust": "PGD accuracy"}
    figure = Curves(
        f"{title}; accuracy on held-out training images",
        {key: Panel("passes over the training set", label, ylim=(0, None)) for key, label in labels.items()},
    )
    for method, module in modules.items():
        for key in labels:
            figure.add(key, method, [(row["passes"], row[key]) for row in module.history], module.seed)
        if module.diverged:
            figure.notes[method] = "diverged"
    return figure


def _accuracy_against_epsilon(run: Run, modules: dict[str, RobustClassifier], test: Split) -> Curves:
    config = run.config
    panel = Panel(f"attack radius ε ({config.norm})", "accuracy under PGD-20", markers=True, ylim=(-0.02, 1.02))
    title = f"{config.data.name}: {len(test.labels)} test images, trained for ε = {config.epsilon:g}"
    figure, radii = Curves(title, {"accuracy": panel}), [config.epsilon * k / 4 for k in range(7)]
    for method, module in modules.items():
        points = [(radius, accuracy(module.model, test, pgd(radius, config.norm, 20))) for radius in radii]
        figure.add("accuracy", method, points, run.seed)
    return figure


def _attacked_images(title: str, modules: dict[str, RobustClassifier], data: ImageData, attack: Attack) -> Pictures:
    figure, shown = Pictures(f"{title}: each model's answer under PGD"), data.test.sample(8).to("cpu")
    figure.add("clean", shown.images, [data.classes[label] for label in shown.labels.tolist()])
    for method, module in modules.items():
        images, labels = shown.to(module.device)
        attacked = attack(module.model, images, labels)
        answers = logits(module.model, attacked)[:, : len(data.classes)].argmax(dim=1).tolist()
        captions = [f"{'✓' if a == label else '✗'} {data.classes[a]}" for a, label in zip(answers, labels.tolist())]
        figure.add(method, attacked, captions)
    return figure
