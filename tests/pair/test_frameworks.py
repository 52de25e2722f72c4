"""Pairs under the real Fabric and Accelerate, and in a plain LightningModule."""

import lightning.pytorch as pl
import pytest
import torch
from accelerate import Accelerator
from accelerate.state import AcceleratorState, GradientState
from helpers.trainers import BATCHES, fit
from lightning.fabric import Fabric
from lightning.fabric.plugins import MixedPrecision
from lightning.pytorch.core.optimizer import LightningOptimizer
from table import TABLE, Game, assert_same, each_kind, having, played, with_adam

import torch_minimax as tm


def plain_loop(row, batches, dtype=torch.float64):
    model, game = played(row, 0, dtype=dtype, **with_adam(row))
    for batch in batches:
        game.step(lambda: model(batch))
    return model.snapshot()


def calling(backward, loss):
    def closure():
        backward(value := loss())
        return value

    return closure


class Unmixed(Game):
    """Runs in float32 under any autocast, so that only the loss scale tells precisions apart."""

    def forward(self, batch=None):
        with torch.autocast("cpu", enabled=False):
            return super().forward(None if batch is None else batch.float())


def fabric_with(precision, **options):
    if precision != "16-mixed":
        return Fabric(accelerator="cpu", precision=precision, **options)
    scaler = torch.amp.GradScaler("cpu", 4.0, growth_interval=1)
    return Fabric(accelerator="cpu", plugins=MixedPrecision(precision, "cpu", scaler), **options)


@each_kind()
@pytest.mark.parametrize("precision", ["32-true", "bf16-mixed", "16-mixed"])
def test_fabric(row, precision):
    fabric, bare = fabric_with(precision), Unmixed(torch.float32)
    model, game = fabric.setup(bare, bare.pair(row, **with_adam(row)))
    batch = torch.ones(1)
    f, negated = lambda: model(batch), lambda: -model(batch)
    game.step(calling(fabric.backward, f))
    game.step(primal=calling(fabric.backward, f), dual=negated)
    if precision == "16-mixed":
        game.step(calling(fabric.backward, lambda: model(batch * torch.inf)))
        assert game.skipped and fabric.strategy.precision.scaler.get_scale() == 8
    game.step(f)
    assert_same(bare.snapshot(), plain_loop(row, [batch] * 3, torch.float32))
    assert game.steps == 3 and game.losses.dual is not None


@each_kind(lambda row: row.has("extrapolate") or row.name in ("GDA", "OptimisticGDA"))
def test_fabric_without_closures(row, tmp_path):
    class Counter:
        steps = 0

        def on_after_optimizer_step(self, strategy, optimizer):
            self.steps += 1

    counter, bare = Counter(), Unmixed(torch.float32)
    fabric = fabric_with("16-mixed", callbacks=counter)
    model, game = fabric.setup(bare, bare.pair(row, **with_adam(row)))
    for _ in range(3):
        for half in (game.extrapolate, game.step)[not row.has("extrapolate") :]:
            game.zero_grad()
            fabric.backward(model(torch.ones(1)))
            half()
        fabric.save(tmp_path / "state.ckpt", {"game": game})
        fabric.load(tmp_path / "state.ckpt", {"game": game})
    assert_same(bare.snapshot(), plain_loop(row, [torch.ones(1)] * 3, torch.float32))
    assert counter.steps == 3


def test_settings_made_on_fabrics_wrapper_reach_the_pair():
    game = Fabric(accelerator="cpu").setup_optimizers(Game().pair(TABLE["GDA"]))
    game.clip_gradients(0.5)
    assert game.optimizer.max_grad_norm == 0.5


@pytest.fixture
def accelerated():
    def prepare(row, steps, dtype=torch.float64, scaler=None):
        accelerator, model = Accelerator(cpu=True, gradient_accumulation_steps=steps), Game(dtype)
        accelerator.scaler = scaler  # Accelerate makes one only on a GPU
        return accelerator, *accelerator.prepare(model, model.pair(row, **with_adam(row)))

    yield prepare
    AcceleratorState._reset_state(True)
    GradientState._reset_state()


@each_kind()
@pytest.mark.parametrize("scaled", [False, True])
def test_accelerate(row, scaled, accelerated):
    scaler = torch.amp.GradScaler("cpu", 4.0) if scaled else None
    accelerator, model, game = accelerated(row, 1, torch.float32, scaler)
    game.step(calling(accelerator.backward, model))
    game.step(primal=model, dual=calling(accelerator.backward, lambda: -model()))
    if scaled:
        game.step(lambda: model() * torch.inf)
        assert accelerator.optimizer_step_was_skipped
    assert_same(model.snapshot(), plain_loop(row, [None] * 2, torch.float32))


