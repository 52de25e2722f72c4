"""Robust training of a classifier: as a single-loop game, or by the methods that it is compared with."""

import torch

from ..models.classifiers import build_classifier
from ..models.threshold import caveat
from ..reporting.figures import Curves, Panel
from ..reporting.results import Results
from ..robust.adversaries import ADVERSARIES, require_room_for_table
from ..robust.classifier import RobustClassifier, collapsed
from ..robust.evaluator import Evaluator
from ..robust.notes import notes_on_modes, notes_on_task
from ..runtime.run import Run
from ..schemas.classifiers import AdversarialTraining
from ..training.examples import recorded_examples
from ..training.loop import fit, prepared, save_model, training_device, will_train

METHODS = tuple(ADVERSARIES)


def run(run: Run) -> Results:
    settings, evaluator = AdversarialTraining.of(run.config), Evaluator(run)
    will_train(run, methods := settings.trained, methods)
    evaluator.will_judge(methods)
    run.will_write(figures=["learning_curves"])
    if settings.norm == "l2" and settings.epsilon == settings.data.epsilon:
        run.say(f"Note: epsilon={settings.epsilon:g} is this data's radius for linf, and is very small for l2.")
    data, train, held_out = recorded_examples(run)
    run.say(*notes_on_task(data, settings.epsilon, settings.norm))
    if "single_loop" in methods:
        device = "cpu" if settings.single_loop.table_on_host else training_device(settings)
        require_room_for_table(train.images.shape, getattr(torch, settings.single_loop.table_dtype), device)
    results, models, curves = {}, {}, _learning_curves(evaluator.title)
    for method in methods:
        torch.manual_seed(run.seed)
        models[method] = model = prepared(build_classifier(settings.model, data.shape, len(data.classes)), settings)
        run.say(*notes_on_modes(model))
        module = RobustClassifier(run, method, model, train, held_out)
        if method != "natural" and (note := caveat(model, settings.norm, module.radius)):
            run.say(note.rstrip())
        fit(module, method)
        save_model(run, method, model, settings.model, data)
        fell = method != "natural" and collapsed([row["held_out_robust"] for row in module.history])
        results[method] = evaluator.evaluate(method, model, data) | module.totals() | {"collapsed": fell}
        for key in curves.panels:
            curves.add(key, method, [(row["passes"], row[key]) for row in module.history], module.seed)
        if module.diverged:
            curves.notes[method] = "diverged"
    run.figure("learning_curves", curves)
    evaluator.draw(models, data)
    return results


def _learning_curves(title: str) -> Curves:
    labels = {"train_loss": "training loss", "held_out_clean": "clean accuracy", "held_out_robust": "PGD accuracy"}
    return Curves(
        f"{title}; accuracy on held-out training images",
        {
            key: Panel("passes per training image", label, ylim=(0, None if key == "train_loss" else 1.02))
            for key, label in labels.items()
        },
    )
