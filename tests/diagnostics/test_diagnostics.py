"""Diagnostics, and the problems whose known answers they are checked against."""

import copy

import pytest
import torch
from helpers.games import constants, dro
from table import TABLE, assert_same, played, scalars

import torch_minimax as tm
from torch_minimax import problems

QUADRATIC = problems.quadratic(constants(0.5, 8, 2, 3, 4), 7, 4)
ALL = [
    QUADRATIC,
    problems.quadratic(constants(0.5, 8, 2, 3, 4), 7, box=0.3, geometric=True),
    problems.rescaled(QUADRATIC, 30),
    problems.bilinear(),
    problems.robust_least_squares(),
    problems.policy_evaluation(),
    problems.matrix_game(6, 9),
    problems.xy(),
    problems.pl_game(),
    problems.softplus_game(),
    problems.nonsmooth_game(),
    dro(),
]


@pytest.mark.parametrize("problem", ALL, ids=lambda problem: problem.name)
def test_solutions_are_saddles(problem):
    game, closure, x, y = problem.start(tm.GDA, lr=1)
    assert tm.gradient_mapping_norm(game, closure) > 1e-3
    x.data, y.data = (side.clone() for side in problem.solution)
    assert tm.gradient_mapping_norm(game, closure) < 1e-9
    assert abs(tm.duality_gap(game, closure, 20).value) < 1e-9


def test_softplus_saddle_is_the_published_one():
    assert [side.item() for side in problems.softplus_game().solution] == pytest.approx([0.15176576, -0.17928959])


@pytest.mark.parametrize("problem", ALL[:7], ids=lambda problem: problem.name)
def test_estimated_constants_are_the_stated_ones(problem):
    _, closure, x, y = problem.start(tm.GDA, lr=1)
    assert vars(tm.estimate_constants(closure, x, [y])) == pytest.approx(vars(problem.constants), abs=1e-8)


def test_estimated_constants_of_a_nonconvex_game_with_a_margin():
    x, y = scalars(0, 0)
    found = tm.estimate_constants(lambda: 2 * x.cos() + x * y - y**2, x, y, margin=0.5)
    assert found == constants(-3, 3, 1, 3, 1.5)


def test_smoothness_is_the_largest_curvature_of_either_sign():
    x, y = (torch.zeros(2, dtype=torch.float64, requires_grad=True) for _ in range(2))
    found = tm.estimate_constants(lambda: x[0] ** 2 - 4 * x[1] ** 2 + x @ y + 3 * y[0] ** 2 - y[1] ** 2, x, y)
    assert vars(found) == pytest.approx(vars(constants(-8, 8, -6, 6, 1)))


def test_gradient_mapping_by_hand():
    x, y = scalars(0.5, 0)
    game = tm.GDA([x], [y], 1, constraint=tm.Box(0, 1), max_grad_norm=0.1)
    assert tm.gradient_mapping_norm(game, lambda: 9 * x + 1.2 * y) == pytest.approx(1.3)
    assert tm.gradient_mapping_norm(game, lambda: 9 * x, step=0.01) == pytest.approx(9)


@pytest.mark.parametrize("problem", [QUADRATIC, problems.matrix_game(6, 9)], ids=lambda problem: problem.name)
def test_estimated_gap_matches_the_closed_form(problem):
    game, closure, *_ = problem.start(tm.GDA, lr=1)
    estimate, exact = tm.duality_gap(game, closure), tm.duality_gap(game, closure, exact=problem.gap)
    assert exact.exact and not estimate.exact and estimate.value == pytest.approx(exact.value)


def test_gap_counts_penalties():
    x, y = scalars(2, 0)
    game = tm.GDA([x], [y], 1, constraint=tm.L1(3), dual_constraint=tm.Box(-1, 1))
    assert tm.duality_gap(game, lambda: x * y).value == pytest.approx(2 + 6)


@pytest.mark.parametrize("two_losses", [False, True])
def test_gap_subtracts_the_duals_penalty(two_losses):
    """For f = x² + xy − 2y² at (2, 1), the best responses reach 4 + 1/2 and −2 − 1/4."""
    x, y = scalars(2, 1)
    game = tm.GDA([x], [y], 1, dual_constraint=tm.SquaredL2(4))
    closure = (lambda: (x**2 + x * y, -x * y)) if two_losses else (lambda: x**2 + x * y)
    assert tm.duality_gap(game, closure).value == pytest.approx(4.5 + 2.25)


@pytest.mark.parametrize(("start", "expected"), [(0.1, 0.4), (2, 1.0)])
def test_moreau_envelope_of_the_absolute_value_is_huber(start, expected):
    x, y = scalars(start, 0)
    game = tm.GDA([x], [y], 1, dual_constraint=tm.Box(-1, 1))
    assert tm.moreau_gradient_norm(game, lambda: x * y, L=2) == pytest.approx(expected)


def test_diagnostics_leave_no_trace():
    model, game = played(TABLE["OptimisticGDA"], 3, box=0.7, max_grad_norm=1)
    model().backward()
    before = copy.deepcopy((model.snapshot(), game.state_dict(), model.x[0].grad))
    tm.gradient_mapping_norm(game, model)
    tm.duality_gap(game, model, 5)
    tm.moreau_gradient_norm(game, model, 3)
    assert_same((model.snapshot(), game.state_dict(), model.x[0].grad), before)
    assert game.max_grad_norm == 1
