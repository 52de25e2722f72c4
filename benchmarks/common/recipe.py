"""Running the command in this process."""

import copy
import json
from pathlib import Path
from typing import Any

from hydra import compose, initialize_config_module
from omegaconf import DictConfig
from torch_minimax.recipes.cli import execute
from torch_minimax.recipes.runtime.resuming import differences

#: For runs that are only timed.
BRIEF_EVALUATION = ("eval=pgd", "test_size=10", "eval.sweep_images=1", "eval.attack.steps=1")


def composed(*overrides: str) -> DictConfig:
    with initialize_config_module("torch_minimax.conf", version_base="1.3"):
        return compose("config", list(overrides))


def recipe(folder: Path, *overrides: str) -> dict[str, Any]:
    """The first method's results. A finished run is not repeated, and one that was cut off goes on."""
    alone = () if any(each.startswith("experiment=") for each in overrides) else ("baselines=[]",)
    overrides = (*alone, "progress=false", "resume=true", f"out_dir='{folder}'", *overrides)
    config = composed(*overrides)
    if not (folder / "summary.json").exists():
        execute(copy.deepcopy(config), overrides=overrides)  # a resume writes the folder's settings into it
    if keys := differences(config, folder / "config.yaml"):
        raise ValueError(f"{folder} holds a run with another {', '.join(keys)}; remove it, or give another --out")
    return next(iter(json.loads((folder / "summary.json").read_text())["results"].values()))
