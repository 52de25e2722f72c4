"""Robust training of a classifier: as a single-loop game, or by the methods that it is compared with."""

from typing import Any

import torch

from torch_minimax.errors import choice, count, number, positive

from ..models.classifiers import build_classifier
from ..models.threshold import caveat
from ..reporting.figures import Curves, Panel
from ..reporting.results import Results
from ..robust.adversaries import ADVERSARIES, require_room_for_table
from ..robust.classifier import RobustClassifier, collapsed
from ..robust.evaluator import Evaluator
from ..robust.optimizers import groups_and_base, lr_share
from ..runtime.building import as_dict
from ..runtime.methods import method_names
from ..runtime.run import Run
from ..training.examples import recorded_examples
from ..training.loop import fit, prepared, save_model, training_device

METHODS = tuple(ADVERSARIES)


def run(run: Run) -> Results:
    config, evaluator = run.config, Evaluator(run)
    methods = _checked_methods(config)
    if config.norm == "l2" and config.epsilon == config.data.get("epsilon"):
        run.say(f"Note: epsilon={config.epsilon:g} is this data's radius for linf, and is very small for l2.")
    data, train, held_out = recorded_examples(run)
    if "single_loop" in methods:
        device = "cpu" if config.single_loop.table_on_host else training_device(config)
        require_room_for_table(train.images.shape, getattr(torch, config.single_loop.table_dtype), device)
    results, models, curves = {}, {}, _learning_curves(evaluator.title)
    run.estimate.expect(len(methods))
    for method in methods:
        torch.manual_seed(run.seed)
        models[method] = model = prepared(
            build_classifier(as_dict(config.model), data.shape, len(data.classes)), config
        )
        module = RobustClassifier(run, method, model, train, held_out)
        if method != "natural" and (note := caveat(model, config.norm, module.radius)):
            run.say(note.rstrip())
        fit(module, method)
        save_model(run, method, model, config.model, data)
        fell = method != "natural" and collapsed([row["held_out_robust"] for row in module.history])
        results[method] = evaluator.evaluate(method, model, data) | module.totals() | {"collapsed": fell}
        for key in curves.panels:
            curves.add(key, method, [(row["passes"], row[key]) for row in module.history], module.seed)
        if module.diverged:
            curves.notes[method] = "diverged"
    run.figure("learning_curves", curves)
    evaluator.draw(models, data)
    return results


def _checked_methods(config: Any) -> list[str]:
    """Checks all settings now, so that none fails after an earlier method has trained."""
    for key in ("train_radius", "epsilon_warmup", "lr", "trades_beta", "weight_radius"):
        number(key, config[key])
    positive("lr_peak", config.lr_peak, 0.99)
    count("watch_steps", config.watch_steps)
    choice("loss", config.loss, ("cross_entropy", "trades"))
    choice("single_loop.table_dtype", config.single_loop.table_dtype, ("float32", "float16", "bfloat16"))
    if config.get("algorithm"):
        raise ValueError(f"adversarial_training takes method={'|'.join(METHODS)}, not algorithm")
    names = [
        choice("method", name, METHODS) for name in (*method_names(config.method), *method_names(config.baselines))
    ]
    if not names:
        raise ValueError("method names nothing to train")
    if not isinstance(config.worst_class, bool):
        raise ValueError(f"worst_class must be true or false, got {config.worst_class!r}")
    number("class_weights.step", config.class_weights.step)
    number("class_weights.floor", config.class_weights.floor, high=1)
    if config.weight_radius and not ("single_loop" in names and config.single_loop.dual_steps):
        raise ValueError("weight_radius needs the adversary's own pass: method=single_loop, with dual_steps >= 1")
    stand_in = torch.nn.Linear(1, 1)
    for name in names:
        ADVERSARIES[name](config, stand_in)
    groups_and_base(config, stand_in)
    lr_share(config, 0.0)
    return list(dict.fromkeys(names))


def _learning_curves(title: str) -> Curves:
    labels = {"train_loss": "training loss", "held_out_clean": "clean accuracy", "held_out_robust": "PGD accuracy"}
    return Curves(
        f"{title}; accuracy on held-out training images",
        {
            key: Panel("passes per training image", label, ylim=(0, None if key == "train_loss" else 1.02))
            for key, label in labels.items()
        },
    )
