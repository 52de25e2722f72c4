"""Mixed precision and device hygiene, for every algorithm."""

import pytest
import torch
from helpers.steps import failing_on, without_counter
from table import Game, assert_same, each, play, played, with_adam
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torch_minimax as tm


@each()
def test_grad_scaler(row, device):
    options = {"dtype": torch.float32, "device": device, **with_adam(row)}
    scaler = torch.amp.GradScaler(device, init_scale=4.0, growth_interval=1)
    model, game = played(row, 0, **options)
    play(game, model, 2, scaler=scaler)
    assert scaler.get_scale() == 16 and not game.skipped
    assert_same(model.snapshot(), played(row, 2, **options)[0].snapshot())

    point, state = model.snapshot(), without_counter(game)
    # The gradient passes through fp16, where 16 times 1e4 overflows, in the step's last pass.
    game.step(failing_on(row.calls or 2, model, lambda value: (value / 1e4).half().float() * 1e4), scaler=scaler)
    assert game.skipped and scaler.get_scale() == 8
    assert_same(model.snapshot(), point)
    assert_same(without_counter(game), state)
    game.step(model, scaler=scaler)
    assert_same(model.snapshot(), played(row, 3, **options)[0].snapshot())


@each()
def test_autocast_never_serves_stale_weights(row, device):
    def final(cache):
        x, y = (torch.full((2, 2), value, device=device, requires_grad=True) for value in (1.0, -0.5))
        game, eye = row([x], [y]), torch.eye(2, device=device)

        def closure():
            u, v = (torch.nn.functional.linear(eye, weight).float() for weight in (x, y))
            return (u * u - v * v / 2 + 0.3 * u * v).sum()

        with torch.autocast(device, torch.bfloat16, cache_enabled=cache):
            play(game, closure, 3)
            return torch.cat([x, y]), closure()

    assert_same(final(True), final(False))


def test_average_of_bfloat16_parameters_is_exact():
    x, y = (torch.ones(1, dtype=torch.bfloat16, requires_grad=True) for _ in range(2))
    game = tm.GDA([x], [y], 0.0, average="uniform")
    for value in [1.0] * 500 + [2.0] * 500:
        x.data.fill_(value)
        game.step(lambda: x @ y)
    with game.averaged():
        assert x.item() == 1.5


class OnlyOn(TorchDispatchMode):
    """Fails on any tensor that is read or made on another device."""

    def __init__(self, device):
        super().__init__()
        self.device = device

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **kwargs or {})
        if "profiler" not in str(function):
            devices = {
                leaf.device.type for leaf in tree_leaves((args, kwargs, result)) if isinstance(leaf, torch.Tensor)
            }
            assert devices <= {self.device}, function
        return result


@each(lambda row: row.calls)
@pytest.mark.parametrize("constraint", [None, tm.Box(0, 1), tm.L2Ball(1, dim=-1), tm.L1Ball(1), tm.Simplex()], ids=repr)
def test_no_host_sync_and_no_stray_cpu_tensor(row, constraint):
    # A meta tensor has no values, so any read from the host raises.
    model = Game(torch.float32, "meta")
    clipping = {"max_grad_norm": 1.0} if row.has("clipping") else {}
    game = model.pair(
        row, check_finite=False, average="uniform", constraint=constraint, dual_constraint=constraint, **clipping
    )
    with OnlyOn("meta"):
        play(game, lambda: model.point()[0].sum() * model.point()[1].sum(), 6)
    assert game.steps == 6


@pytest.mark.parametrize("norm", ["linf", "l2"])
def test_adversary_makes_no_host_sync(norm):
    model, images = torch.nn.Linear(4, 2, device="meta"), torch.empty(3, 4, device="meta")
    adversary = tm.PerturbationPlayer(9, (4,), 0.1, norm=norm, reset=0.1, device="meta")
    game = tm.AdversarialGDA(model.parameters(), adversary, 0.1, check_finite=False)
    with OnlyOn("meta"):
        inputs = adversary.visit(torch.arange(3, device="meta"), images)
        assert game.step(lambda: model(inputs).sum()).is_meta


@each(lambda row: row.has("base"))
def test_base_optimizer_makes_no_host_sync(row):
    with FakeTensorMode(allow_non_fake_inputs=True):
        x, y = torch.ones(3, requires_grad=True), torch.ones(3, requires_grad=True)
        game = row([x], [y], base=lambda groups: torch.optim.SGD(groups, momentum=0.5), check_finite=False)
        play(game, lambda: x @ y, 3)
    assert game.steps == 3
