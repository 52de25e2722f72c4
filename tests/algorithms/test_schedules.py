"""What a method carries between steps must survive drops, warm restarts and a zero rate."""

import math

import pytest
import torch
from table import Game, assert_same, each, having, play, played, scalars

import torch_minimax as tm

BASES = pytest.mark.parametrize("base", [None, torch.optim.SGD, torch.optim.Adam])


def at_rates(game, factors):
    """Sets each factor in turn."""
    rates = [group["lr"] for group in game.param_groups]
    for factor in factors:
        for group, rate in zip(game.param_groups, rates):
            group["lr"] = rate * factor
        yield factor


def with_base(row, base):
    return {"base": base} if row.has("base") else {}


@each(lambda row: row.has("scheduler") and "Lookahead" not in row.name)  # which steps back by design
@BASES
def test_never_uphill_on_a_slope(row, base):
    x, y = scalars(0, 0)
    game, moves = row([x], [y], **with_base(row, base)), []
    for factor in at_rates(game, [1] * 5 + [0.1] * 5 + [0] * 2 + [1] * 3):
        before = x.item(), y.item()
        game.step(lambda: x - y)
        moves += [(x.item() - before[0]) / (factor or 1), (y.item() - before[1]) / (factor or 1)]
    assert all(move <= 1e-12 for move in moves) and min(moves[2:]) >= 2 * min(moves[:2])


@having("scheduler")
@BASES
def test_a_zero_rate_holds_still(row, base):
    model, game = played(row, 4, box=0.7, **with_base(row, base))
    start = model.snapshot()
    for _ in at_rates(game, [0] * 4):
        game.step(model)
        torch.testing.assert_close(model.snapshot(), start, rtol=0, atol=1e-15)


@having("scheduler")
@BASES
@pytest.mark.parametrize("trough", [0, 1e-12])
def test_a_warm_restart_magnifies_no_rounding(row, base, trough):
    ends = []
    for dtype in (torch.float32, torch.float64):
        model = Game(dtype)
        game = model.pair(row, constraint=tm.L2Ball(0.5) if base is None else None, **with_base(row, base))
        for _ in at_rates(game, [1, 1, 1, trough, trough, 1, 1]):
            game.step(model)
        ends.append(model.snapshot().float())
    torch.testing.assert_close(*ends, rtol=0, atol=1e-4)


def test_optimism_over_sgd_is_plain_optimism_under_any_schedule():
    ends = []
    for base in (None, torch.optim.SGD):
        model = Game()
        game = tm.OptimisticGDA(model.x, model.y, 0.2, base=base)
        for _ in at_rates(game, [1, 1, 0.1, 0.1, 0.01, 1, 0.5]):
            game.step(model)
        ends.append(model.snapshot())
    torch.testing.assert_close(*ends)


@each(lambda row: row.has("scheduler") and row.accuracy > 1e-3)
def test_an_anchor_does_not_win_back_the_progress_as_the_rate_decays(row):
    model, game = played(row, 200)
    before = model.distance()
    for _ in at_rates(game, [(1 + math.cos(math.pi * k / 400)) / 2 for k in range(400)]):
        game.step(model)
    assert model.distance() < before


@having("scheduler")
def test_resuming_right_after_a_drop(row):
    (model, game), (twin, twin_game) = (played(row, 3, box=0.7, **with_base(row, torch.optim.Adam)) for _ in "ab")
    list(at_rates(game, [0.1]))
    twin_game.load_state_dict(game.state_dict())
    play(game, model, 2)
    play(twin_game, twin, 2)
    assert_same(model.snapshot(), twin.snapshot())
