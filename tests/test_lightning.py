"""The contract through MinimaxModule: the Trainer's settings give what a plain loop gives."""

import lightning.pytorch as pl
import pytest
import torch
from helpers.trainers import BATCHES, Module, fit, trainer_with
from lightning.pytorch.plugins import MixedPrecision
from table import FIXTURES, TABLE, Game, assert_same, each, each_kind, having, played, with_adam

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


@each_kind()
def test_accumulation_and_clipping(row):
    module, clip = Module(row), 0.5 if row.has("clipping") else None
    assert fit(module, accumulate_grad_batches=4, gradient_clip_val=clip).global_step == 2
    joined = [torch.cat(BATCHES[:4]), torch.cat(BATCHES[4:])]
    torch.testing.assert_close(module.model.snapshot(), plain_loop(row, joined, max_grad_norm=clip))


def test_clipping_by_value_or_refused():
    module = Module(TABLE["GDA"])
    fit(module, gradient_clip_val=0.1, gradient_clip_algorithm="value")
    assert_same(module.model.snapshot(), plain_loop(TABLE["GDA"], BATCHES, max_grad_value=0.1))
    with pytest.raises(tm.UnsupportedError, match="clipping"):
        fit(Module(TABLE["Auto"]), gradient_clip_val=0.1)


@each_kind()
def test_resume_with_a_scheduler(row, tmp_path):
    schedule = "step" if row.has("scheduler") else None
    fit(Module(row, schedule), BATCHES[:3]).save_checkpoint(tmp_path / "half.ckpt")
    assert torch.load(tmp_path / "half.ckpt", weights_only=True)["optimizer_states"][0]["format"] == 2
    module = Module(row, schedule)
    fit(module, BATCHES[:3], tmp_path / "half.ckpt", max_epochs=2)
    assert_same(module.model.snapshot(), plain_loop(row, BATCHES[:3] * 2, 0.8 if schedule else 1.0))


@having("scheduler")
def test_epoch_scheduler(row):
    module = Module(row, "epoch")
    fit(module, BATCHES[:2], max_epochs=2)
    assert all(group["lr"] == pytest.approx(0.64 * group["initial_lr"]) for group in module.game.param_groups)


@each_kind()
def test_fp16_scale_updates_once_a_step_and_overflow_skips(row):
    scaler = torch.amp.GradScaler("cpu", init_scale=2.0, growth_interval=1)
    batches = [batch.float() for batch in (BATCHES[0], BATCHES[1] * torch.inf, BATCHES[2])]
    module = Module(row, dtype=torch.float32)
    fit(module, batches, plugins=[MixedPrecision("16-mixed", "cpu", scaler)])
    assert scaler.get_scale() == 4 and module.game.steps == 2
    assert module.model.snapshot().isfinite().all()


@each_kind(lambda row: row.calls)
def test_bf16(row):
    module, batches = Module(row, dtype=torch.float32), [batch.float() for batch in BATCHES]
    fit(module, batches, precision="bf16-mixed")
    with torch.autocast("cpu", torch.bfloat16):
        assert_same(module.model.snapshot(), plain_loop(row, batches, dtype=torch.float32))


@each_kind()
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
    module = Module(TABLE["GDA"])
    module.configure_optimizers = lambda: torch.optim.SGD(module.parameters())
    with pytest.raises(TypeError, match="one pair"):
        fit(module)


class TwoLosses(MinimaxModule):
    def __init__(self, make, **options):
        super().__init__(**options)
        self.model, self.make, self.seen = Game(), make, []

    def primal_loss(self, batch):
        self.seen.append(("primal", batch[0].item()))
        return self.model(batch) if batch.isfinite().all() or self.skip_non_finite else None

    def dual_loss(self, batch):
        self.seen.append(("dual", batch[0].item()))
        return -self.model(batch) if batch.isfinite().all() or self.skip_non_finite else None

    def configure_optimizers(self):
        return self.make(self.model)


@each_kind()
@pytest.mark.parametrize("skip_non_finite", [False, True])
def test_a_loss_for_each_player_and_skipped_batches(row, skip_non_finite):
    module = TwoLosses(lambda model: model.pair(row, **with_adam(row)), skip_non_finite=skip_non_finite)
    with pytest.warns(UserWarning, match="skip"):
        trainer = fit(module, [BATCHES[0] * torch.nan, *BATCHES[:2], BATCHES[0] * torch.nan, BATCHES[2]])
    torch.testing.assert_close(module.model.snapshot(), plain_loop(row, BATCHES[:3]))
    assert module.skipped_steps == trainer.callback_metrics["skipped_steps"] == 2 and module.game.steps == 3
    assert trainer.callback_metrics["dual_loss"] == module.game.losses.dual.float()


