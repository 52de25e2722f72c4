"""Which files are a run's in a folder of format 1 or 2, which has no record of them.

A file counts only if a release would have written that name for this config. In doubt it is someone else's.
"""

import json
import re
from contextlib import suppress
from pathlib import Path
from typing import Any

from omegaconf import OmegaConf
from yaml import YAMLError

from .methods import method_names

_EXPERIMENTS = "torch_minimax.recipes.experiments."
#: The recipes that wrote each kind of file. A user's own recipe may have written any.
_WRITERS = {
    r"models/{}\.pt|checkpoints/{}(_seed_\d+)?\.ckpt": ("adversarial_training", "finite_max", "wgan_images"),
    r"evaluation_{}\.txt": ("adversarial_training", "evaluate"),
    r"seeds\.json|comparison\.txt": ("finite_max", "wgan_images"),
}
_LOGS = r"tensorboard/(reweighted_)?{}(_seed_\d+| \[c = .*\])?/(hparams\.yaml|(.*/)?events\.out\.tfevents\.[^/]*)"


def files_of_a_release(folder: Path) -> set[str]:
    """None unless the folder has a run's config."""
    if "recipe" not in (config := _config(folder)):
        return set()
    recipe = str(config["recipe"]).removeprefix(_EXPERIMENTS).removesuffix(".run")
    is_ours = str(config["recipe"]).startswith(_EXPERIMENTS)
    summary, figures = _json(folder / "summary.json"), _json(folder / "figures.json")
    names = ["config.yaml"]
    names += ["summary.json"] if "results" in summary else []
    names += ["data.json"] if '"fingerprints": {' in _text(folder / "data.json") else []
    if figures and all(isinstance(layout, dict) and "kind" in layout for layout in figures.values()):
        names += ["figures.json", *(f"{name}.{kind}" for name in figures for kind in ("csv", "png", "pdf"))]
    method = f"({'|'.join(map(re.escape, _methods(folder, config, summary)))})"
    patterns = [_LOGS, *(each for each, writers in _WRITERS.items() if recipe in writers or not is_ours)]
    patterns = [*(each.replace("{}", method) for each in patterns), *map(re.escape, names)]
    written = re.compile(rf"({'|'.join(patterns)})(\.partial)?")
    paths = (path for place in ("*", "models/*", "checkpoints/*", "tensorboard/**/*") for path in folder.glob(place))
    return set(filter(written.fullmatch, (path.relative_to(folder).as_posix() for path in paths if path.is_file())))


def _methods(folder: Path, config: dict[str, Any], summary: dict[str, Any]) -> set[str]:
    names = {*method_names(config.get("method", "single_loop")), *method_names(config.get("baselines"))}
    names |= {*summary.get("results", ())}
    if algorithm := config.get("algorithm"):
        names.add(algorithm.get("name") or str(algorithm.get("_target_")).rpartition(".")[2])
    if "run" in config:  # It evaluated the models of that run, or else one that it called "model".
        names |= {path.stem for path in Path(str(config["run"])).expanduser().glob("models/*.pt")} or {"model"}
    # A resume may have left out a baseline. Each training leaves a checkpoint and a log of the same name.
    trained = (path.parent.name for path in folder.glob("tensorboard/*/hparams.yaml"))
    return names | {name for name in trained if (folder / "checkpoints" / f"{name}.ckpt").exists()}


def _config(folder: Path) -> dict[str, Any]:
    with suppress(OSError, ValueError, YAMLError):
        if isinstance(config := OmegaConf.to_container(OmegaConf.load(folder / "config.yaml")), dict):
            return config  # type: ignore[return-value]
    return {}


def _json(path: Path) -> dict[str, Any]:
    with suppress(ValueError):
        if isinstance(contents := json.loads(_text(path)), dict):
            return contents
    return {}


def _text(path: Path) -> str:
    return path.read_text(encoding="utf-8", errors="replace") if path.is_file() else ""
