"""Checkpoints as people save them."""

import argparse
import collections
import datetime
import enum
import os
from pathlib import Path

import numpy as np
import pytest
import torch
from lightning.fabric.utilities.data import AttributeDict
from omegaconf import OmegaConf
from safetensors.torch import save_file, save_model
from table import assert_same
from torch import nn
from torch_minimax.recipes.models.weights import load_weights


class Mode(enum.Enum):
    FAST = 1


def network(tied=False):
    model = nn.Sequential(nn.Linear(3, 3), nn.BatchNorm1d(3), nn.Linear(3, 3))
    model[2].weight = model[0].weight if tied else model[2].weight
    return model


def prefixed(prefix, model):
    return {prefix + name: value for name, value in model.state_dict().items()}


def assert_loads(path, saved, key=None, tied=False):
    load_weights(model := network(tied), path, key)
    assert_same(model.state_dict(), saved.state_dict())


BESIDE = {
    "paths": argparse.Namespace(data=Path("images"), when=datetime.datetime(2020, 1, 1), mode=Mode.FAST),
    "arrays": [np.arange(3), np.random.get_state(), range(3), {1, 2}, collections.deque([1])],
    "configs": (OmegaConf.create({"a": [1, {"b": 2}]}), AttributeDict(lr=0.1), collections.defaultdict(list, a=[1])),
    "objects": {Mode.FAST: nn.CrossEntropyLoss(), "optimizer": torch.optim.SGD, "device": torch.device("cpu")},
}


@pytest.mark.parametrize("beside", BESIDE)
@pytest.mark.parametrize("protocol", [2, 5])
@pytest.mark.filterwarnings("ignore:Detected pickle protocol")
def test_other_objects_are_passed_over(beside, protocol, tmp_path):
    saved = network()
    torch.save(AttributeDict(net=saved.state_dict(), rest=BESIDE[beside]), tmp_path / "w", pickle_protocol=protocol)
    assert_loads(tmp_path / "w", saved)


def test_the_older_format_and_a_tuple(tmp_path):
    saved = network()
    torch.save((saved.state_dict(), 7, Path("a")), tmp_path / "w", _use_new_zipfile_serialization=False)
    assert_loads(tmp_path / "w", saved)
    torch.save((saved.state_dict(), Mode.FAST), tmp_path / "w", _use_new_zipfile_serialization=False)
    with pytest.raises(ValueError, match=r"holds a \S*Mode"):
        assert_loads(tmp_path / "w", saved)


def test_a_files_code_does_not_run(tmp_path):
    class MakesAFolder:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "made"),)

    torch.save({"net": (saved := network()).state_dict(), "hook": MakesAFolder()}, tmp_path / "w")
    assert_loads(tmp_path / "w", saved)
    assert not (tmp_path / "made").exists()


def test_safetensors_and_tied_weights(tmp_path):
    save_model(saved := network(tied=True), str(tmp_path / "w"))
    assert_loads(tmp_path / "w", saved, tied=True)
    save_file(network().state_dict(), tmp_path / "w")
    with pytest.raises(ValueError, match=r"ties 0\.weight and 2\.weight"):
        assert_loads(tmp_path / "w", saved, tied=True)
    (tmp_path / "w").write_bytes((tmp_path / "w").read_bytes()[:-5])
    with pytest.raises(ValueError, match="cut short"):
        assert_loads(tmp_path / "w", saved)


@pytest.mark.parametrize(
    ("prefixes", "keys"),
    [
        (("model.", "model_ema.module."), ("model", "model_ema")),
        (("", "ema."), (".", "ema")),
        (("net.", "net.module."), ("net", "net.module")),
        (("state_dict.a.b.", "averaged.a.b."), ("state_dict", "averaged")),
    ],
)
def test_a_key_chooses(prefixes, keys, tmp_path):
    models = network(), network()
    torch.save(prefixed(prefixes[0], models[0]) | prefixed(prefixes[1], models[1]), tmp_path / "w")
    with pytest.raises(ValueError, match="weights_key="):
        assert_loads(tmp_path / "w", models[0])
    for model, key in zip(models, keys):
        assert_loads(tmp_path / "w", model, key)
    torch.save(prefixed(prefixes[0], models[0]) | prefixed(prefixes[1], models[0]), tmp_path / "w")
    assert_loads(tmp_path / "w", models[0])