def test_a_fresh_batch_for_each_dual_turn():
    module = TwoLosses(lambda model: model.pair(TABLE["AlternatingGDA-3"]), fresh_dual_batches=True)
    batches = list(torch.arange(8.0).double().view(8, 1))
    assert fit(module, batches, accumulate_grad_batches=6).global_step == module.game.steps == 2
    turns = [("dual", batch) for batch in (0, 3, 1, 4, 2, 5)] + [("primal", 2), ("primal", 5)]
    assert module.seen == [*turns, ("dual", 6), ("dual", 7), ("dual", 6), ("primal", 7)]
    with pytest.raises(ValueError, match="accumulate_grad_batches to 3"):
        fit(module, batches)


@pytest.mark.filterwarnings("error:.*lr_scheduler")
def test_a_scheduler_for_each_player(tmp_path):
    def make(model):
        game, StepLR = model.pair(TABLE["ExtraGradient"], base=torch.optim.Adam), torch.optim.lr_scheduler.StepLR
        return [game], [{"scheduler": StepLR(game.primal, 1, 0.5), "interval": "step"}, StepLR(game.dual, 1, 0.1)]

    fit(TwoLosses(make), BATCHES[:3]).save_checkpoint(tmp_path / "half.ckpt")
    fit(module := TwoLosses(make), BATCHES[:3], tmp_path / "half.ckpt", max_epochs=2)
    assert [group["lr"] for group in module.game.param_groups] == pytest.approx([0.2 / 64, 0.25 / 100])
    fit(module := TwoLosses(lambda model: [{"optimizer": (made := make(model))[0][0], "lr_scheduler": made[1][1]}]))
    assert module.game.dual.param_groups[0]["lr"] == pytest.approx(0.025)


class Normalised(MinimaxModule):
    def __init__(self):
        super().__init__(skip_non_finite=True)
        linear = torch.nn.utils.parametrizations.spectral_norm(torch.nn.Linear(2, 3))
        self.G, self.D = torch.nn.Sequential(linear, torch.nn.BatchNorm1d(3)), torch.nn.Linear(3, 1)

    def objective(self, batch):
        return self.D(self.G(batch)).tanh().square().mean()

    def configure_optimizers(self):
        return tm.ExtraGradient(self.G.parameters(), self.D.parameters(), 0.3, average=0.8, dual_average=None)


@pytest.mark.filterwarnings("ignore:skipping")
def test_buffers_are_known_and_the_average_loads_without_a_trainer(tmp_path):
    module, batches = Normalised(), [*torch.randn(5, 4, 2), torch.full((4, 2), torch.nan)]
    trainer = fit(module, batches)
    assert module.G[1].num_batches_tracked == 5 and module.G[1].running_mean.isfinite().all()
    trainer.save_checkpoint(tmp_path / "last.ckpt")
    deployed = Normalised()
    deployed.configure_optimizers = None  # it may need a trainer
    deployed.load_averaged(tmp_path / "last.ckpt")
    assert not torch.equal(deployed.G[1].running_mean, module.G[1].running_mean)
    with module.game.averaged():
        torch.testing.assert_close(deployed.state_dict(), module.state_dict())
    trainer.save_checkpoint(tmp_path / "bare.ckpt", weights_only=True)
    with pytest.raises(ValueError, match="no optimizer state"):
        deployed.load_averaged(tmp_path / "bare.ckpt")


def test_the_average_of_a_format_1_checkpoint_loads(tmp_path):
    entry = torch.load(FIXTURES / "format_1.pt", weights_only=True)["GDA"]
    weights = {f"model.{name}": tensor for name, tensor in entry["model"].items()}
    torch.save({"state_dict": weights, "optimizer_states": [entry["game"]]}, tmp_path / "old.ckpt")
    module = Module(TABLE["GDA"]).load_averaged(tmp_path / "old.ckpt")
    assert_same(module.model.y[1].detach(), entry["game"]["state"][3]["average"])


@pytest.mark.parametrize("key", ["objective", "dual_loss", "dual_grad_norm"])
def test_a_monitored_value_is_the_present_one(key, tmp_path):
    module, expected = Module(TABLE["ExtraGradient"]), []

    def note(*unused):
        game = module.game
        values = {"objective": game.losses.primal, "dual_loss": game.losses.dual}
        expected.append(float(values[key] if key in values else game.grad_norms["dual"]))

    module.on_train_batch_end = note
    saver = pl.callbacks.ModelCheckpoint(tmp_path, monitor=key, save_top_k=-1, every_n_train_steps=2)
    fit(module, callbacks=[saver], enable_checkpointing=True)
    assert [float(value) for value in saver.best_k_models.values()] == pytest.approx(expected[1::2])
