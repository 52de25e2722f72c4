"""What one step promises, for every algorithm."""

import math
from functools import partial

import pytest
import torch
from helpers.steps import failing_on, without_counter
from table import (
    CONSTANTS,
    TABLE,
    Game,
    assert_same,
    each,
    each_kind,
    each_rule,
    having,
    lacking,
    play,
    played,
    scalars,
    with_adam,
)

import torch_minimax as tm
from torch_minimax.tensors.screening import all_finite


@each()
def test_value_calls_and_gradients(row, device):
    model, game = played(row, 0, device)
    calls, start = [], model().item()
    for param in model.parameters():
        param.grad = torch.full_like(param, math.nan)
    with torch.no_grad():
        value = game.step(lambda: calls.append(model()) or calls[-1])
    assert not value.requires_grad and value.item() == calls[0].item() and game.grad_evals == len(calls)
    assert all(param.grad is None for param in model.parameters())
    assert all(isinstance(optimizer, torch.optim.Optimizer) for optimizer in (game, game.primal, game.dual))
    if row.calls:
        before = game.grad_evals
        game.step(model)
        assert game.grad_evals - before == row.calls and value.item() == pytest.approx(start)


@each_kind()
def test_two_losses(row):
    # Each loss has a term in the other player that must not reach that player.
    model, game = played(row, 0)

    def losses():
        value, (x, y) = model(), model.point()
        return value + 7 * y.sum(), 5 * x.sum() - value

    play(game, losses, 4)
    torch.testing.assert_close(model.snapshot(), played(row, 4)[0].snapshot())


def test_only_the_player_that_needs_it_is_differentiated():
    model, game = played(TABLE["AlternatingGDA-3"], 0)
    seen = []
    model.x[0].register_hook(lambda grad: seen.append("x"))
    model.y[0].register_hook(lambda grad: seen.append("y"))
    game.step(model)
    assert seen == ["y", "y", "y", "x"]


@each()
@pytest.mark.parametrize("warm", [0, 2])
@pytest.mark.parametrize("error", [tm.NonFiniteError, KeyboardInterrupt])
def test_a_failure_in_any_pass_undoes_the_step(row, warm, error, device):
    def failure(value):
        if error is KeyboardInterrupt:
            raise error
        return value * math.nan

    options = {"box": 0.7, "average": "uniform", "device": device}
    unbroken, unbroken_game = played(row, warm + 1, **options)
    model, game = played(row, warm, **options)
    point, state, passes = model.snapshot(), without_counter(game), unbroken_game.grad_evals - game.grad_evals
    for call in {1, 2, 3, passes} & set(range(1, passes + 1)):
        with pytest.raises(error):
            game.step(failing_on(call, model, failure))
        assert_same(model.snapshot(), point)
        assert_same(without_counter(game), state)
        assert torch.is_grad_enabled()
    game.step(model)
    assert_same(model.snapshot(), unbroken.snapshot())


@each()
@pytest.mark.parametrize("role", ["primal", "dual"])
def test_the_error_names_the_player_and_nothing_is_poisoned(row, role):
    model, game = played(row, 2, **with_adam(row))
    before, victim = model.snapshot(), (model.x if role == "primal" else model.y)[1]
    with pytest.raises(tm.NonFiniteError, match=role):
        game.step(lambda: model() + math.inf * victim.sum())
    assert_same(model.snapshot(), before)
    play(game, model, 2)
    assert model.snapshot().isfinite().all()


def test_the_check_takes_any_iterable():
    assert not all_finite(iter([torch.tensor([math.nan])]))


def test_a_huge_finite_gradient_passes_the_check():
    x, y = torch.zeros(9, requires_grad=True), torch.zeros(1, requires_grad=True)
    tm.GDA([x], [y], 1e-38).step(lambda: 3e38 * x.sum() + y.sum())
    torch.testing.assert_close(x.detach(), torch.full((9,), -3.0))


