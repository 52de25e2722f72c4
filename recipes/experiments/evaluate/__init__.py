"""Evaluating a classifier that is trained already, here or elsewhere."""

import re
from pathlib import Path
from typing import Any

import torch
from omegaconf import OmegaConf, open_dict
from torch import nn

from torch_minimax.errors import number, positive
from torch_minimax.robust import norm_name

from ...data import load_images
from ...data.images import ImageData
from ...models.classifiers import build_classifier, require_fit
from ...models.saving import load_model
from ...models.weights import load_weights
from ...reporting.results import Results
from ...robust.evaluator import Evaluator
from ...runtime.building import as_dict
from ...runtime.methods import method_names
from ...runtime.run import Run

_STATISTIC = re.compile(r"(^|[._])(mean|std|mu|sigma)$")


def run(run: Run) -> Results:
    config = run.config
    _fill_in(config)
    evaluator, data = Evaluator(run), load_images(config.data, compact=True)
    if config.run is None and data.undivided is not None:  # none of it was set aside for this model's training
        data.test = data.undivided
    models = _from_weights(config, data) if config.run is None else _from_run(config, data)
    device, results = _device(config.device), {}
    for name, model in models.items():
        results[name] = evaluator.evaluate(name, model.float().to(device).eval(), data)
        if results[name]["clean_accuracy"] < 1.25 / len(data.classes):
            run.say(
                f"{name} is no better than chance. Does it expect normalised inputs (mean= and std=), or its classes "
                f"in another order than {', '.join(data.classes[:5])}, ...?"
            )
    evaluator.draw(models, data)
    return results


def _fill_in(config: Any) -> None:
    """What is left open comes from the run's own config, or else from the data's."""
    own = config.model._target_ is not None and config.weights is not None
    if own == (config.run is not None) or (not own and (config.model._target_ or config.weights)):
        raise ValueError("experiment=evaluate needs either run=FOLDER, or both model._target_=NAME and weights=FILE")
    if (config.mean is None) != (config.std is None) or (config.mean is not None and not own):
        raise ValueError("mean and std go together, and with weights=FILE only: a run's models take pixels")
    trained: Any = {}
    if not own:
        folder = Path(str(config.run)).expanduser()
        if not (folder / "config.yaml").is_file():
            raise FileNotFoundError(f"run={folder} is not a run's folder: it has no config.yaml")
        if config.out_dir is not None and Path(str(config.out_dir)).expanduser().resolve() == folder.resolve():
            raise ValueError("out_dir must not be the folder of the run that is evaluated")
        trained = OmegaConf.load(folder / "config.yaml")
    if "_target_" not in config.data:  # only where the run's data is now, if that
        moved = {key: value for key, value in config.data.items() if value is not None}
        with open_dict(config):
            config.data = as_dict(trained.get("data", {})) | moved
    if "_target_" not in config.data:
        raise ValueError("say which test images to use, as in data=cifar10 or data=folder data.root=DIR")
    if config.epsilon is None:
        if config.norm is not None and norm_name(config.norm) != trained.get("norm", "linf"):
            raise ValueError(f"norm={config.norm} needs its own epsilon: a radius does not carry over between norms")
        config.epsilon = trained.get("epsilon", config.data.get("epsilon"))
    config.norm = config.norm or trained.get("norm", "linf")


def _from_run(config: Any, data: ImageData) -> dict[str, nn.Module]:
    folder = Path(str(config.run)).expanduser()
    saved: Any = sorted(path.stem for path in folder.glob("models/*.pt")) or [None]  # `load_model` names that fault
    models = {name: load_model(folder, name) for name in (method_names(config.method) if config.method else saved)}
    return {name: require_fit(model, data.shape, len(data.classes)) for name, model in models.items()}


def _from_weights(config: Any, data: ImageData) -> dict[str, nn.Module]:
    model = build_classifier(as_dict(config.model), data.shape, len(data.classes))
    others = load_weights(model, Path(str(config.weights)).expanduser())
    statistics = {name: each for name, each in others.items() if _STATISTIC.search(name) and each.numel() <= 4}
    if statistics and config.mean is None:
        shown = ", ".join(
            f"{name}={[round(v, 4) for v in each.flatten().tolist()]}" for name, each in statistics.items()
        )
        raise ValueError(f"{config.weights} also holds {shown}. Give these as mean= and std=, or mean=0 std=1 for none")
    if config.mean is not None:
        model = nn.Sequential(_Normalise(config.mean, config.std, data.shape[0]), model)
    return {"model": model}


class _Normalise(nn.Module):
    mean: torch.Tensor
    std: torch.Tensor

    def __init__(self, mean: Any, std: Any, channels: int) -> None:
        super().__init__()
        for key, given, check in (("mean", mean, number), ("std", std, positive)):
            values = [check(key, each) for each in (given if OmegaConf.is_list(given) else [given])]
            if len(values) not in (1, channels) or max(values) > 1:
                raise ValueError(f"{key}={given} must be one number or {channels}, for pixels in [0, 1]")
            self.register_buffer(key, torch.tensor(values).view(-1, 1, 1))

    def forward(self, images: torch.Tensor) -> torch.Tensor:
        return (images - self.mean) / self.std


def _device(name: str) -> torch.device:
    try:
        chosen = torch.accelerator.current_accelerator(check_available=True) if name == "auto" else name
        return torch.empty(0, device=chosen or "cpu").device
    except (RuntimeError, AssertionError) as error:
        raise ValueError(f"device={name} cannot be used: {error}") from error
