"""A base must not change the answer without a word."""

import warnings
from functools import partial

import pytest
import torch
from table import FIXTURES, assert_same, having, play, played, scalars
from torch import nn

import torch_minimax as tm

pytestmark = pytest.mark.filterwarnings("error::torch_minimax.MinimaxWarning")
DECAYING = partial(torch.optim.SGD, weight_decay=0.01)


def two_groups(method, **options):
    """The larger of two losses is least at w = −1/3, where both are 25/9."""
    w, q = torch.tensor([0.5], requires_grad=True), torch.full((2,), 0.5, requires_grad=True)
    return method([w], [q], **options), q, lambda: torch.cat([(w - 1) ** 2 + 1, 4 * (w + 1) ** 2 + 1])


@pytest.mark.parametrize("geometry", ["entropy", "euclidean"])
def test_a_simplex_dual_reaches_the_solution_beside_adam(geometry):
    simplex = tm.Simplex(geometry=geometry)
    game, q, losses = two_groups(tm.ExtraGradient, lr=0.015, base=torch.optim.Adam, dual_constraint=simplex)
    play(game, lambda: q @ losses(), 1000)
    assert losses().max().item() == pytest.approx(25 / 9, abs=0.02)


@having("base")
def test_only_the_simplex_group_goes_without(row):
    (x, y), q = scalars(1, 2), torch.full((2,), 0.5, requires_grad=True)
    game = row([x], [{"params": [q], "constraint": tm.Simplex()}], base=torch.optim.Adam)
    game.add_param_group({"params": [y], "player": "dual"})
    assert game.dual.bases.of([q]) is None and isinstance(game.dual.bases.of([y]), torch.optim.Adam)


def test_a_format_1_checkpoint_with_an_inherited_adam_loads():
    saved, options = torch.load(FIXTURES / "format_1_simplex_adam.pt"), {"lr": 0.01, "base": torch.optim.Adam}
    game, q, losses = two_groups(tm.GDA, dual_constraint=tm.Simplex(), **options)
    with pytest.warns(UserWarning, match="now takes plain steps"):
        game.load_state_dict(saved)
    assert_same(game.state_dict()["state"], {0: saved["state"][0], 1: {}})
    game.step(lambda: q @ losses())
    assert game.steps == 4
    with pytest.warns(UserWarning, match="dual_base"):
        game = two_groups(tm.GDA, dual_constraint=tm.Simplex(), dual_base=torch.optim.Adam, **options)[0]
    game.load_state_dict(saved)
    assert_same(game.state_dict()["state"], saved["state"])


@having("base")
@pytest.mark.parametrize("base", [DECAYING, torch.optim.AdamW])
@pytest.mark.parametrize(("shape", "constraint"), [((3,), None), ((3, 3), tm.NonNegative())])
def test_multipliers_that_inherit_weight_decay(row, base, shape, constraint):
    x, multipliers = torch.ones(2, requires_grad=True), torch.ones(shape, requires_grad=True)
    with pytest.warns(UserWarning, match="weight decay"):
        row([x], [multipliers], base=base, dual_constraint=constraint)
    row([x], [multipliers], base=base, dual_base=base)
    row([x], [{"params": [multipliers], "weight_decay": 0.0}], base=base)
    row([x], nn.Linear(2, 1), base=base)


@having("base")
@pytest.mark.parametrize(
    "constraint", [tm.L2Ball(1), tm.L1Ball(1), tm.Simplex(), tm.L1(1), tm.SquaredL2(1), torch.relu]
)
def test_an_adaptive_base_with_a_set_or_a_penalty(row, constraint):
    with pytest.warns(UserWarning, match="Pass base=None"):
        played(row, 0, base=torch.optim.RMSprop, constraint=constraint)
    with pytest.warns(UserWarning, match="Pass dual_base=None"):
        played(row, 0, dual_base=torch.optim.Adam, dual_constraint=constraint)
    played(row, 0, base=partial(torch.optim.SGD, momentum=0.9), constraint=constraint)


@pytest.mark.parametrize(("constraint", "solution"), [(tm.Box(0, 1), [1, 1]), (tm.L2Ball(1), [0.6, 0.8])])
def test_the_warning_comes_when_the_answer_is_wrong(constraint, solution):
    x, (y,) = torch.zeros(2, requires_grad=True), scalars(0)
    with warnings.catch_warnings(record=True) as told:
        warnings.simplefilter("always")
        game = tm.GDA([x], [y], 0.02, base=torch.optim.Adam, constraint=constraint)
    play(game, lambda: (x - torch.tensor([3, 4])).square().sum() - y * y, 300)
    assert bool(told) == (torch.dist(x, torch.tensor(solution).float()) > 0.01)
