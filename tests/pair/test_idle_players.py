"""A player that never moves is named, once."""

import warnings

import pytest
import torch
from table import assert_same, each, each_kind, having, played

CAUSES = {
    "detach": ("primal", "detach", lambda m: {"closure": lambda: m.problem.f(m.point()[0].detach(), m.point()[1])}),
    "accuracy": ("dual", "accuracy", lambda m: {"closure": lambda: (m(), torch.tensor(0.5))}),
    "frozen": ("dual", "requires_grad", lambda m: m.y.requires_grad_(False) and {"closure": m}),
    "own loss": ("dual", "detach", lambda m: {"primal": m, "dual": lambda: m().detach()}),
    "own, frozen": ("dual", "requires_grad", lambda m: m.y.requires_grad_(False) and {"primal": m, "dual": m}),
    "backward": ("dual", "detach", lambda m: {"closure": lambda: m().backward(inputs=list(m.x))}),
}


def warnings_of(action):
    with warnings.catch_warnings(record=True) as told:
        warnings.simplefilter("always")
        for _ in range(3):
            action()
    return [str(each.message) for each in told]


@each_kind()
@pytest.mark.parametrize("cause", CAUSES)
def test_one_warning_names_the_player_and_the_cause(row, cause):
    (model, game), (role, hint, arguments) = played(row, 0), CAUSES[cause]
    (message,) = warnings_of(lambda: game.step(**arguments(model)))
    assert f"the {role} player" in message and hint in message and f"game.{role}.frozen" in message


@having("alone")
def test_a_player_stepped_by_hand(row):
    model, game = played(row, 0)
    model().backward(inputs=list(model.x))
    assert len(warnings_of(game.dual.step)) == 1


@each()
@pytest.mark.parametrize("own", [False, True])
def test_frozen_on_purpose(row, own):
    model, game = played(row, 2, average="uniform")
    arguments = {"primal": model, "dual": lambda: -model()} if own else {"closure": model}
    game.dual.frozen, before = True, model.point()
    assert warnings_of(lambda: game.step(**arguments)) == []
    assert_same(model.point()[1], before[1])
    game.dual.frozen = False
    game.step(**arguments)
    assert not any(map(torch.equal, model.point(), before))
