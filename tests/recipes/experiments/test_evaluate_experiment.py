import argparse
import shutil

import numpy as np
import pytest
import torch
from helpers.runs import run
from PIL import Image
from table import FIXTURES
from torch import nn

EVALUATE = ["experiment=evaluate", "eval.images=40"]


def test_a_run_gets_the_result_that_it_gave_itself(tmp_path, brief):
    trained = run(tmp_path / "run", "model=small", "epsilon=13/255", "eval.images=40")
    evaluated = run(tmp_path / "evaluated", *EVALUATE, f"run='{tmp_path}/run'")
    assert evaluated.keys() == trained.keys()
    for method, row in evaluated.items():
        assert row.items() <= trained[method].items()
        assert row["robust_accuracy_low"] <= row["robust_accuracy"] <= row["pgd_accuracy"]
    left = {path.name for path in (tmp_path / "evaluated").iterdir()}
    assert {"accuracy_vs_epsilon.csv", "attacked_images.csv", "evaluation_natural.txt"} <= left
    with pytest.raises(ValueError, match="must not be the folder"):
        run(tmp_path / "run", *EVALUATE, f"run='{tmp_path}/run'", "overwrite=true")


def test_a_format_1_run_with_other_settings(tmp_path, undrawn):
    shutil.copytree(FIXTURES / "run_format_1", tmp_path / "run")
    (row,) = run(tmp_path / "evaluated", *EVALUATE, f"run='{tmp_path}/run'", "norm=l2", "epsilon=0.5").values()
    assert row["epsilon"] == 0.5 and row["attacked_images"] == 40


class Brightness(nn.Sequential):
    """Class 1 is brighter than grey, if the inputs are normalised around grey."""

    def __init__(self):
        super().__init__(nn.Flatten(), nn.Linear(48, 2))


class Stepped(Brightness):
    def forward(self, images):  # a gradient that points the wrong way
        return super().forward(2 * images.detach() - images)


@pytest.fixture
def own(tmp_path, undrawn):
    """Flat images at 4.5, 9.5, ... 49.5 levels from grey, so 7 in 10 stand 16/255."""
    offsets = np.outer([-1, 1], 5 * np.arange(1, 11) - 0.5).flatten()
    images = np.broadcast_to((127.5 + offsets).astype(np.uint8)[:, None, None, None], (20, 4, 4, 3))
    np.savez(tmp_path / "d.npz", x_train=images, y_train=offsets > 0, x_test=images, y_test=offsets > 0)
    data = ["data=npz", f"data.path='{tmp_path}/d.npz'", "data.layout=nhwc", "epsilon=16/255"]
    model = ["model._target_=test_evaluate_experiment.Brightness", f"weights='{tmp_path}/w.pt'"]
    return [*EVALUATE, *data, *model, "mean=[0.5,0.5,0.5]", "std=0.2"]


WEIGHTS = {"1.weight": torch.tensor([[-1.0], [1.0]]).repeat(1, 48), "1.bias": torch.zeros(2)}
SWAPPED = {name: value.flip(0) for name, value in WEIGHTS.items()}


@pytest.mark.parametrize(
    "saved",
    [
        WEIGHTS,
        {"epoch": 3, "net": {f"module.{name}": value for name, value in WEIGHTS.items()}, "best": torch.ones(())},
        {"n_averaged": torch.ones(()), **{f"module.{name}": value for name, value in WEIGHTS.items()}},
        {"model": WEIGHTS, "accuracy": np.float64(0.5), "args": argparse.Namespace(lr=0.1)},
        {"state_dict": {f"model._orig_mod.{name}": value.half() for name, value in WEIGHTS.items()}},
    ],
)
def test_weights_from_elsewhere_get_the_closed_forms_result(saved, own, tmp_path):
    torch.save(saved, tmp_path / "w.pt")
    row = run(tmp_path / "evaluated", *own)["model"]
    assert (row["clean_accuracy"], row["robust_accuracy"]) == (1.0, 0.7)


