"""Modules as players: what becomes of their buffers."""

import copy
import math

import pytest
import torch
from helpers.steps import failing_on, through_a_file
from table import TABLE, assert_same, each_rule, having, play
from torch import nn

import torch_minimax as tm

INPUTS = torch.randn(16, 3, generator=torch.Generator().manual_seed(0)).double()


class Counting(nn.Module):
    """Rebinds its buffer, and has others that cannot be written to or are not finite."""

    def __init__(self):
        super().__init__()
        self.register_buffer("calls", torch.zeros(()))
        self.register_buffer("mask", torch.tensor([-math.inf, 0]))
        self.register_buffer("expanded", torch.ones(1).expand(3))

    def forward(self, inputs):
        self.calls = self.calls + 1
        return inputs


def networks():
    torch.manual_seed(0)
    G, D = (nn.Sequential(nn.Linear(3, 3), nn.BatchNorm1d(3, affine=False), Counting()).double() for _ in "GD")

    def f(inputs=INPUTS):
        squares = [sum(param.square().sum() for param in network.parameters()) for network in (G, D)]
        return squares[0] / 2 - squares[1] / 2 + 0.01 * D(G(inputs)).tanh().mean()

    return G, D, f


def state(*modules):
    return [copy.deepcopy(module.state_dict()) for module in modules]


@each_rule()
def test_only_passes_at_real_iterates_change_them(row):
    G, D, f = networks()
    play(row(G, D), f, 3)
    alternates = row.name.split("-")[0] in ("AlternatingGDA", "SmoothedAGDA", "PrimalDualHybridGradient")
    assert G[1].num_batches_tracked == D[2].calls == 3 * (row.calls if alternates else 1)
    bare = networks()
    play(row(bare[0].parameters(), bare[1].parameters()), bare[2], 3)
    assert_same([*G.parameters(), *D.parameters()], [*bare[0].parameters(), *bare[1].parameters()])


@having("extrapolate")
def test_the_pass_after_extrapolate_changes_none(row):
    (G, D, f), reference = networks(), networks()
    game = row(G, D)
    for half in (game.extrapolate, game.step) * 2:
        game.zero_grad()
        f().backward()
        half()
    play(row(*reference[:2]), reference[2], 2)
    assert_same(state(G, D), state(*reference[:2]))


def test_an_adversarys_pass_changes_none():
    G = networks()[0]
    game = tm.AdversarialGDA(G, tm.PerturbationPlayer(16, (3,), 0.5, bounds=None), 0.0, dual_steps=3)
    twin, inputs, seen = copy.deepcopy(G), game.dual.visit(torch.arange(16), INPUTS), []
    game.step(lambda: seen.append(inputs.clone()) or G(inputs).tanh().square().mean())
    twin(seen[-1])
    assert_same(G.state_dict(), twin.state_dict())


@each_rule()
@pytest.mark.parametrize("failure", ["nan", "interrupt", "overflow"])
def test_a_failed_step_restores_them(row, failure):
    def fail(value):
        if failure == "interrupt":
            raise KeyboardInterrupt
        return f(INPUTS * math.nan)

    G, D, f = networks()
    game, scaler = row([G[0], G[1], G[2]], D), torch.amp.GradScaler("cpu", enabled=failure == "overflow")
    play(game, f, 2)
    before = state(G, D)
    try:
        game.step(failing_on(row.calls or 2, f, fail), scaler=scaler)
        assert game.skipped
    except (tm.NonFiniteError, KeyboardInterrupt) as error:
        assert "Buffers" not in str(error)
    assert_same(state(G, D), before)


@pytest.mark.parametrize("form", ["closure", "grad", "player"])
@pytest.mark.parametrize("warm", [0, 2])
def test_damage_from_a_pass_before_the_step_is_undone_too(form, warm):
    G, D, f = networks()
    game = tm.GDA(G, D, 0.1)
    play(game, f, warm)
    before = state(G)
    for _ in range(2):
        value = f(INPUTS * math.nan)
        with pytest.raises(tm.NonFiniteError):
            game.step(lambda: value) if form == "closure" else value.backward()
            (game if form == "grad" else game.primal).step()
        assert_same(state(G), before)