@each_rule()
def test_frozen_and_unused_parameters_are_skipped(row):
    model = Game(box=0.7)
    frozen, (unused, idle, sometimes) = torch.tensor(3.3, dtype=torch.float64), scalars(4.4, 5.5, 0.1)
    box = model.problem.constraint
    primal = [{"params": [frozen, unused, sometimes]}, {"params": model.x.parameters(), "constraint": box}]
    game = row(primal, [idle, *model.y], dual_constraint=None, **with_adam(row))
    for step in range(6):
        before = sometimes.item()
        game.step(lambda: model() + frozen + ((sometimes - 1) ** 2 if step % 2 else 0))
        assert (frozen.item(), unused.item(), idle.item()) == (3.3, 4.4, 5.5)
        assert step % 2 or sometimes.item() == before or "Lookahead" in row.name  # which pulls on its own
        assert model.point()[0].abs().max() <= 0.7
    assert sometimes.item() != 0.1 or row.name == "Auto"  # which assumes one objective throughout


@each()
def test_a_player_that_is_frozen_for_a_while(row):
    model, game = played(row, 2)
    before = model.y.requires_grad_(False)[0].clone()
    play(game, model, 2)
    assert torch.equal(model.y[0], before)
    model.y.requires_grad_(True)
    play(game, model, 2)
    assert not torch.equal(model.y[0], before)


@each_kind()
def test_bad_closures(row):
    model, game = played(row, 1)
    before = model.snapshot()

    for closure, error, message in [
        (lambda: model.x[0] * 2, ValueError, "objective must be a scalar"),
        (lambda: (model(), model.y[0]), ValueError, "dual loss must be a scalar"),
        (lambda: model().item(), TypeError, "closure must return"),
        (lambda: model().detach(), ValueError, "no trainable parameter"),
        (model(), TypeError, "needs a closure"),
    ]:
        with pytest.raises(error, match=message):
            game.step(closure)
        assert_same(model.snapshot(), before)


@each()
def test_bad_arguments_are_named(row):
    x, y = scalars(1, 2)
    cases = [([x], [x], {}, "both players"), ([], [y], {}, "primal"), ([x], iter([]), {}, "dual")]
    cases += [({x}, [y], {}, "primal"), ([x], [y], {"dual_constraint": 3}, "dual_constraint")]
    cases += [([x], [y], {"average": 1.5}, "average"), ([x], [y], {"momentum": 0.9}, "momentum")]
    cases += [([{"params": [x], "lr": -1}], [y], {}, "lr")]
    if "lr" in row.defaults:
        cases += [([x], [y], {name: bad}, name) for name in ("lr", "dual_lr") for bad in (-1, math.nan, "1")]
    if "constants" in row.defaults:
        cases += [
            ([x], [y], {"constants": tm.Constants(mu_x=1, L_x=2)}, "L_xy"),
            ([x], [y], {"constants": None}, "L_xy"),
        ]
    for primal, dual, options, named in cases:
        with pytest.raises((ValueError, TypeError), match=named):
            row(primal, dual, **options)


@pytest.mark.parametrize(
    ("method", "changes", "named"),
    [
        (tm.FOAM, {"mu_x": 9}, "mu_x=9 cannot exceed L_x"),
        (tm.FOAM, {"L_xy": math.nan}, "L_xy"),
        (tm.FOAM, {"mu_y": 0}, "mu_y > 0"),
        (tm.MirrorProx, {"mu_x": 0}, "mu_x > 0"),
        (tm.LiftedPrimalDual, {"mu_x": 0, "mu_y": 0}, "smoothing"),
        (tm.AlternatingBestResponse, {"L_xy": 5}, "ProximalBestResponse"),
        (tm.ProximalBestResponse, {"mu_y": 0}, "accuracy and dual_diameter"),
        (tm.Catalyst, {"mu_y": -1}, "mu_y >= 0"),
    ],
)
def test_inconsistent_constants(method, changes, named):
    x, y = scalars(1, 2)
    with pytest.raises(ValueError, match=named):
        method([x], [y], constants=tm.Constants(**vars(CONSTANTS) | changes))


@each()
@pytest.mark.parametrize(
    ("feature", "options"),
    [("base", {"base": torch.optim.Adam}), ("penalty", {"constraint": tm.L1(1)}), ("clipping", {"max_grad_norm": 1})],
)
def test_a_feature_works_or_is_refused(row, feature, options):
    if row.has(feature):
        assert not torch.equal(played(row, 3, **options)[0].snapshot(), played(row, 3)[0].snapshot())
    else:
        with pytest.raises(tm.UnsupportedError, match=feature):
            played(row, 0, **options)


