"""Robust training of a classifier: against kept perturbations, or by the methods that it is compared with."""

from collections import defaultdict
from typing import Any

import torch
from torch import nn

from ..data.images import ImageData, Split
from ..data.record import HELD_OUT
from ..models.starting_point import StartingPoint
from ..models.threshold import caveat
from ..reporting.comparison import pooled, will_pool
from ..reporting.figures import Curves, Panel
from ..reporting.results import Results
from ..robust.accuracy import with_first_ranks_buffers
from ..robust.adversaries import ADVERSARIES, require_room_for_table
from ..robust.classifier import RobustClassifier, collapsed
from ..robust.evaluator import COMPARED, Evaluator
from ..robust.notes import notes_on_modes, notes_on_task
from ..robust.own_loss import OwnLoss
from ..runtime.names import KEPT, kept_name, seeded_name
from ..runtime.run import Run
from ..schemas.classifiers import AdversarialTraining
from ..training.examples import recorded_examples
from ..training.loop import fit, prepared, save_model, training_device, will_train

METHODS = tuple(ADVERSARIES)
#: Enough images for BatchNorm, when the user's loss is tried.
_TRIED = 4


def run(run: Run) -> Results:
    settings, evaluator = AdversarialTraining.of(run.config), Evaluator(run)
    keep = [which for which in KEPT if which in settings.keep]
    _name_files(run, settings, evaluator)
    start = StartingPoint(settings)
    data, train, held_out = recorded_examples(run, start.prepare)
    start.fit_to(data)
    _check_task(run, settings, start, data, train)
    rows, curves = defaultdict(list), _learning_curves(evaluator.title)
    drawn: dict[str, nn.Module] = {}
    for method in settings.trained:
        for seed in run.seeds():
            torch.manual_seed(seed)
            model = prepared(start.build(data), settings)
            module = RobustClassifier(run, method, model, train, held_out, seed, start.new_head(model))
            if seed == run.seed:
                run.say(*notes_on_modes(model))
                if method != "natural" and (note := caveat(model, settings.norm, module.radius)):
                    run.say(note.rstrip())
            fit(module, seeded_name(method, seed, run.seed))
            for which in keep:
                kept = model if which == "last" else module.with_kept(which, prepared(start.build(data), settings))
                name = seeded_name(kept_name(method, which), seed, run.seed)
                save_model(run, name, with_first_ranks_buffers(kept), start.spec, data)
                row = evaluator.with_seed(seed).evaluate(name, kept, data)
                rows[kept_name(method, which)].append(row | _of_training(module, which))
                drawn |= {name: kept} if seed == run.seed else {}
            for key in curves.panels:
                curves.add(key, method, [(row["passes"], row[key]) for row in module.history], seed)
            if module.diverged:
                curves.notes[method] = "diverged"
    run.figure("learning_curves", curves)
    evaluator.draw(drawn, data)
    return pooled(run, rows, COMPARED, run.seeds())


def _name_files(run: Run, settings: AdversarialTraining, evaluator: Evaluator) -> None:
    trainings = [(method, seed) for method in settings.trained for seed in run.seeds()]
    models = [
        seeded_name(kept_name(name, which), seed, run.seed) for name, seed in trainings for which in settings.keep
    ]
    will_train(run, [seeded_name(name, seed, run.seed) for name, seed in trainings], models)
    evaluator.will_judge(models)
    run.will_write(figures=["learning_curves"])
    will_pool(run, run.seeds())


def _check_task(run: Run, settings: AdversarialTraining, start: StartingPoint, data: ImageData, train: Split) -> None:
    """Refuse or remark on what can be seen before any training."""
    if settings.norm == "l2" and settings.epsilon == settings.data.epsilon:
        run.say(f"Note: epsilon={settings.epsilon:g} is this data's radius for linf, and is very small for l2.")
    run.say(*notes_on_task(data, settings.epsilon, settings.norm))
    if "best" in settings.keep and settings.split == HELD_OUT:
        run.say("Note: with split=held_out the best epoch is judged on the images that chose it, which flatters it")
    if "single_loop" in settings.trained:
        device = "cpu" if settings.single_loop.table_on_host else training_device(settings)
        require_room_for_table(train.images.shape, getattr(torch, settings.single_loop.table_dtype), device)
    if settings.has_own_loss:
        loss, device = OwnLoss(settings.loss, settings.worst_class), training_device(settings)
        images, labels = train.take(slice(_TRIED)).to(device)
        players = [method for method in settings.trained if ADVERSARIES[method].is_player()]
        notes = [*loss.notes_on_a_batch(start.build(data).to(device), images, labels, players)]
        run.say(*notes if settings.trained != ["natural"] else ())


def _of_training(module: RobustClassifier, which: str) -> dict[str, Any]:
    """The cost is that of the whole training, since the best epoch is known only at its end."""
    if which == "best":
        return module.totals() | {"collapsed": False, "best_epoch": module.kept.state["best_epoch"]}
    fell = module.method != "natural" and collapsed([row["held_out_robust"] for row in module.history])
    return module.totals() | {"collapsed": fell}


def _learning_curves(title: str) -> Curves:
    labels = {"train_loss": "training loss", "held_out_clean": "clean accuracy", "held_out_robust": "PGD accuracy"}
    return Curves(
        f"{title}; accuracy on held-out training images",
        {
            key: Panel("passes per training image", label, ylim=(0, None if key == "train_loss" else 1.02))
            for key, label in labels.items()
        },
    )
