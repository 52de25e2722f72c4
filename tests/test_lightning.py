"""The contract through MinimaxModule: the Trainer's settings give what a plain loop gives."""

import pytest
import torch
from helpers.trainers import BATCHES, Module, fit, trainer_with
from lightning.pytorch.plugins import MixedPrecision
from table import TABLE, assert_same, each, having, played, with_adam

import torch_minimax as tm
from torch_minimax.lightning import MinimaxModule


def plain_loop(row, batches, decay=1.0, dtype=torch.float64, **options):
    model, game = played(row, 0, dtype=dtype, **with_adam(row) | options)
    for batch in batches:
        game.step(lambda batch=batch: model(batch))
        for group in game.param_groups:
            group["lr"] *= decay
    return model.snapshot()


@each()
def test_max_steps_counts_game_steps(row, device):
    module = Module(row)
    trainer = fit(module, max_steps=4, accelerator=device, devices=1)
    assert trainer.global_step == module.game.steps == module.prepared == 4
    torch.testing.assert_close(module.model.snapshot(), plain_loop(row, BATCHES[:4]))
    assert module.optimizers().state_dict()["algorithm"] == module.game.name
    assert {"objective", "grad_evals", "primal_grad_norm", "dual_grad_norm"} <= trainer.callback_metrics.keys()


@each()
def test_accumulation_and_clipping(row):
    module, clip = Module(row), 0.5 if row.has("clipping") else None
    assert fit(module, accumulate_grad_batches=4, gradient_clip_val=clip).global_step == 2
    joined = [torch.cat(BATCHES[:4]), torch.cat(BATCHES[4:])]
    torch.testing.assert_close(module.model.snapshot(), plain_loop(row, joined, max_grad_norm=clip))


def test_clipping_by_value_or_refused():
    module = Module(TABLE[0])
    fit(module, gradient_clip_val=0.1, gradient_clip_algorithm="value")
    assert_same(module.model.snapshot(), plain_loop(TABLE[0], BATCHES, max_grad_value=0.1))
    with pytest.raises(tm.UnsupportedError, match="clipping"):
        fit(Module(TABLE[-1]), gradient_clip_val=0.1)


@each()
def test_resume_with_a_scheduler(row, tmp_path):
    schedule = "step" if row.has("scheduler") else None
    fit(Module(row, schedule), BATCHES[:3]).save_checkpoint(tmp_path / "half.ckpt")
    assert torch.load(tmp_path / "half.ckpt", weights_only=True)["optimizer_states"][0]["format"] == 1
    module = Module(row, schedule)
    fit(module, BATCHES[:3], tmp_path / "half.ckpt", max_epochs=2)
    assert_same(module.model.snapshot(), plain_loop(row, BATCHES[:3] * 2, 0.8 if schedule else 1.0))


@having("scheduler")
def test_epoch_scheduler(row):
    module = Module(row, "epoch")
    fit(module, BATCHES[:2], max_epochs=2)
    assert all(group["lr"] == pytest.approx(0.64 * group["initial_lr"]) for group in module.game.param_groups)


@each()
def test_fp16_scale_updates_once_a_step_and_overflow_skips(row):
    scaler = torch.amp.GradScaler("cpu", init_scale=2.0, growth_interval=1)
    batches = [batch.float() for batch in (BATCHES[0], BATCHES[1] * torch.inf, BATCHES[2])]
    module = Module(row, dtype=torch.float32)
    fit(module, batches, plugins=[MixedPrecision("16-mixed", "cpu", scaler)])
    assert scaler.get_scale() == 4 and module.game.steps == 2
    assert module.model.snapshot().isfinite().all()


@each(lambda row: row.calls)
def test_bf16(row):
    module, batches = Module(row, dtype=torch.float32), [batch.float() for batch in BATCHES]
    fit(module, batches, precision="bf16-mixed")
    with torch.autocast("cpu", torch.bfloat16):
        assert_same(module.model.snapshot(), plain_loop(row, batches, dtype=torch.float32))


@each()
def test_non_finite_gradient_stops_the_fit_with_the_weights_intact(row):
    module = Module(row)
    with pytest.raises(tm.NonFiniteError):
        fit(module, [*BATCHES[:2], BATCHES[2] * torch.nan])
    assert_same(module.model.snapshot(), plain_loop(row, BATCHES[:2]))


def test_attacks_work_under_inference_mode():
    class Evaluated(MinimaxModule):
        def __init__(self):
            super().__init__()
            self.net = torch.nn.Sequential(torch.nn.Linear(3, 3), torch.nn.BatchNorm1d(3))

        def test_step(self, batch, index):
            assert torch.is_inference_mode_enabled()
            images, labels = batch * 1, torch.zeros(len(batch), dtype=torch.long)
            self.log("moved", (tm.PGD(0.1, restarts=2)(self.net, images, labels) - images).abs().max())

        validation_step = test_step

    for run in (trainer_with().validate, trainer_with().test):
        found = run(Evaluated(), torch.utils.data.DataLoader(torch.full((4, 3), 0.5), 4), verbose=False)
        assert found[0]["moved"] == pytest.approx(0.1)


def test_a_stock_optimizer_is_refused():
    module = Module(TABLE[0])
    module.configure_optimizers = lambda: torch.optim.SGD(module.parameters())
    with pytest.raises(TypeError, match="one pair"):
        fit(module)
