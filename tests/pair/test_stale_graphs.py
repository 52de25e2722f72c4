"""A forward pass made before the step serves until its inputs move, and is an error from then on."""

import pytest
import torch
from table import TABLE, Game, assert_same, each, play, played
from torch import nn

import torch_minimax as tm

# The first two save no tensor, so autograd alone would not notice.
OPERATIONS = {"flip": lambda t: t.flip(-1), "sum": lambda t: t + 1, "square": torch.square}


@each(lambda row: row.calls != 1)
@pytest.mark.parametrize("operation", OPERATIONS)
@pytest.mark.parametrize("backward", [False, True])
@pytest.mark.parametrize("warm", [0, 6])
def test_used_after_a_move(row, operation, backward, warm):
    model, game = played(row, warm, box=0.7)
    start, early = model.snapshot(), [OPERATIONS[operation](player[0]) for player in (model.x, model.y)]

    def closure():
        value = model() + early[0].sum() - early[1].sum()
        if backward:
            value.backward(retain_graph=True)
        return value

    with pytest.raises(RuntimeError, match="into the closure"):
        game.step(closure)
    assert_same(model.snapshot(), start)


@each()
def test_made_once_and_used_in_every_step(row):
    model, game = played(row, 0)
    early = model.x[0].flip(0)
    with pytest.raises(RuntimeError, match="into the closure"):
        play(game, lambda: model() + early.sum(), 2)


@pytest.mark.parametrize("fused", [False, True])
def test_a_view_follows_its_parameter(fused):
    ends = []
    for early in (True, False):
        model, game = played(TABLE[6], 0, base=lambda groups: torch.optim.Adam(groups, fused=fused))
        view = model.x[0].t()
        play(game, lambda: model() + (view if early else model.x[0].t()).square().sum(), 3)
        ends.append(model.snapshot())
    assert_same(*ends)


def test_closures_share_a_pass_made_before_the_step():
    model, game = played(TABLE[0], 0)
    for _ in range(6):
        value = model()
        game.step(primal=[lambda: value, lambda: value], dual=lambda: -value)
    assert_same(model.snapshot(), played(TABLE[0], 6)[0].snapshot())
    kept = []
    with pytest.raises(RuntimeError, match="just before the step"):
        game.step(primal=lambda: kept.append(model()) or kept[0], dual=lambda: -kept[0])


def test_the_order_of_turns_decides():
    for dual_first in (True, False):
        model = Game()
        game, fake = tm.AlternatingGDA(model.x, model.y, 0.1, dual_first=dual_first), model.x[1].flip(0)
        if dual_first:
            game.step(lambda: fake @ model.y[0][:2])
        else:
            with pytest.raises(RuntimeError, match="primal player's parameters"):
                game.step(lambda: fake @ model.y[0][:2])


@pytest.mark.parametrize("warm", [0, 6])
def test_augmenting_outside_the_closure(warm):
    model, images = nn.Linear(4, 1), torch.full((2, 4), 0.5)
    game = tm.AdversarialGDA(model, tm.PerturbationPlayer(2, (4,), 0.1), 0.1)
    for _ in range(warm):
        perturbed = game.dual.visit([0, 1], images)
        game.step(lambda: model(perturbed.flip(-1)).sum())
    flipped = game.dual.visit([0, 1], images).flip(-1)
    with pytest.raises(RuntimeError, match=r"visit.*into the closure"):
        game.step(lambda: model(flipped).sum())
