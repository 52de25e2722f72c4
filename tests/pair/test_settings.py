"""A setting has one owner, so assigning it anywhere acts as passing it to the constructor does."""

import copy
from functools import partial

import pytest
from table import Game, assert_same, play

import torch_minimax as tm

ASSIGNED = [
    (tm.AlternatingGDA, {"dual_first": True}),
    (tm.AlternatingGDA, {"dual_steps": 3}),
    (tm.ExtraGradientPlus, {"lookahead": 3.0}),
    (partial(tm.EGDA, offset=0.1), {"beta": 0.3}),
    (tm.GDA, {"max_grad_norm": 0.1}),
    (tm.GDA, {"max_grad_value": 0.1}),
    (tm.GDA, {"dual_max_grad_norm": 0.1}),
    (tm.GDA, {"dual_minimizes": True}),
]


def stepped(method, wrappers, given, assigned=(), to=0, copied=False):
    """``to`` counts the pairs from the innermost."""
    model = Game()
    pairs = [method(model.x, model.y, 0.1, **given)]
    for k in range(wrappers):
        pairs.append(tm.Lookahead(pairs[-1], k=2 + k))
    model, pairs = copy.deepcopy((model, pairs)) if copied else (model, pairs)
    for name in assigned:
        setattr(pairs[to], name, assigned[name])
        assert [getattr(pair, name) for pair in pairs] == [assigned[name]] * len(pairs)
    play(pairs[-1], model, 4)
    return model.snapshot()


@pytest.mark.parametrize(("method", "setting"), ASSIGNED, ids=[next(iter(setting)) for _, setting in ASSIGNED])
@pytest.mark.parametrize(("wrappers", "to"), [(0, 0), (1, 0), (1, 1), (2, 0), (2, 2)])
def test_an_assignment_to_a_wrapper_or_to_its_pair_equals_the_argument(method, setting, wrappers, to):
    expected = stepped(method, wrappers, setting)
    assert not expected.equal(stepped(method, wrappers, {}))
    assert_same(stepped(method, wrappers, {}, setting, to), expected)
    assert_same(stepped(method, wrappers, {}, setting, to, copied=True), expected)


def test_nested_wrappers_keep_their_own_arguments():
    model = Game()
    game = tm.Lookahead(tm.Lookahead(tm.GDA(model.x, model.y, 0.1), k=2), k=3)
    game.alpha = 0.25
    assert (game.k, game.alpha, game.inner.k, game.inner.alpha) == (3, 0.25, 2, 0.5)


def test_what_a_users_wrapper_sets_in_its_constructor_is_its_own():
    class Decaying(tm.pair.Wrapper):
        def __init__(self, inner, decay):
            super().__init__(inner)
            self.beta, self.settings = decay, "mine"

    model = Game()
    game = Decaying(tm.EGDA(model.x, model.y, 0.1, beta=0.2), 0.9)
    game.step(model)
    game.beta, game.offset = 0.8, 0.5
    assert (game.beta, game.inner.beta, game.inner.offset) == (0.8, 0.2, 0.5)


def test_the_players_follow_the_pairs_settings():
    game = tm.Lookahead(tm.GDA(Game().x, groups := tm.GroupWeights(2), 0.1))
    game.check_finite = game.distributed = False
    assert not (game.primal.check_finite or groups.check_finite or groups.distributed)


def test_an_assigned_limit_is_checked():
    model = Game()
    with pytest.raises(ValueError, match="max_grad_norm must be"):
        tm.GDA(model.x, model.y, 0.1).max_grad_norm = -1
    with pytest.raises(tm.UnsupportedError, match="clipping"):
        tm.Lookahead(tm.Auto(model.x, model.y)).dual_max_grad_value = 1