def test_with_bare_parameters_the_error_says_what_is_left():
    G, D, f = networks()
    game = tm.GDA(G.parameters(), D, 0.1)
    with pytest.raises(tm.NonFiniteError, match=r"not restored for the primal player.*pass the module"):
        game.step(lambda: f(INPUTS * math.nan))
    G[1].reset_running_stats()
    game.track_buffers(nn.ModuleList([G, D]))
    with pytest.raises(tm.NonFiniteError) as caught:
        game.step(lambda: f(INPUTS * math.nan))
    assert G[1].running_mean.isfinite().all() and "Buffers" not in str(caught.value)


@each_rule(lambda row: "Coin" not in row.name)
def test_statistics_are_averaged_with_the_weights_and_resume(row):
    G, D, f = networks()
    game, history = row(G, D, average="uniform", dual_average=None), []
    for step in range(4):
        if step == 2:
            saved, game = through_a_file(game.state_dict()), row(G, D, average="uniform", dual_average=None)
            game.load_state_dict(saved)
        game.step(f)
        history += state(G)
    live = state(G, D)
    with game.averaged():
        for name in ("0.weight", "1.running_mean", "1.running_var"):
            torch.testing.assert_close(G.state_dict()[name], sum(each[name] for each in history) / 4)
        assert_same(D.state_dict(), live[1])
        torch.optim.swa_utils.update_bn([INPUTS], G)
    assert_same(state(G, D), live)


@pytest.mark.parametrize("normalise", [nn.utils.spectral_norm, nn.utils.parametrizations.spectral_norm])
@pytest.mark.parametrize("layer", [nn.Conv2d, nn.ConvTranspose2d])
def test_an_averaged_spectral_norm_is_one_and_can_be_deployed(normalise, layer):
    G, y, inputs = normalise(layer(4, 6, 2)), torch.zeros(1, requires_grad=True), torch.randn(8, 4, 3, 3)
    game = tm.GDA(G, [y], 0.3, base=torch.optim.Adam, average="uniform")
    for _ in range(10):
        game.step(lambda: (G(inputs) * torch.randn(6, 1, 1)).mean() + y.sum())
    live, deployed = state(G), normalise(layer(4, 6, 2)).eval()
    with game.averaged():
        deployed.load_state_dict(G.state_dict())
        deployed(inputs)
        for network in (G.eval(), deployed):
            matrix = network.weight.transpose(0, int(layer is nn.ConvTranspose2d)).flatten(1)
            assert torch.linalg.matrix_norm(matrix, 2).item() == pytest.approx(1, abs=1e-5)
    assert_same(state(G), live)


def test_modules_in_lists_and_groups_share_tensors_once():
    G, D, _ = networks()
    extra, groups = torch.ones(1, requires_grad=True), [{"params": D[0], "lr": 0.5}, {"params": [D[1], D[2]]}]
    game = tm.GDA([G, G[0], extra], groups, 0.1)
    game.add_param_group({"params": nn.BatchNorm1d(2)})
    assert [len(group["params"]) for group in game.param_groups] == [3, 2, 0, 2]
    assert [len(player.module_buffers.statistics()) for player in game.players] == [4, 2]
    game.load_state_dict(game.state_dict())


def test_diagnostics_leave_no_mark():
    G, D, f = networks()
    game, before = TABLE["GDA"](G, D), state(G, D)
    tm.duality_gap(game, f, steps=2)
    assert_same(state(G, D), before)
    assert game.losses == (None, None)


@pytest.mark.parametrize(
    "layer", [lambda: nn.BatchNorm1d(2), lambda: nn.utils.parametrizations.spectral_norm(nn.Linear(2, 2)), None]
)
def test_averaging_bare_parameters_says_what_it_leaves_out(layer, recwarn):
    G, y = nn.Sequential(nn.Linear(2, 2), (layer or nn.Identity)()), torch.ones(2, requires_grad=True)
    game = tm.GDA(G.parameters(), [y], 0.1, average=0.9)
    game.step(lambda: (G(torch.randn(3, 2)) @ y).sum())
    with game.averaged(), game.averaged():
        assert sum("Pass the module" in str(each.message) for each in recwarn) == (layer is not None)
