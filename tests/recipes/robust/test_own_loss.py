"""A loss of the user's own, under every method."""

import pytest
import torch
from helpers.runs import TINY, run
from table import assert_same
from torch.nn.functional import cross_entropy, mse_loss
from torch_minimax.recipes import load_model
from torch_minimax.recipes.robust.adversaries import ADVERSARIES

import torch_minimax as tm

pytestmark = pytest.mark.usefixtures("brief")
SHORT = [*TINY, "train_size=20", "batch_size=10", "epochs=2", "pgd.steps=2", "free.replays=2"]
EVERY_METHOD = f"method=[{','.join(ADVERSARIES)}]"
GAPS = []


def each(model, clean, perturbed, labels):
    return cross_entropy(model(perturbed), labels, reduction="none")


def mean(model, clean, perturbed, labels):
    return cross_entropy(model(perturbed), labels)


def trades(model, clean, perturbed, labels):
    return tm.trades_loss(model(clean), model(perturbed), labels)


def pairing(model, clean, perturbed, labels):
    GAPS.append((perturbed - clean).abs().max().item())
    return cross_entropy(outputs := model(clean), labels) + mse_loss(model(perturbed), outputs)


@pytest.mark.parametrize(
    ("own", "ours", "more"),
    [
        ("mean", "cross_entropy", [EVERY_METHOD]),
        ("each", "cross_entropy", ["method=[single_loop,fgsm]", "worst_class=true", "weight_radius=0.1"]),
        ("trades", "trades", ["weight_radius=0.1"]),
    ],
)
def test_one_of_ours_written_out_trains_the_same_models(own, ours, more, tmp_path):
    found = run(tmp_path / "own", *SHORT, *more, "augment.padding=2", f"loss=test_own_loss.{own}")
    for method, row in run(tmp_path / "ours", *SHORT, *more, "augment.padding=2", f"loss={ours}").items():
        assert found[method]["passes"] == row["passes"]
        assert_same(*(load_model(tmp_path / name, method).state_dict() for name in ("own", "ours")))


@pytest.mark.parametrize("method", ADVERSARIES)
def test_clean_and_perturbed_are_the_same_crop_within_the_radius(method, tmp_path):
    GAPS.clear()
    settings = ["augment.padding=4", "epsilon_warmup=0", "train_radius=1", "single_loop.reset=0", f"method={method}"]
    run(tmp_path, *SHORT, *settings, "loss=test_own_loss.pairing")
    assert max(GAPS) == pytest.approx({"natural": 0, "n_fgsm": 0.3}.get(method, 0.1), abs=1e-3)


def logits(model, clean, perturbed, labels):
    return model(perturbed)


def column(model, clean, perturbed, labels):
    return each(model, clean, perturbed, labels)[:, None]


def number(model, clean, perturbed, labels):
    return mean(model, clean, perturbed, labels).item()


def error_rate(model, clean, perturbed, labels):
    return (model(perturbed).argmax(dim=1) != labels).float()


def without_the_model(model, clean, perturbed, labels):
    return (perturbed - clean).sum()


def unperturbed(model, clean, perturbed, labels):
    return cross_entropy(model(clean), labels)


def failing(model, clean, perturbed, labels):
    return torch.add(model, 1)


@pytest.mark.parametrize(
    ("loss", "more", "message"),
    [
        ("logits", [], r"of shape \(4,\), or with their mean; it returned shape \(4, 10\)"),
        ("column", [], r"returned shape \(4, 1\)"),
        ("number", [], "returned a float"),
        ("error_rate", [], "with no gradient"),
        ("without_the_model", [], "with respect to the model's weights"),
        ("unperturbed", ["method=[pgd,free]"], "method=free cannot ascend it"),
        ("mean", ["worst_class=true"], "returns their mean"),
        ("mse_loss.nowhere", [], "cannot import loss="),
        ("run.__name__", [], r"must be a function of \(model, clean, perturbed, labels\)"),
        ("failing", [], "loss=test_own_loss.failing raised TypeError"),
    ],
)
def test_a_mistake_is_named_before_anything_trains(loss, more, message, tmp_path, capsys):
    with pytest.raises(ValueError, match=message):
        run(tmp_path / "run", *SHORT, f"loss=test_own_loss.{loss}", *more)
    assert not (tmp_path / "run").exists() and ": training" not in capsys.readouterr().out


def test_a_loss_that_ignores_the_attack_is_among_the_reports_doubts(tmp_path):
    run(tmp_path, *SHORT, "method=pgd", "loss=test_own_loss.unperturbed")
    assert "every method is natural training" in (tmp_path / "report.html").read_text()