@having("alone")
def test_players_step_alone_after_backward(row):
    model, game = played(row, 0, average="uniform", **with_adam(row))
    reference, reference_game = played(row, 4, average="uniform", **with_adam(row))
    dual_turns = [[game.dual]] * getattr(game, "dual_steps", 0)
    turns = [*dual_turns, [game.primal]] if getattr(game, "dual_first", False) else [[game.primal], *dual_turns]
    for players in ([game.players] if game.simultaneous else turns) * 4:
        game.zero_grad(set_to_none=False)
        model().backward()
        for player in players:
            player.step()
    assert_same(model.snapshot(), reference.snapshot())
    with game.averaged(), reference_game.averaged():
        assert_same(model.point()[0], reference.point()[0])


@lacking("alone")
def test_players_refuse_to_step_alone(row):
    with pytest.raises(tm.UnsupportedError, match=r"game\.step"):
        played(row, 0)[1].dual.step()


def test_a_player_faces_a_stock_optimizer():
    model = Game()
    stock, player = torch.optim.SGD(model.x.parameters(), 0.2), tm.Player(model.y.parameters(), 0.25, maximize=True)
    for _ in range(3):
        model.zero_grad()
        model().backward()
        stock.step()
        player.step()
    assert_same(model.snapshot(), played(TABLE["GDA"], 3)[0].snapshot())


@each_kind()
def test_micro_batches_equal_one_batch(row):
    batch, ends = torch.randn(6).double(), []
    for parts in (1, 3):
        model, game = played(row, 0, **with_adam(row), **({"max_grad_norm": 0.5} if row.has("clipping") else {}))
        play(game, [lambda part=part, model=model: model(part) for part in batch.chunk(parts)], 3)
        ends.append(model.snapshot())
    torch.testing.assert_close(*ends)


@pytest.mark.parametrize("kind", ["norm", "value"])
def test_clipping_matches_torch(kind):
    model = Game()
    model().backward()
    for player, step in ((model.x, -0.2), (model.y, 0.25)):
        getattr(torch.nn.utils, f"clip_grad_{kind}_")(player.parameters(), 0.3)
        for param in player:
            param.data.add_(param.grad, alpha=step)
    torch.testing.assert_close(played(TABLE["GDA"], 1, **{f"max_grad_{kind}": 0.3})[0].snapshot(), model.snapshot())


@each_kind()
def test_compiled_closure_gives_the_same_iterates(row):
    torch.compiler.reset()
    model, game = played(row, 0)
    play(game, torch.compile(model, backend="aot_eager"), 3)
    torch.testing.assert_close(model.snapshot(), played(row, 3)[0].snapshot())


def test_a_base_that_writes_to_a_shared_gradient():
    x, y = (torch.ones(2, requires_grad=True) for _ in range(2))
    nesterov = partial(torch.optim.SGD, momentum=0.9, nesterov=True, foreach=True)
    tm.GDA([x], [y], 0.1, base=nesterov).step(lambda: (x + y).square().sum())
    torch.testing.assert_close(torch.stack([x[0], y[0]]), 1 + torch.tensor([-0.76, 0.76]))


@having("base")
def test_an_old_gradient_on_a_frozen_parameter_is_ignored(row):
    model, game = played(row, 0, **with_adam(row))
    model().backward()
    before = model.x[1].requires_grad_(False).clone()
    play(game, model, 2)
    assert torch.equal(model.x[1], before)


def test_a_model_that_changes_dtype_between_steps():
    model, game = played(TABLE["ExtraGradient"], 1, dtype=torch.float32)
    play(game, model.double(), 300)
    assert model.distance() < 1e-10


def test_a_step_size_in_the_base_is_flagged():
    with pytest.warns(UserWarning, match="lr in dual_base is ignored"):
        played(TABLE["GDA"], 0, dual_base=partial(torch.optim.Adam, lr=1e-4))
