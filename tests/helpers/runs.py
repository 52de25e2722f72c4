"""Running recipes in this process, and writing their data."""

import json
import struct

import pytest
from hydra import compose, initialize_config_module
from table import ROOT
from torch_minimax.recipes.cli import execute

CONF = ROOT / "conf"


EXPERIMENTS = sorted(path.stem for path in (CONF / "experiment").glob("*.yaml"))
SELF_CONTAINED = [name for name in EXPERIMENTS if name != "evaluate"]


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
