"""Evaluating a classifier that is trained already, here or elsewhere."""

import itertools
from collections import defaultdict
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

import torch
from omegaconf import DictConfig, OmegaConf, open_dict
from torch import nn

from ...data import load_images
from ...data.images import ImageData
from ...data.record import HELD_OUT, DataRecord
from ...data.splits import TRAINING, WHOLE, named
from ...models.classifiers import answers_to_blanks
from ...models.preprocessed import network_and_inputs
from ...models.preprocessing import described
from ...models.saving import finished_folder, load_model, saved_methods, saved_seeds
from ...reporting.comparison import pooled, will_pool
from ...reporting.results import Results
from ...robust.accuracy import accuracy
from ...robust.evaluator import COMPARED, Evaluator
from ...robust.notes import notes_on_task
from ...runtime.building import as_dict
from ...runtime.folder import CONFIG, RunFolder
from ...runtime.names import seeded_name
from ...runtime.run import Run
from ...schemas.classifiers import Evaluate
from ...schemas.data import Data, ImageFolder
from .classes import in_order_of_outputs
from .networks import Network
from .processes import Processes

_UNRECORDED = (
    "this run does not store which images it held out, so the data is divided again. If any was added, removed or "
    "renamed since, some of these are training images and the figures are too high. For other data, pass split=all"
)
_TRAINING_IMAGES = "these may be training images. If the model was trained on them, the figures are too high"


def run(run: Run) -> Results:
    on_its_data = Evaluate.of(run.config).data._target_ is None
    settings = _filled_in(run.config)
    evaluator, seeds = Evaluator(run), [run.seed]
    if settings.run is None:
        models, data, names = _from_elsewhere(settings)
    else:
        folder = finished_folder(Path(settings.run).expanduser())
        models, data, names = _from_run(settings, folder, on_its_data)
        seeds = saved_seeds(folder, next(iter(models)))
    evaluator.will_judge(seeded_name(name, seed, seeds[0]) for name in models for seed in seeds)
    will_pool(run, seeds)
    first, chance = next(iter(models.values())), 1 / max(2, len(names), len(data.test.labels.unique()))
    with torch.no_grad():
        if (answers := answers_to_blanks(first, data.shape)).ndim != 2:
            raise ValueError(f"the model returns shape {tuple(answers.shape)} for 2 images, so it is no classifier")
    processes = Processes(settings)
    models = {name: model.float().to(processes.device).eval() for name, model in models.items()}
    in_order_of_outputs(data, answers.shape[1], names, settings.classes, partial(accuracy, first))
    run.say(*notes_on_task(data, evaluator.epsilon, evaluator.norm))
    processes.start(run)
    rows = defaultdict(list)
    for (name, model), (later, seed) in itertools.product(models.items(), enumerate(seeds)):
        if later:
            model = load_model(folder, name, seed).float().to(processes.device)
        row = evaluator.with_seed(run.seed + later).evaluate(seeded_name(name, seed, seeds[0]), model, data)
        rows[name].append(row)
        if row["clean_accuracy"] < 1.25 * chance:
            run.say(
                f"Note: {name} is no better than chance. Does it expect normalised inputs (mean= and std=), or its "
                f"classes in another order (classes=) than {', '.join(data.classes[:5])}, ...?"
            )
    evaluator.draw(models, data)
    return pooled(run, rows, COMPARED, seeds)


def _filled_in(config: DictConfig) -> Evaluate:
    """What is left open comes from the run's own config, or else from the data's. It is stored with the rest."""
    settings, trained = Evaluate.of(config), dict[str, Any]()
    if settings.run is not None:
        folder = Path(settings.run).expanduser()
        if not (stored := RunFolder(folder).last_finished() / CONFIG).is_file():
            raise FileNotFoundError(f"run={folder} is not a run's folder: it has no config.yaml")
        if settings.out_dir is not None and Path(settings.out_dir).expanduser().resolve() == folder.resolve():
            raise ValueError("out_dir must not be the folder of the run that is evaluated")
        trained = as_dict(OmegaConf.load(stored))
    if (data := settings.data)._target_ is None:  # only where the run's data is now, if that
        moved = {key: value for key, value in data.items() if value is not None}
        if "root" in moved and Path(path := str(trained.get("data", {}).get("path"))).expanduser().is_absolute():
            moved.setdefault("path", Path(path).name)
        data = Data.of(trained.get("data", {}) | moved, "data.")
    if data._target_ is None:
        raise ValueError("say which test images to use, as in data=cifar10 or data=folder data.root=DIR")
    epsilon, norm = settings.epsilon, trained.get("norm", "linf")
    if epsilon is None:
        if settings.norm not in (None, norm):
            raise ValueError(f"norm={settings.norm} needs its own epsilon: a radius does not carry over between norms")
        epsilon = trained.get("epsilon", data.epsilon)
    with open_dict(config):
        config.update({"data": dict(data), "epsilon": epsilon, "norm": settings.norm or norm})
    return Evaluate.of(config)


def _from_elsewhere(settings: Evaluate) -> tuple[dict[str, nn.Module], ImageData, list[list[str]]]:
    own = (network := Network(settings)).preprocessing
    data = load_images(settings.data, True, settings.split, training=False, prepare=own and own.prepare)
    if named([str(data.choice.test)], *TRAINING):
        data.choice.notes.append(_TRAINING_IMAGES)
    return {"model": network.fitted(data)}, data, own.names if own else []


def _from_run(
    settings: Evaluate, folder: Path, on_its_data: bool
) -> tuple[dict[str, nn.Module], ImageData, list[list[str]]]:
    saved: Any = saved_methods(folder) or [None]  # `load_model` names that fault
    models = {name: load_model(folder, name) for name in settings.method or saved}
    if (record := DataRecord.read(folder)) is None:
        return models, _of_an_unrecorded_run(settings), []
    split = settings.split
    part = HELD_OUT if split == HELD_OUT else "test" if split is None and on_its_data else None
    if part is not None:
        split = record.parts[part]["source"]
    transform = network_and_inputs(next(iter(models.values())))[1].get("transform")
    prepare = transform and described(transform).prepare  # A fine-tuned model keeps its own resizing and cropping.
    data = load_images(_with_channels(settings.data, record.shape[0]), True, split, training=False, prepare=prepare)
    if (
        split is None
        and record.leak(data.test)
        and not set(record.parts["test"]["images"]).isdisjoint(data.test.digests())
    ):
        part = "test"  # its own data, named again
    if part is not None:
        data.test, changes = record.found_in(data, part)
        data.choice = data.choice._replace(test=record.split if part == "test" else part, notes=changes)
    data.choice.notes.extend(record.leak(data.test))
    return models, data, [[name] for name in record.classes]


def _of_an_unrecorded_run(settings: Evaluate) -> ImageData:
    """The images are divided as they were for its training."""
    if (split := settings.split) is not None:
        data = load_images(settings.data, True, split, training=False)
        data.choice.notes.extend([_TRAINING_IMAGES] if named([str(data.choice.test)], *TRAINING, WHOLE) else [])
        return data
    data = load_images(settings.data, compact=True)
    if data.choice.test is None:
        data.choice = data.choice._replace(test=f"a fifth of {data.choice.train}", notes=[_UNRECORDED])
    return data


def _with_channels(data: Data, channels: int) -> Mapping[str, Any]:
    """A colour model's test images may all be grey."""
    return {**data, "channels": data.channels or channels} if isinstance(data, ImageFolder) else data
