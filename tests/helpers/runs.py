"""Running recipes in this process, and writing their data."""

import json
import struct
from functools import cache

import omegaconf
import pytest
import torch
from hydra import compose, initialize_config_module
from table import ROOT
from torch_minimax.recipes.cli import execute

CONF = ROOT / "conf"


EXPERIMENTS = sorted(path.stem for path in (CONF / "experiment").glob("*.yaml"))
SELF_CONTAINED = [name for name in EXPERIMENTS if name not in ("evaluate", "report", "papers")]
#: Fewer iterations than a smoke run's, for tests that ask only whether an experiment runs.
SHORTER = {
    "conditioning": ["max_evals=40"],
    "dro": ["iterations=8"],
    "nonsmooth_game": ["iterations=20"],
    "pl_game": ["iterations=8"],
    "softplus_game": ["iterations=8"],
    "wgan_linear": ["iterations=8"],
    "wgan_neural": ["iterations=8"],
    "finite_max": ["train_size=16", "test_size=10", "held_out=4"],
    "wgan_images": ["train_size=32", "batch_size=16", "samples=20", "channels=2"],
    "adversarial_training": ["train_size=40", "test_size=20", "held_out=8"],
}
#: The least that trains and judges a classifier.
TINY = ["model._target_=helpers.runs.tiny_model", "train_size=6", "held_out=2", "test_size=4", "baselines=[]"]
TINY += ["eval=pgd", "eval.attack.steps=1", "watch_steps=1", "epochs=1"]
# Parsing the same interpolations again is half the time that a config takes.
omegaconf.base.parse = omegaconf._utils.parse = cache(omegaconf.grammar_parser.parse)


def shortened(*overrides):
    named = [each.removeprefix("experiment=") for each in overrides if each.startswith("experiment=")]
    return [*SHORTER.get(named[0] if named else "adversarial_training", []), *overrides]


def configured(*overrides):
    with initialize_config_module("torch_minimax.conf", version_base="1.3"):
        return compose("config", list(overrides))


def run(folder, *overrides):
    overrides = ("scale=smoke", "progress=false", f"out_dir='{folder}'", *overrides)
    execute(configured(*overrides), overrides=overrides)
    return summary(folder)["results"]


def summary(folder):
    return json.loads((folder / "summary.json").read_text(), parse_constant=pytest.fail)


def encode(array, shape=None):
    return struct.pack(f">{array.ndim + 1}I", 0x800 + array.ndim, *(shape or array.shape)) + array.tobytes()


def contents(folder):
    """Every file's bytes, and every subfolder."""
    return {path.relative_to(folder).as_posix(): path.is_file() and path.read_bytes() for path in folder.rglob("*")}


def tiny_model():
    return torch.nn.Sequential(torch.nn.AvgPool2d(7), torch.nn.Flatten(), torch.nn.Linear(16, 10))
