"""Attacks, evaluation and the image recipes give the CPU's results on the simulated accelerator."""

from unittest import mock

import pytest
import torch
from helpers.device import DEVICE, counting, sharing_the_cpus_random_stream
from helpers.runs import run
from table import LONG
from torch import nn
from torch.testing import assert_close
from torch_minimax.recipes import load_model
from torch_minimax.recipes.experiments.evaluate.processes import device_named

import torch_minimax as tm
from torch_minimax.robust.attacks.climbing import ascend, search
from torch_minimax.robust.attacks.fab import fab
from torch_minimax.robust.threats.threat import Neighbourhood

pytestmark = pytest.mark.second_device
NORMALISED = {"mean": [0.5, 0.4], "std": [0.25, 0.5]}
FEW_ITERATIONS = mock.patch("torch_minimax.robust.attacks.ensemble._ITERATIONS", 5)


def on_both(work):
    """What ``work`` returns for the device and for the CPU, with the same random numbers."""
    ends = []
    with sharing_the_cpus_random_stream():
        for device in (DEVICE, "cpu"):
            torch.manual_seed(0)
            ends.append(work(device))
    return ends


def classifier_and_data(device):
    model = nn.Sequential(nn.Conv2d(2, 3, 3), nn.BatchNorm2d(3), nn.Tanh(), nn.Flatten(), nn.Linear(12, 4)).eval()
    images = torch.rand(6, 2, 4, 4)
    images = (images - torch.tensor([0.5, 0.4]).view(2, 1, 1)) / torch.tensor([0.25, 0.5]).view(2, 1, 1)
    labels = model(images).argmax(dim=1)
    return model.to(device), images.to(device), labels.to(device)


@pytest.mark.parametrize("norm", ["linf", "l2"])
@pytest.mark.parametrize(
    "options", [{}, {"restarts": 2}, {"early_stop": True, "restarts": 2}, {"targeted": True}], ids=str
)
def test_pgd(norm, options):
    attack = tm.PGD(0.1, 3, norm=norm, bounds=(torch.zeros(2, 1, 1), 1), **NORMALISED, **options)
    assert_close(*on_both(lambda device: attack(*classifier_and_data(device)).cpu()))


@pytest.mark.parametrize("table", [DEVICE, "cpu"])
@pytest.mark.parametrize("indices", [DEVICE, "cpu"])
def test_kept_perturbations_with_the_table_and_the_indices_anywhere(table, indices):
    def train(device):
        model, images, labels = classifier_and_data(device)
        options = {"augment": tm.CropFlip(1), "reset": 0.3, "device": table if device == DEVICE else "cpu"}
        game = tm.AdversarialGDA(model.train(), tm.PerturbationPlayer(6, (2, 4, 4), 0.1, **NORMALISED, **options), 0.1)
        for _ in range(3):
            inputs = game.dual.visit(torch.arange(6, device=indices), images)
            clean = model(game.dual.clean(inputs))
            game.step(lambda: tm.trades_loss(clean, model(inputs), labels))
        return game.dual.table.cpu(), model.cpu().state_dict()

    assert_close(*on_both(train))


@pytest.mark.parametrize(("norm", "epsilon"), [("linf", 0.03), ("l2", 0.12)])
@pytest.mark.parametrize("attacks", [("apgd", "apgd_targeted", "square"), "race"])
@FEW_ITERATIONS
def test_evaluate(norm, epsilon, attacks):
    def withstood(device):
        model, images, labels = classifier_and_data("cpu")
        options = {"norm": norm, "attacks": attacks, "targets": 1, "queries": 5, "progress": False, **NORMALISED}
        return tm.evaluate(model.to(device), (images, labels), epsilon, **options).withstood

    found, expected = on_both(withstood)
    assert torch.equal(found, expected) and expected.min() < expected.max()


@pytest.mark.parametrize("norm", ["linf", "l2"])
def test_the_races_steps_and_queries_do_not_make_the_host_wait(norm):
    model, images, labels = classifier_and_data(DEVICE)
    around = Neighbourhood(images, 1e-4, norm, tm.Box()).inexact()
    with torch.no_grad(), counting() as ascent:
        ascend(model, around, labels, (labels + 1) % 4, None, 10)
        fab(model, around, labels, (labels + 1) % 4)
    with torch.no_grad(), counting() as searching:
        search(model, around, labels, images, 200, 64)
    assert not ascent.waits.total() and 0 < searching.waits.total() <= 3


def rows_in_a_race(count, **options):
    """The rows of each call of a small network, and the traffic."""
    model, images = nn.Sequential(nn.Linear(20, 16), nn.Tanh(), nn.Linear(16, 10)), torch.rand(count, 20)
    data, rows = (images, model(images).argmax(dim=1)), []
    model.to(DEVICE).register_forward_pre_hook(lambda _, inputs: rows.append(len(inputs[0])))
    with counting() as traffic:
        assert 0 < tm.evaluate(model, data, 0.02, attacks="race", progress=False, **options).robust_accuracy < 1
    return rows, traffic


