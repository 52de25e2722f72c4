"""The command replays a graph wherever that trains the same model, and otherwise says why it does not."""

import contextlib
import io
import itertools
import math
import random
from unittest import mock

import pytest
from helpers.device import DEVICE, IS_SIMULATED
from helpers.runs import run
from table import LONG
from torch import nn
from torch.testing import assert_close
from torch_minimax.recipes.robust.classifier import RobustClassifier
from torch_minimax.recipes.training import loop

pytestmark = pytest.mark.second_device
SLOW = LONG if IS_SIMULATED else ()
#: Batches of two sizes, and a step that logs among the replays.
STEPS = "train_size=29", "batch_size=3", "epochs=2", "trainer.log_every_n_steps=7", "trainer.precision=32-true"
ROBUST = "baselines=[]", "held_out=2", "watch_steps=1", "model._target_=test_replayed_recipes.network"
SMOOTH = "optimizer=sgd", "lr=0.01", "augment.padding=1", "epsilon_warmup=0.9"
REPLAYED = {
    "single_loop": (*ROBUST, *SMOOTH, "worst_class=true", "priority=true", "trainer.gradient_clip_val=1"),
    "n_fgsm": (*ROBUST, *SMOOTH, "method=n_fgsm", "trainer.gradient_clip_val=1"),
    "Muon": (*ROBUST, "method=natural", "optimizer=muon"),
    "free": (*ROBUST, *SMOOTH, "method=free", "free.replays=2", "epochs=1"),
    "pgd": (*ROBUST, *SMOOTH, "method=pgd", "pgd.steps=2", "loss=trades"),
    "fgsm": (*ROBUST, *SMOOTH, "method=fgsm", "norm=l2"),
    "finite_max": ("experiment=finite_max", "method=egda", "held_out=2", "epsilon_warmup=0.9", ROBUST[-1], "lr=1e-4"),
    "wgan_images": ("experiment=wgan_images", "method=optimistic_adam", "samples=8", "channels=2", "+base.eps=1"),
}


def network(middle=nn.Tanh):
    layers = nn.AvgPool2d(7), nn.Flatten(), nn.Linear(16, 8), middle(), nn.Linear(8, 8, False), nn.BatchNorm1d(8)
    return nn.Sequential(*layers, nn.Linear(8, 10))


class _TrainedError(Exception):
    pass


def trained(folder, *settings):
    """The module after its training, and the log."""
    modules, log = [], io.StringIO()

    def fit(module, name):
        modules.append(module)
        loop.fit(module, name)
        raise _TrainedError

    with contextlib.ExitStack() as stack:
        for recipe in ("adversarial_training", "finite_max", "wgan_images"):
            stack.enter_context(mock.patch(f"torch_minimax.recipes.experiments.{recipe}.fit", fit))
        stack.enter_context(contextlib.redirect_stdout(log)), stack.enter_context(pytest.raises(_TrainedError))
        run(folder, f"trainer.accelerator={DEVICE}", *STEPS, *settings)
    return modules[0], log.getvalue()


@pytest.mark.parametrize("name", [pytest.param(name, marks=SLOW if i > 2 else ()) for i, name in enumerate(REPLAYED)])
def test_replays_train_what_plain_steps_do(name, tmp_path):
    def figures(module):
        return [{key: row[key] for key in ("grad_evals", "passes", "train_loss")} for row in module.history]

    replayed, log = trained(tmp_path / "replayed", *REPLAYED[name])
    assert f"with the images on {DEVICE}:0, replaying a graph" in log, log
    plain, log = trained(tmp_path / "plain", *REPLAYED[name], "replay=false")
    assert "stepping plainly, since replay=false" in log
    assert_close(*((each.state_dict(), figures(each)) for each in (replayed, plain)), rtol=2e-3, atol=2e-4)


class Counting(nn.Module):
    def __init__(self):
        super().__init__()
        self.calls = itertools.count()

    def forward(self, features):
        return features * (1 + next(self.calls) / 1000)


class Drawing(nn.Module):
    def forward(self, features):
        return features * random.random() if self.training else features


class Reading(nn.Module):
    def forward(self, features):
        return features / features.abs().max().item()


def with_middle(name):
    return f"+model.middle={{_target_:test_replayed_recipes.{name},_partial_:true}}"


PLAIN = {
    "calls test_replayed_recipes.forward": [with_middle("Counting")],
    "draws random numbers on the CPU": [with_middle("Drawing"), "replay=true"],
    "waits for the device at": [with_middle("Reading"), "replay=true"],
    "several devices or batches": ["trainer.accumulate_grad_batches=2"],
    "a callback": ["+trainer.callbacks._target_=lightning.pytorch.callbacks.Timer"],
    "too few steps": ["trainer.log_every_n_steps=1"],
}


@pytest.mark.parametrize("reason", PLAIN)
def test_what_a_graph_would_get_wrong_is_stepped_plainly(reason, tmp_path):
    log = trained(tmp_path, *ROBUST, "optimizer=sgd", "epochs=1", *PLAIN[reason])[1]
    assert reason in log.partition("stepping plainly, since")[2] and "replaying" not in log, log


def test_steps_that_overflow_in_half_precision_are_no_divergence(tmp_path):
    module, log = trained(tmp_path, *ROBUST, "optimizer=sgd", "trainer.precision=16-mixed", "epochs=3")
    assert "replaying" in log and not module.diverged and 0 < module.skipped_steps < 15, log


def test_images_that_do_not_fit_stay_on_the_host(tmp_path):
    with mock.patch.object(loop, "_DATA_SHARE", 0):
        assert "with the images on cpu, replaying" in trained(tmp_path, *ROBUST, "optimizer=sgd", "epochs=1")[1]


def test_a_bad_step_among_the_replays_ends_the_training_as_diverged(tmp_path):
    def spoil(module, batch, batch_idx):
        if batch_idx == 5:
            batch[1].fill_(math.nan)

    with mock.patch.object(RobustClassifier, "on_train_batch_start", spoil):
        module, log = trained(tmp_path, *ROBUST, "optimizer=sgd")
    assert module.diverged and module.global_step == 6 and "replaying" in log
    assert all(each.isfinite().all() for each in module.state_dict().values())
