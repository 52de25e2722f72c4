"""The format of a saved model."""

import json
import pickle
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from omegaconf import OmegaConf
from safetensors.torch import save
from torch import nn

from torch_minimax.errors import StateWarning, warn

from ..runtime.folder import CONFIG, SUMMARY, RunFolder
from ..runtime.names import of_first_seed, seeded_name
from .classifiers import build_network
from .preprocessed import network_and_inputs

MODEL_FORMAT = 1
#: Marks a safetensors file whose metadata is that of :func:`plain_weights`.
WRITER = "torch_minimax"


def model_record(model: nn.Module, spec: dict[str, Any], shape: Sequence[int], num_classes: int) -> dict[str, Any]:
    """What :func:`load_model` reads: tensors and primitives only."""
    weights = {name: tensor.cpu().contiguous() for name, tensor in model.state_dict().items()}
    return {"format": MODEL_FORMAT, "model": spec, "shape": list(shape), "num_classes": num_classes, "weights": weights}


def plain_weights(model: nn.Module, shape: Sequence[int], classes: Sequence[str]) -> bytes:
    """A safetensors file that the network's own class loads. Each entry of its metadata but the first two is JSON."""
    network, inputs = network_and_inputs(model)
    # Each name gets a copy, since safetensors refuses tensors that share memory and a strict load needs every name.
    weights = {name: each.cpu().contiguous().clone() for name, each in network.state_dict().items()}
    described = {"classes": list(classes), "image_shape": list(shape), **inputs}
    return save(
        weights, {"format": "pt", "written_by": WRITER} | {key: json.dumps(each) for key, each in described.items()}
    )


def read_weights_only(path: Path) -> Any:
    try:
        return torch.load(path, map_location="cpu", weights_only=True)
    except pickle.UnpicklingError as error:
        kind = re.search(r"GLOBAL (\S+)", str(error))
        reason = f"holds a {kind[1]} beside tensors and numbers; save a state_dict()" if kind else "is not a checkpoint"
        raise ValueError(f"cannot read {path}: it {reason}") from error
    except (RuntimeError, EOFError, OSError) as error:
        raise ValueError(
            f"cannot read {path}: it is cut short or is not a checkpoint ({type(error).__name__})"
        ) from error


def finished_folder(out_dir: str | Path) -> Path:
    """``out_dir``, or where it keeps the last finished run while another has begun there and not finished."""
    if (folder := RunFolder(Path(out_dir)).last_finished()) != Path(out_dir):
        warn(f"the latest run in {out_dir} has not finished, so this is the one before it", StateWarning)
    return folder


def saved_methods(folder: Path) -> list[str]:
    """Those whose model the run wrote. Where it wrote none, as if only models/ was copied, all that are there."""
    files, found = RunFolder(folder).files(), sorted(path.stem for path in folder.glob("models/*.pt"))
    return of_first_seed([name for name in found if f"models/{name}.pt" in files] or found)


def saved_seeds(folder: Path, method: str) -> list[int]:
    """Those of the run's seeds that have a model of ``method``."""
    config: Any = OmegaConf.load(folder / CONFIG) if (folder / CONFIG).exists() else {}
    seeds = range(first := config.get("seed", 0), first + config.get("seeds", 1))
    return [seed for seed in seeds if (folder / "models" / f"{seeded_name(method, seed, first)}.pt").is_file()]


def load_model(out_dir: str | Path, method: str | None = None, seed: int | None = None) -> nn.Module:
    """The network that a finished run trained, on the CPU in eval mode. Classifiers take N x C x H x W in [0, 1].

    ``method`` is a name in the run's summary, such as ``pgd_best``. It and ``seed`` default to the run's first. The
    file is read with ``weights_only=True``, but the model's ``_target_`` is imported and called, so load only folders
    you trust.
    """
    if not (saved := saved_methods(folder := finished_folder(out_dir))):
        inner = next((path.parent for path in sorted(folder.glob("*/models"))), None)
        remedy = f"name one of its runs, such as {inner}" if inner else "finish an interrupted run with resume=true"
        raise FileNotFoundError(f"{folder} holds no trained model; {remedy}")
    if method is None:
        summary = folder / SUMMARY
        method = next(iter(json.loads(summary.read_text())["results"])) if summary.exists() else saved[0]
    if not (folder / "models" / f"{method}.pt").is_file():
        raise ValueError(f"{folder} has no model for {method!r}; it has {', '.join(saved)}")
    if seed is not None and seed not in (seeds := saved_seeds(folder, method)):
        raise ValueError(f"{folder} has no model of {method} for seed {seed}; it has {', '.join(map(str, seeds))}")
    name = method if seed is None else seeded_name(method, seed, seeds[0])
    record = read_weights_only(folder / "models" / f"{name}.pt")
    if record["format"] != MODEL_FORMAT:
        raise ValueError(f"the model has format {record['format']}; this release reads format {MODEL_FORMAT}")
    with torch.random.fork_rng(devices=[]):
        model = build_network(record["model"], record["shape"], record["num_classes"])
    model.load_state_dict(record["weights"])
    return model.eval()
