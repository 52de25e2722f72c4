"""A list of dual players plays as one dual with a group for each."""

import pickle
from functools import partial

import pytest
import torch
import torch.distributed as dist
from torch import nn
from torch.testing import assert_close

import torch_minimax as tm

ADAM = partial(torch.optim.Adam, betas=(0.5, 0.9))
OPTIONS = [{"lr": 0.05, "constraint": tm.NonNegative()}, {"lr": 0.2, "base": ADAM}]
KINDS = {
    "GDA": tm.GDA,
    "AlternatingGDA": partial(tm.AlternatingGDA, dual_steps=2, dual_first=True),
    "SmoothedAGDA": tm.SmoothedAGDA,
    "ExtraGradient": tm.ExtraGradient,
    "Lookahead": lambda *given, **options: tm.Lookahead(tm.ExtraGradientPlus(*given, **options), k=2),
}


def built(kind, as_list, **options):
    tensors = x, y, z = [torch.linspace(-1, end, 3).double().requires_grad_() for end in (1, 2, 3)]
    if as_list:
        dual = [tm.Player([tensor], maximize=True, **own) for tensor, own in zip((y, z), OPTIONS)]
    else:
        dual = [{"params": [tensor], **own} for tensor, own in zip((y, z), OPTIONS)]
    return KINDS[kind]([x], dual, 0.1, **options), tensors


def objective(tensors, factor=1.0):
    x, y, z = tensors
    return factor * (x @ y + x.sin() @ z - z @ z / 4)


def steps(game, tensors, form, times=3):
    closure = partial(objective, tensors, 1.0 + (dist.get_rank() if dist.is_initialized() else 0))
    scaler = torch.amp.GradScaler("cpu")
    for _ in range(times):
        if form == "each":
            game.step(primal=closure, dual=lambda: -closure())
        elif form == "backward":
            game.step(lambda: scaler.scale(closure()).backward(), scaler=scaler)
        else:
            game.step([closure, lambda: (closure(), -2 * closure())][form == "two"])
    return tensors


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("form", ["one", "two", "each", "backward"])
def test_equals_groups_through_a_checkpoint_and_a_pickle(kind, form):
    (first, start), (second, tensors) = (built(kind, True, max_grad_norm=0.7) for _ in range(2))
    for tensor, value in zip(tensors, steps(first, start, form)):
        tensor.data.copy_(value)
    second.load_state_dict(first.state_dict())
    found = steps(*pickle.loads(pickle.dumps((second, tensors))), form)
    assert_close(found, steps(*built(kind, False, max_grad_norm=0.7), form, 6))


@pytest.mark.two_ranks
def test_ranks():
    assert_close(*(steps(*built("ExtraGradient", as_list), "one") for as_list in (True, False)))


def test_steps_on_grad_in_a_loop_that_clears_the_primals_alone():
    ends = []
    for game, tensors in (built("GDA", True), built("GDA", False)):
        for _ in range(3):
            tensors[0].grad = None
            objective(tensors).backward()
            game.step()
        game.step(dual=partial(objective, tensors, -1.0))
        ends.append(tensors)
    assert_close(*ends)


def test_a_failure_undoes_every_player():
    game, tensors = built("AlternatingGDA", True)
    before, factors = [tensor.clone() for tensor in tensors], [torch.nan, 1.0, 1.0]
    with pytest.raises(tm.NonFiniteError):
        game.step(lambda: objective(tensors, factors.pop()))
    assert_close(tensors, before, rtol=0, atol=0)


def test_an_idle_player_is_named():
    game, (x, y, _) = built("GDA", True)
    with pytest.warns(UserWarning, match=r"game.dual\[1\].frozen"):
        game.step(lambda: x @ y)
    game.dual[0].frozen, before = True, y.clone()
    game.step(lambda: x @ y)
    assert torch.equal(y, before)


@pytest.mark.parametrize("kind", [tm.AdversarialGDA, tm.ExtraGradient])
def test_perturbations_beside_multipliers_equal_a_box_of_them(kind):
    """Rprop with a fixed size takes sign steps, as long as no sign changes."""
    ends, pixels = [], torch.tensor([[0.3], [0.6]]).double()
    for kept in (True, False):
        torch.manual_seed(0)
        model, multiplier = nn.Linear(1, 1).double(), torch.ones(1).double().requires_grad_()
        shift = torch.zeros_like(pixels, requires_grad=True)
        signs = partial(torch.optim.Rprop, step_sizes=(0.03, 0.03))
        if kept:
            inputs = tm.PerturbationPlayer(2, (1,), 0.1, 0.03, mean=0.0, std=0.5, dtype=torch.float64)
        else:
            inputs = tm.Player([shift], 0.03, maximize=True, base=signs, constraint=tm.Box(-0.1, 0.1))
        game = kind(model, [inputs, tm.Player([multiplier], 0.5, maximize=True, constraint=tm.NonNegative())], 0.01)

        def lagrangian(perturbed, model=model, multiplier=multiplier, shift=shift):
            outputs = model(2 * (pixels + shift) if perturbed is None else perturbed)
            return outputs.exp().mean() + multiplier @ model.bias

        for _ in range(2):
            game.step(partial(lagrangian, inputs.visit([0, 1], 2 * pixels) if kept else None))
        ends.append([model.weight, multiplier, inputs.table if kept else shift])
    assert_close(*ends)


def test_refusals():
    x, y = (torch.ones(1, requires_grad=True) for _ in "xy")
    groups = tm.GroupWeights(2)
    for build, message in {
        partial(tm.OptimisticGDA, [x], groups, 0.1): "takes tensors, not players",
        partial(tm.EGDA, [x], [groups], 0.1): "takes tensors, not players",
        partial(tm.GDA, [x], [groups, y], 0.1): r"holds a Tensor: make it tm.Player\(",
        partial(tm.GDA, [x], [tm.Player([y], 0.1)], 0.1): "maximize=True",
        partial(tm.GDA, [x], [groups, groups], 0.1): "same player twice",
        partial(tm.GDA, [x], [tm.Player([x], 0.1, maximize=True)], 0.1): "both players",
        partial(tm.GDA, [x], [groups, tm.GroupWeights(3)], 0.1, 0.1): "dual_lr is ambiguous",
        partial(tm.GDA, [x], groups, 0.1, dual_constraint=tm.Simplex()): "its own step and set",
        partial(tm.GDA, [x], groups, 0.1, dual_max_grad_norm=1.0): "nothing to clip",
        partial(tm.GDA([x], groups, 0.1).load_state_dict, built("GDA", True)[0].state_dict()): "3 players, not 2",
        partial(tm.gradient_mapping_norm, built("GDA", True)[0], None): "whole players",
    }.items():
        with pytest.raises((TypeError, ValueError), match=message):
            build()