@each_kind()
def test_accelerates_accumulation_counts_every_batch_or_is_refused(row, accelerated):
    accelerator, model, game = accelerated(row, 3)

    def train():
        for batch in BATCHES:
            with accelerator.accumulate(model):
                game.step(calling(accelerator.backward, lambda: game.zero_grad() or model(batch)))

    if game.optimizer.simultaneous:
        train()
        torch.testing.assert_close(model.snapshot(), plain_loop(row, torch.cat(BATCHES).chunk(2)))
    else:
        with pytest.raises(tm.UnsupportedError, match="several passes"):
            train()
        assert_same(model.snapshot(), Game().snapshot())


@each_kind()
def test_accumulating_inside_the_closure_serves_every_method(row, accelerated):
    accelerator, model, game = accelerated(row, 3)

    def closure():
        for batch in batches:
            with accelerator.accumulate(model):
                accelerator.backward(model(batch))

    for batches in (BATCHES[:3], BATCHES[3:]):  # noqa: B007
        game.step(closure)
    torch.testing.assert_close(model.snapshot(), plain_loop(row, torch.cat(BATCHES).chunk(2)))


def test_what_accelerate_would_get_wrong_is_refused(accelerated):
    accelerator, model, game = accelerated(TABLE["GDA"], 2)
    with pytest.raises(tm.UnsupportedError, match="gradient_accumulation_steps=1"):
        game.step([calling(accelerator.backward, model)] * 2)
    with accelerator.accumulate(model), pytest.raises(tm.UnsupportedError, match=r"accelerator\.backward"):
        game.step(model)
    stock = accelerator.prepare(torch.optim.SGD(model.parameters(), 1.0))
    stock.step(lambda: pytest.fail("Accelerate treats other optimizers as it did"))
    assert_same(model.snapshot(), Game().snapshot())


class Plain(pl.LightningModule):
    def __init__(self, row):
        super().__init__()
        self.model, self.row = Game(), row

    def training_step(self, batch, index):
        return self.model(batch) if batch.isfinite().all() else None

    def configure_optimizers(self):
        return self.model.pair(self.row, **with_adam(self.row))


@each_kind()
@pytest.mark.filterwarnings("ignore:.*None")
def test_a_plain_lightning_module(row):
    module = Plain(row)
    fit(module, [*BATCHES[:2], BATCHES[0] * torch.nan, BATCHES[2]])
    assert_same(module.model.snapshot(), plain_loop(row, BATCHES[:3]))


@each_kind()
def test_a_plain_modules_accumulation_counts_every_batch_or_is_refused(row):
    module = Plain(row)
    if module.configure_optimizers().simultaneous:
        fit(module, accumulate_grad_batches=3)
        torch.testing.assert_close(module.model.snapshot(), plain_loop(row, torch.cat(BATCHES).chunk(2)))
    else:
        with pytest.raises(tm.UnsupportedError, match="MinimaxModule"):
            fit(module, accumulate_grad_batches=3)


@having("extrapolate")
def test_manual_optimization(row):
    class Manual(Plain):
        def training_step(self, batch, index):
            game = self.optimizers()
            if index % 2:
                game.step(primal=lambda: self.model(batch), dual=lambda: -self.model(batch))
                return
            for half in (game.extrapolate, game.step):
                self.manual_backward(self.model(batch))
                half()

    module = Manual(row)
    module.automatic_optimization = False
    assert fit(module).global_step == 6
    assert_same(module.model.snapshot(), plain_loop(row, BATCHES))


@pytest.mark.parametrize("around", [lambda game: game, tm.Lookahead], ids=["bare", "lookahead"])
@pytest.mark.parametrize("framework", ["none", "lightning", "fabric", "accelerate"])
def test_an_assignment_on_a_wrapper_reaches_the_pair(framework, around, accelerated):
    wrap = {
        "none": lambda game: game,
        "lightning": LightningOptimizer,
        "fabric": Fabric(accelerator="cpu").setup_optimizers,
        "accelerate": Accelerator(cpu=True).prepare,
    }[framework]
    pair = tm.AdversarialGDA(torch.nn.Linear(2, 2), tm.GroupWeights(2), 0.1)
    wrapper = wrap(around(pair))
    wrapper.dual_steps, wrapper.weight_radius = 3, 0.5
    assert (pair.dual_steps, pair.weight_radius) == (wrapper.dual_steps, wrapper.weight_radius) == (3, 0.5)
