"""The network for digits, which thresholds its pixels."""

import itertools

import pytest
import torch
from helpers.runs import configured, run
from torch_minimax.recipes import load_model
from torch_minimax.recipes.models import deep, thresholded
from torch_minimax.recipes.models.threshold import Threshold
from torch_minimax.recipes.robust.accuracy import pgd
from torch_minimax.recipes.robust.adversaries import NoiseFGSM


def test_values_and_gradient(device):
    pixels = torch.tensor([0.0, 0.4, 0.45, 0.5, 0.6, 1.0], device=device, requires_grad=True)
    (found := Threshold()(pixels)).backward(weights := torch.arange(6.0, device=device))
    assert found.tolist() == pytest.approx([0, 0, 0.25, 0.5, 1, 1], abs=1e-6) and torch.equal(pixels.grad, weights)


def test_it_hides_nothing_from_a_gradient_attack():
    """Behind it is a linear model, whose worst case is at a corner of the ball."""
    model, images = torch.nn.Sequential(Threshold(), torch.nn.Linear(6, 2)), torch.rand(300, 6) ** 3
    labels = model(images).argmax(dim=1)
    corners = images + torch.tensor(list(itertools.product((-0.3, 0.3), repeat=6)))[:, None]
    robust = (model(corners.clamp(0, 1)).argmax(dim=2) == labels).all(dim=0)
    assert 0.1 < robust.float().mean() < 0.9
    assert torch.equal(model(pgd(0.3, "linf")(model, images, labels)).argmax(dim=1) == labels, robust)


@pytest.mark.parametrize(("norm", "network"), [("linf", "thresholded"), ("l2", "deep"), ("L2", "deep"), (2, "deep")])
def test_mnist_has_it_under_linf_only(norm, network):
    assert configured("data=mnist", f"norm={norm}").model._target_.endswith(network)


@pytest.mark.usefixtures("undrawn")
def test_a_result_under_l2_and_too_large_a_radius_have_warnings(tmp_path, capsys):
    quick = ["eval=pgd", "test_size=10"]
    run(tmp_path / "run", "preset=digits", "baselines=[]", "train_size=20", "epochs=1", "epsilon=0.35", *quick)
    assert "0.4375 gets past" in capsys.readouterr().out
    assert isinstance(load_model(tmp_path / "run")[0], Threshold)
    run(tmp_path / "l2", "experiment=evaluate", f"run='{tmp_path}/run'", "norm=l2", "epsilon=2", *quick)
    reports = [(tmp_path / name / "evaluation_single_loop.txt").read_text() for name in ("run", "l2")]
    assert ["misleads L2" in report for report in reports] == [False, True]


@pytest.mark.parametrize(("network", "most"), [(thresholded, 3 * 0.195), (deep, 1.0)])
def test_n_fgsms_noise_stays_under_it(network, most):
    adversary = NoiseFGSM(configured("data=mnist"), network())
    attacked = adversary.attack(torch.zeros(8, 1, 28, 28), torch.arange(8), 0.375)
    assert attacked.max() == pytest.approx(most, abs=0.01)
