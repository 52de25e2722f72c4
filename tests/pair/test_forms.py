"""Every form of step gives the iterates of the plain closure, for every algorithm."""

import copy
import math
from functools import partial

import pytest
import torch
from helpers.steps import through_a_file, without_counter
from table import (
    LONG,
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
from torch import nn

import torch_minimax as tm

pytestmark = pytest.mark.filterwarnings("error::torch_minimax.MinimaxWarning")


def with_backward(loss):
    def closure():
        (value := loss()).backward()
        return value

    return closure


def own_losses(model):
    """Each has a term in the other player that must not reach that player."""
    return {
        "primal": lambda: model() + 7 * model.point()[1].sum(),
        "dual": lambda: 5 * model.point()[0].sum() - model(),
    }


def toggling(model, on, loss, switch_off):
    def closure():
        model.requires_grad_(False)
        on.requires_grad_(True)
        value = loss()
        on.requires_grad_(not switch_off)
        return value

    return closure


def toggled(model, wrap, switch_off):
    losses = zip(own_losses(model).items(), (model.x, model.y))
    return {role: toggling(model, on, wrap(loss), switch_off) for (role, loss), on in losses}


FORMS = {
    "backward": lambda model: {"closure": with_backward(model)},
    "backward, no value": lambda model: {"closure": lambda: model().backward()},
    "own": own_losses,
    "own, backward": lambda model: {role: with_backward(loss) for role, loss in own_losses(model).items()},
    "own, mixed": lambda model: own_losses(model) | {"dual": with_backward(own_losses(model)["dual"])},
    "own, lists": lambda model: {role: [loss, with_backward(loss)] for role, loss in own_losses(model).items()},
    "toggled": lambda model: toggled(model, lambda loss: loss, False),
    "toggled off, backward": lambda model: toggled(model, with_backward, True),
    "toggled off": lambda model: toggled(model, lambda loss: loss, True),
}


@each_kind()
@pytest.mark.parametrize("form", FORMS)
def test_same_iterates(row, form, device):
    options = {"box": 0.7, "average": "uniform", "device": device, **with_adam(row)}
    (model, game), (reference, reference_game) = played(row, 0, **options), played(row, 4, **options)
    for _ in range(4):
        game.step(**FORMS[form](model))
    torch.testing.assert_close(model.snapshot(), reference.snapshot())
    with game.averaged(), reference_game.averaged():
        torch.testing.assert_close(model.snapshot(), reference.snapshot())
    assert all(param.grad is None for param in model.parameters())


def test_players_that_are_switched_off_from_the_start():
    model = Game().requires_grad_(False)
    game = model.pair(TABLE["AlternatingGDA"])
    for _ in range(3):
        game.step(**toggled(model, with_backward, True))
    torch.testing.assert_close(model.snapshot(), played(TABLE["AlternatingGDA"], 3)[0].snapshot())


def test_a_frozen_backbone_costs_nothing_with_own_losses():
    model, backbone = Game(), torch.ones(3)
    game = tm.AlternatingGDA([backbone, *model.x], model.y, 0.1, average=0.9)
    game.step(**own_losses(model))
    assert backbone not in game.primal.state and len(game.primal.params) == 2
    losses = own_losses(model) | {"primal": with_backward(lambda: model() + backbone.requires_grad_().sum())}
    with pytest.warns(UserWarning, match="from the next step"):
        game.step(**losses)
    game.step(**losses)
    torch.testing.assert_close(backbone, torch.full((3,), 0.9))


def test_each_closure_runs_only_for_its_player():
    (model, game), calls = played(TABLE["AlternatingGDA-3"], 0), []
    model.x[0].register_hook(lambda grad: calls.append("x"))
    model.y[0].register_hook(lambda grad: calls.append("y"))
    game.step(primal=lambda: calls.append("primal") or model(), dual=lambda: calls.append("dual") or -model())
    assert calls == ["dual", "y"] * 3 + ["primal", "x"] and game.grad_evals == 4


@each_rule(lambda row: row.calls)
@pytest.mark.parametrize("form", ["objective", "two losses", "own", "backward"])
def test_losses_are_those_of_real_iterates(row, form):
    (model, game), seen = played(row, 2), []

    def f():
        seen.append(model())
        return seen[-1]

    arguments = {
        "objective": {"closure": f},
        "two losses": {"closure": lambda: (value := f(), -value)},
        "own": {"primal": f, "dual": lambda: -f()},
        "backward": {"closure": with_backward(f)},
    }
    value = game.step(**arguments[form])
    primal, dual = game.losses
    assert not (primal.requires_grad or dual.requires_grad or value.requires_grad)
    if "Alternating" in row.name or row.name in ("SmoothedAGDA", "PrimalDualHybridGradient"):
        assert (primal, -dual) == ((seen[-1], seen[-2]) if row.name.endswith("3") else (seen[0], seen[1]))
    else:
        assert primal == value == seen[0] and -dual == seen[form == "own"]


@having("alone")
@pytest.mark.parametrize("role", ["primal", "dual"])
def test_one_player_steps_alone(row, role):
    options = {"average": "uniform", **with_adam(row)}
    (model, game), (twin, twin_game) = played(row, 2, max_grad_norm=0.1, **options), played(row, 0, **options)
    twin.load_state_dict(model.state_dict())
    twin_game.load_state_dict(game.state_dict())
    losses, other = game.losses, "dual" if role == "primal" else "primal"
    value = game.step(**{role: with_backward(own_losses(model)[role])})
    twin().backward()
    nn.utils.clip_grad_norm_(getattr(twin_game, role).param_groups[0]["params"], 0.1)
    getattr(twin_game, role).step()
    torch.testing.assert_close(model.snapshot(), twin.snapshot())
    torch.testing.assert_close(game.state_dict()["state"], twin_game.state_dict()["state"])
    assert getattr(game.losses, role) == value and getattr(game.losses, other) == getattr(losses, other)
    assert all(param.grad is None for param in model.parameters())
    state = without_counter(game)
    with pytest.raises(tm.NonFiniteError, match=role):
        game.step(**{role: lambda: model() * math.nan})
    assert_same(without_counter(game), state)


@lacking("alone")
def test_one_player_alone_is_refused(row):
    model, game = played(row, 0)
    with pytest.raises(tm.UnsupportedError, match="alone"):
        game.step(dual=model)


def test_the_forms_do_not_mix():
    model, game = played(TABLE["GDA"], 0)
    with pytest.raises(TypeError, match="not both"):
        game.step(model, dual=model)
    with pytest.raises(TypeError, match=r"step\(dual=...\) needs a closure"):
        game.step(primal=model, dual=model())
    with pytest.raises(TypeError, match="must return its loss"):
        game.step(primal=model, dual=lambda: (model(), model()))
    with pytest.raises(ValueError, match="dual_minimizes"):
        game.step(lambda: (with_backward(model)(), 0.5))


def leave_own_gradients(model):
    model.zero_grad()
    for loss, player in zip(own_losses(model).values(), (model.x, model.y)):
        loss().backward(inputs=list(player))


@each_rule()
def test_dual_minimizes(row):
    model, game = played(row, 0, dual_minimizes=True, **with_adam(row))
    game.step(lambda: (value := model(), -value))
    game.step(lambda: leave_own_gradients(model))
    leave_own_gradients(model)
    game.step(None if game.simultaneous else lambda: (value := model(), -value))
    torch.testing.assert_close(model.snapshot(), played(row, 3, **with_adam(row))[0].snapshot())


@each_rule()
def test_both_players_descend_a_loss_behind_a_gradient_reversal(row):
    model, game = played(row, 0, dual_minimizes=True)

    def loss():
        x, y = model.point()
        return model.problem.f(x, 2 * y.detach() - y)

    play(game, loss, 3)
    torch.testing.assert_close(model.snapshot(), played(row, 3)[0].snapshot())
    assert not game.simultaneous or game.losses.primal == game.losses.dual


def test_the_players_replace_two_stock_optimizers():
    ends, adamw = [], partial(torch.optim.AdamW, weight_decay=0.1)
    for stock in (True, False):
        model = Game()
        game = tm.AlternatingGDA(model.x, model.y, 0.1, base=adamw, dual_base=adamw, dual_minimizes=True)
        optimizers = [adamw(player.parameters(), 0.1) for player in (model.x, model.y)] if stock else game.players
        for optimizer, loss in list(zip(optimizers, own_losses(model).values())) * 4:
            optimizer.zero_grad()
            model.requires_grad_(True)
            loss().backward()
            model.requires_grad_(False)  # as StyleGAN's loop does
            optimizer.step()
        ends.append(model.snapshot())
    assert_same(*ends)


@having("extrapolate")
@pytest.mark.parametrize("scaled", [False, True])
def test_extrapolate_then_step(row, scaled):
    options = {"box": 0.7, "average": "uniform", "dtype": torch.float32, **with_adam(row)}
    (model, game), scaler = played(row, 0, **options), torch.amp.GradScaler("cpu", 4.0, enabled=scaled)
    for factors in [(1, 1), (1, 1), *([(math.inf, 1), (1, math.inf)] if scaled else []), (1, 1), (1, 1)]:
        for factor, half in zip(factors, (game.extrapolate, game.step)):
            game.zero_grad()
            scaler.scale(model() * factor).backward()
            half(scaler=scaler)
        assert game.skipped == (factors != (1, 1))
    reference, reference_game = played(row, 4, **options)
    assert_same(model.snapshot(), reference.snapshot())
    assert_same(without_counter(game), without_counter(reference_game))
    assert scaler.get_scale() == 1


@lacking("extrapolate")
def test_extrapolate_is_refused(row):
    with pytest.raises(tm.UnsupportedError, match="no extrapolate"):
        played(row, 0)[1].extrapolate()


@having("extrapolate")
def test_misuse_of_extrapolate_leaves_the_iterate(row):
    model, game = played(row, 2)
    start = model.snapshot()
    for misuse, error, message in [
        (game.extrapolate, RuntimeError, "twice"),
        (lambda: game.step(scaler=torch.amp.GradScaler("cpu")), ValueError, "same scaler"),
        (lambda: (model() * math.nan).backward() or game.step(), tm.NonFiniteError, "not finite"),
    ]:
        game.zero_grad()
        model().backward()
        game.extrapolate()
        assert not torch.equal(model.snapshot(), start)
        with pytest.raises(RuntimeError, match="between extrapolate"):
            game.state_dict()
        with pytest.raises(error, match=message):
            misuse()
        assert_same(model.snapshot(), start)
    with pytest.raises(TypeError, match="extrapolate"):
        game.step()


@each_rule()
def test_gradients_from_before_the_step_count_or_are_refused(row):
    (model, game), batches = played(row, 0), torch.tensor([[1.0], [3.0]]).double()
    (model(batches[0]) / 2).backward()
    closure = with_backward(lambda: model(batches[1]) / 2)
    if game.simultaneous:
        game.step(closure)
        reference, reference_game = played(row, 0)
        reference_game.step(lambda: reference(batches))
        torch.testing.assert_close(model.snapshot(), reference.snapshot())
    else:
        with pytest.raises(tm.UnsupportedError, match="list of closures"):
            game.step(closure)
        assert_same(model.snapshot(), Game().snapshot())


@each_kind()
@pytest.mark.parametrize("backward", [False, True])
def test_left_over_gradients_are_dropped_by_zero_grad(row, backward):
    model, game = played(row, 0)
    (3 * model()).backward()
    game.step(lambda: game.zero_grad(set_to_none=backward) or (with_backward(model) if backward else model)())
    assert_same(model.snapshot(), played(row, 1)[0].snapshot())


@each_kind()
def test_none_skips(row):
    model, game = played(row, 1)
    with pytest.warns(UserWarning, match="returned None"):
        assert game.step(lambda: None) is None and game.skipped
    game.step([lambda: None, model])
    assert_same(model.snapshot(), played(row, 2)[0].snapshot())


@each_rule()
@pytest.mark.parametrize("own", [False, True])
def test_a_scaler_with_closures_that_call_backward(row, own):
    (model, game), scaler = played(row, 0, dtype=torch.float32), torch.amp.GradScaler("cpu", 4.0, growth_interval=1)
    f, negated = (with_backward(lambda sign=sign: scaler.scale(sign * model())) for sign in (1, -1))
    for _ in range(2):
        game.step(**{"primal": f, "dual": negated} if own else {"closure": f}, scaler=scaler)
    assert_same(model.snapshot(), played(row, 2, dtype=torch.float32)[0].snapshot())
    assert scaler.get_scale() == 16


def test_gradients_that_the_user_unscaled_are_not_unscaled_again():
    (model, game), scaler = played(TABLE["GDA"], 0, dtype=torch.float32), torch.amp.GradScaler("cpu", 4.0)
    for _ in range(2):
        game.step(lambda: scaler.scale(model()).backward() or scaler.unscale_(game), scaler=scaler)
    assert_same(model.snapshot(), played(TABLE["GDA"], 2, dtype=torch.float32)[0].snapshot())


@each(lambda row: row.name in ("ExtraGradient", "AlternatingGDA-3", "OptimisticGDA"))  # one of each order of passes
@pytest.mark.parametrize("form", ["two losses", pytest.param("own", marks=LONG), "shared"])
def test_a_compiled_model_with_two_losses_and_a_short_batch(row, form):
    torch.compiler.reset()
    ends, networks = [], (nn.Linear(4, 2), nn.Sequential(nn.Linear(2, 8), nn.Tanh(), nn.Linear(8, 1)))
    for compiled in (False, True):
        G, D = copy.deepcopy(networks)
        game, forward = row(G, D), torch.compile(G, backend="aot_eager") if compiled else G
        critic = torch.compile(D, backend="aot_eager") if compiled else D
        for size in (8, 8, 5):
            z = torch.linspace(-1, 1, 4 * size).view(size, 4)
            if form == "two losses":
                game.step(lambda: ((score := critic(forward(z))).exp().mean(), (score - 1).square().mean()))
            else:
                fake = forward(z) if form == "shared" and row.name != "ExtraGradient" else None
                score = lambda: critic(forward(z) if fake is None else fake)  # noqa: E731
                game.step(primal=lambda: score().exp().mean(), dual=lambda: (score() - 1).square().mean())
        ends.append([*G.parameters(), *D.parameters()])
    torch.testing.assert_close(*ends)


@having("base")
def test_a_base_for_each_group(row):
    """Each tensor's path equals its path under its own base alone, since the objective is separable."""
    bases = [torch.optim.Muon, partial(torch.optim.Adam, betas=(0.5, 0.9)), None, torch.optim.RMSprop]
    starts = torch.randn(4, 2, 3).double()

    def fresh(positions):
        tensors = [starts[i].clone().requires_grad_() for i in positions for _ in "xy"]
        return tensors, lambda: sum((x + 1).cosh().sum() - y.cosh().sum() for x, y in zip(tensors[::2], tensors[1::2]))

    def mixed():
        tensors, f = fresh(range(4))
        groups = [{"params": [tensor], "base": bases[i // 2]} for i, tensor in enumerate(tensors)]
        del groups[2]["base"], groups[3]["base"]
        game = row(groups[:6:2], groups[1::2], base=bases[1])
        game.add_param_group(groups[6])
        return tensors, f, game

    tensors, f, game = mixed()
    play(game, f, 2)
    resumed, f, resumed_game = mixed()
    resumed_game.load_state_dict(through_a_file(game.state_dict()))
    for new, old in zip(resumed, tensors):
        new.data.copy_(old)
    play(resumed_game, f, 2)
    for i, base in enumerate(bases):
        alone, f = fresh([i])
        play(row(alone[:1], alone[1:], base=base), f, 4)
        torch.testing.assert_close(resumed[2 * i : 2 * i + 2], alone)


def test_muon_with_adam_equals_the_stock_optimizers():
    model, (y,) = nn.Linear(3, 3).double(), scalars(0)
    twin, inputs = copy.deepcopy(model), torch.randn(5, 3).double()
    groups = [{"params": [model.weight], "base": torch.optim.Muon, "lr": 0.05}, {"params": [model.bias]}]
    game = tm.GDA(groups, [y], 0.01, base=torch.optim.Adam)
    stock = [torch.optim.Muon([twin.weight], 0.05), torch.optim.Adam([twin.bias], 0.01)]
    for _ in range(3):
        game.step(lambda: model(inputs).square().sum() + y)
        twin.zero_grad()
        twin(inputs).square().sum().backward()
        for optimizer in stock:
            optimizer.step()
    assert_same(model.state_dict(), twin.state_dict())


@lacking("base")
def test_a_groups_base_is_refused(row):
    x, y = scalars(1, 2)
    with pytest.raises(tm.UnsupportedError, match="base"):
        row([{"params": [x], "base": torch.optim.Adam}], [y])


@each_rule()
def test_a_dict_is_its_loss_and_its_tensors_are_kept(row):
    (plain, twin), (model, game) = played(row, 0), played(row, 0)
    for _ in range(3):
        twin.step(plain)
        game.step(lambda: {"loss": model(), "doubled": 2 * model(), "name": "no tensor"})
    assert_same(model.snapshot(), plain.snapshot())
    assert game.outputs.keys() == {"loss", "doubled"} and not game.outputs["doubled"].requires_grad
    assert game.outputs["doubled"] == 2 * game.outputs["loss"]


def test_outputs_are_those_of_the_models_own_pass_over_all_micro_batches():
    model, adversary, labels = nn.Linear(4, 3), tm.PerturbationPlayer(6, (4,), 0.1), torch.arange(6) % 3
    game, seen = tm.AdversarialGDA(model, adversary, 0.1), []

    def closure(inputs, labels):
        seen.append(logits := model(inputs))
        return {"loss": nn.functional.cross_entropy(logits, labels), "logits": logits}

    halves = torch.arange(6).chunk(2)
    game.step([partial(closure, adversary.visit(rows, torch.rand(3, 4)), labels[rows]) for rows in halves])
    assert_same(game.outputs["logits"], torch.cat(seen[2:]).detach())
    torch.testing.assert_close(game.outputs["loss"], nn.functional.cross_entropy(game.outputs["logits"], labels))


def test_outputs_of_both_players_are_not_from_a_look_ahead():
    x, y = scalars(1, 2)
    game = tm.ExtraGradient([x], [y], 0.5)
    game.step(primal=lambda: {"loss": x * y, "x": x}, dual=lambda: {"loss": -x * y, "y": y})
    assert (game.outputs["x"], game.outputs["y"]) == (1, 2) != (x, y)
