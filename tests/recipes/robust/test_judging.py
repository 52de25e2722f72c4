"""The command's race: its verdicts, its curve, and going on after a kill."""

import pytest
import torch
from helpers.runs import TINY, run
from torch import nn
from torch_minimax.recipes import load_model
from torch_minimax.recipes.data.npz import fashion_sample
from torch_minimax.recipes.models.preprocessed import _Resize
from torch_minimax.recipes.reporting.csv_files import read_csv

import torch_minimax as tm
from torch_minimax.robust.evaluation.trial import Trial

LINEAR = [each for each in TINY if not each.startswith(("eval", "test_size", "train_size"))]
LINEAR += ["train_size=1000", "epochs=3", "lr=0.3", "epsilon=0.03", "eval.ensemble.targets=9", "eval.sweep_images=100"]


def exactly_robust(model, images, labels, radius):
    """The model is linear, so its worst points are corners."""
    weights = torch.autograd.functional.jacobian(model, images[:1])[0, :, 0]
    corners = (images[:, None] + radius * (weights - weights[labels, None]).sign()).clamp(0, 1)
    return (model(corners.flatten(0, 1)).argmax(dim=1).view(-1, 10) == labels[:, None]).all(dim=1)


def test_the_verdicts_and_the_curve_are_a_linear_models_exact_ones_and_are_found_once(tmp_path, monkeypatch):
    monkeypatch.setattr("torch_minimax.recipes.reporting.figures._draw", lambda *args: None)
    row = run(tmp_path, *LINEAR)["single_loop"]
    model, test = load_model(tmp_path), fashion_sample().test.sample(100)
    found = tm.Evaluation.load(tmp_path / "evaluation_single_loop.pt")
    assert torch.equal(found.robust, exactly_robust(model, *test, 0.03)) and row["robust_accuracy"] > 0.1
    assert "linf, epsilon = 0.03" in (tmp_path / "evaluation_single_loop.txt").read_text()
    curve = [(float(each["x"]), float(each["y"])) for each in read_csv(tmp_path / "accuracy_vs_epsilon.csv")]
    assert len(curve) == 7 and curve == [(x, exactly_robust(model, *test, x).double().mean().item()) for x, _ in curve]
    with monkeypatch.context() as patch:
        for attack in ("_raced", "_attacked"):
            patch.setattr(Trial, attack, lambda *args: pytest.fail("it was attacked again"))
        assert run(tmp_path, "resume=true")["single_loop"] == row
    assert run(tmp_path, "resume=true", "epochs=5")["single_loop"]["clean_accuracy"] != row["clean_accuracy"]
    found = tm.Evaluation.load(tmp_path / "evaluation_single_loop.pt")
    assert torch.equal(found.robust, exactly_robust(load_model(tmp_path), *test, 0.03))


@pytest.mark.parametrize("size", [(5, 30), (24, 9)])
def test_resizing_by_matrices_is_torchs(size):
    images = torch.rand(2, 3, 12, 14)
    expected = nn.functional.interpolate(images, size, mode="bilinear", antialias=True)
    torch.testing.assert_close(_Resize((3, 12, 14), (3, *size))(images), expected)