def test_a_race_waits_and_launches_little():
    traffic = rows_in_a_race(200)[1]
    assert traffic.waits.total() <= 150 and traffic.kernels.total() <= 25_000


@mock.patch("torch_minimax.robust.attacks.race.ROUNDS", [])
def test_the_races_batches_follow_the_devices_memory():
    assert max(rows_in_a_race(600)[0]) == 600 and max(rows_in_a_race(600, batch_size=100)[0]) == 100
    with mock.patch.object(torch.get_device_module(DEVICE), "mem_get_info", lambda device: (10**6, 10**6)):
        assert max(rows_in_a_race(600)[0]) == 250


def test_evaluate_finds_the_device_of_a_model_without_parameters():
    model, data = nn.BatchNorm1d(3, affine=False).to(DEVICE), (torch.eye(3), torch.arange(3))
    assert tm.evaluate(model, data, 0.1, attacks=[tm.PGD(0.1, 2)], progress=False).robust_accuracy == 1


@pytest.mark.parametrize("place", ["cpu", DEVICE])
@FEW_ITERATIONS
def test_evaluate_leaves_every_generator_as_it_was(place):
    model, data = nn.Linear(3, 3, device=place), (torch.eye(3), torch.arange(3))
    model.load_state_dict({"weight": torch.eye(3), "bias": -torch.ones(3)})
    states = [torch.get_rng_state, torch.get_device_module(DEVICE).get_rng_state]
    before = [state() for state in states]
    assert tm.evaluate(model, data, 0.1, targets=1, queries=2, progress=False).robust_accuracy == 1
    assert_close([state() for state in states], before)


SMALL = "train_size=24", "batch_size=8", "held_out=4", "test_size=6", "epochs=1", "trainer.precision=32-true"
ROBUST = *SMALL, "baselines=[]", "eval=pgd", "eval.attack.steps=2", "eval.sweep_images=2", "optimizer=sgd"
RECIPES = {
    "default": (*ROBUST, "optimizer=muon", "priority=true", "epochs=2"),
    "the other methods": (*ROBUST, "method=[pgd,fgsm,n_fgsm,free]", "loss=trades", "augment.flip=true", "pgd.steps=1"),
    "table on the host": (*ROBUST, "single_loop.table_on_host=true", "preset=colour", "+model.width=2"),
    "kept weights and a loss of the user's": (
        *ROBUST,
        *("keep=[best,average]", "preset=colour", "+model.width=2", "mean=[0.3]", "std=[0.4]", "seeds=2"),
        "loss=test_attacks_on_a_device.paired_logits",
    ),
    "finite_max": (
        "experiment=finite_max",
        *SMALL,
        "method=hard_max",
        "algorithm=gda",
        "eval_steps=1",
        "curve_points=1",
    ),
    # Adam's usual eps would blow up the rounding of a gradient that is nearly zero.
    "wgan_images": ("experiment=wgan_images", *SMALL[:2], "epochs=1", "method=extra_adam", "samples=8", "+base.eps=1"),
}


def paired_logits(model, clean, perturbed, labels):
    answers = model(perturbed)
    return nn.functional.cross_entropy(answers, labels) + (answers - model(clean)).square().mean()


@pytest.mark.parametrize("name", [pytest.param(name, marks=LONG if "user" in name else ()) for name in RECIPES])
def test_a_recipe(name, tmp_path):
    def trained(device):
        results = run(tmp_path / device, *RECIPES[name], f"trainer.accelerator={device}")
        for row in results.values():
            row.pop("train_seconds")
        figures = {(method, key): value for method, row in results.items() for key, value in row.items() if value}
        return figures, [load_model(tmp_path / device, method).state_dict() for method in results]

    with (
        mock.patch("torch_minimax.recipes.reporting.figures._draw"),
        mock.patch("torch_minimax.robust.evaluation.evaluate._LOOKS", 1),
        mock.patch("torch_minimax.recipes.robust.evaluator._FIGURE_STEPS", 1),
        mock.patch("torch_minimax.recipes.robust.evaluator._FIGURE_QUERIES", 1),
        mock.patch("torch_minimax.recipes.robust.evaluator._SHARES", (0.5, 1)),
    ):
        assert_close(*on_both(trained), rtol=1e-3, atol=1e-4)


def test_the_evaluate_recipe_takes_any_accelerator():
    assert device_named("auto").type == DEVICE


def test_the_table_must_fit_where_it_is_kept(tmp_path):
    small = mock.patch.object(torch.get_device_module(DEVICE), "mem_get_info", lambda device: (10**4, 10**4))
    with small, pytest.raises(ValueError, match=rf"{DEVICE}:0 .*table_on_host"):
        run(tmp_path, f"trainer.accelerator={DEVICE}")