def test_the_headline_is_the_ensembles_where_pgd_is_fooled(own, tmp_path, capsys):
    torch.save(WEIGHTS, tmp_path / "w.pt")
    masked = ["model._target_=test_evaluate_experiment.Stepped", "eval.ensemble.queries=300"]
    row = run(tmp_path / "evaluated", *own, *masked)["model"]
    assert row["robust_accuracy"] <= 0.8 < 0.95 <= row["pgd_accuracy"]
    assert "masks its gradients" in capsys.readouterr().out


def test_forgotten_normalisation_is_suspected(own, tmp_path, capsys):
    torch.save(WEIGHTS, tmp_path / "w.pt")
    run(tmp_path / "evaluated", *own[:-2])
    assert "no better than chance" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("saved", "changes", "message"),
    [
        ({"model": WEIGHTS, "ema": SWAPPED}, [], "choose weights_key=model or weights_key=ema"),
        (WEIGHTS, ["weights_key=ema"], "no weights under ema"),
        ({"fc.weight": torch.ones(2)}, [], "does not fit.*fc.weight"),
        (WEIGHTS | {"2.weight": torch.ones(2)}, [], "does not fit.*2.weight"),
        (WEIGHTS | {"1.bias": torch.ones(3)}, [], "does not fit.*size mismatch"),
        (Brightness(), [], "save a state_dict"),
        (WEIGHTS, ["weights=nowhere.pt"], "does not exist"),
        ({"0": {"mean": torch.ones(1) / 2}, "1": WEIGHTS}, ["mean=null", "std=null"], r"0\.mean=\[0\.5\]"),
        (WEIGHTS, ["weights=null"], "1.weight is random"),
        (WEIGHTS, ["pretrained=timm/resnet18"], "needs either"),
        (WEIGHTS, ["classes=[a,b,c]"], "names 3 outputs"),
        (WEIGHTS, ["classes={0:1}"], "no output for the class 1"),
        (WEIGHTS, ["split=dev"], "labelled splits of .*: train, test"),
        (WEIGHTS, ["std=null"], "go together"),
        (WEIGHTS, ["mean=[125,123,114]"], r"pixels in \[0, 1\]"),
        (WEIGHTS, ["norm=l2", "epsilon=null"], "its own epsilon"),
        (WEIGHTS, ["device=tpu"], "device=tpu"),
    ],
)
def test_mistakes_are_named(saved, changes, message, own, tmp_path):
    torch.save(saved, tmp_path / "w.pt")
    with pytest.raises((ValueError, OSError), match=message):
        run(tmp_path / "evaluated", *own, *changes)
    assert not (tmp_path / "evaluated").exists()


def test_a_test_set_alone_is_evaluated_whole_and_a_runs_data_may_move(own, tmp_path):
    torch.save(WEIGHTS, tmp_path / "w.pt")
    for number, image in enumerate(np.load(tmp_path / "d.npz")["x_test"]):
        (place := tmp_path / "images/test" / str(number // 10)).mkdir(parents=True, exist_ok=True)
        Image.fromarray(image).save(place / f"{number}.png")
    data = ["data=folder", f"data.root='{tmp_path}/images'"]
    row = run(tmp_path / "evaluated", *data, *(each for each in own if not each.startswith("data")))["model"]
    assert (row["attacked_images"], row["robust_accuracy"]) == (20, 0.7)
    run(tmp_path / "run", *data, own[-4], "baselines=[]", "eval=pgd")
    (tmp_path / "images").rename(tmp_path / "moved")
    moved = [f"run='{tmp_path}/run'", f"data.root='{tmp_path}/moved'", "norm=Linf"]
    assert run(tmp_path / "again", *EVALUATE, *moved)["single_loop"]["attacked_images"] == 4


def test_layers_that_the_model_lacks_are_listed(own, tmp_path, capsys):
    torch.save({"net": {"backbone": WEIGHTS, "head.weight": torch.ones(2, 2)}}, tmp_path / "w.pt")
    run(tmp_path / "evaluated", *own, "eval=pgd")
    assert "not used: net.head.weight" in capsys.readouterr().out
