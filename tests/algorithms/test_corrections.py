"""Each printed rule that the library departs from fails here, and the library's does not."""

import math

import numpy as np
import pytest
import torch
from table import play, scalars

import torch_minimax as tm
from torch_minimax import problems


@pytest.mark.parametrize("problem", [problems.pl_game(), problems.softplus_game()], ids=lambda p: p.name)
def test_egda_theorem_1_freezes_y(problem):
    ends = {}
    for rule in ("theorem", "constant"):
        options = {"lr": 0.1 if "soft" in problem.name else 0.05, "dual_lr": 0.02, "beta": 1 / 1800, "offset": 0.1}
        game, closure, x, y = problem.start(tm.EGDA, step_rule=rule, **options)
        while game.steps < (300 if rule == "theorem" else 2500) and problem.distance(x, y) >= 1e-4:
            play(game, closure, 50)
        ends[rule] = y.item(), problem.distance(x, y)
    assert ends["theorem"][0] == pytest.approx(1, abs=1e-5)
    assert ends["constant"][1] < 1e-4


def test_egda_difference_is_zero_from_the_papers_start():
    ends = []
    for beta in (0.0, 0.3):
        game, closure, x, y = problems.pl_game().start(tm.EGDA, lr=0.05, beta=beta)
        play(game, closure, 20)
        ends.append((x.item(), y.item()))
    assert ends[0] == ends[1]


def numpy_lifted(mu, A, schedule, steps, divide=True):
    """The lifted method on mu_x·x²/2 − x + A·xy − mu_y·y²/2. Returns its distance to the saddle."""
    z, previous = np.array([1.0, 1.0]), None
    for k in range(steps):
        theta, inverse = schedule(k)
        g = np.array([A * z[1] - 1, -A * z[0]])
        direction, previous = g if previous is None else (1 + theta) * g - theta * previous, g
        z = (inverse * z - direction) / (inverse + mu * divide)
    return np.linalg.norm(z - np.linalg.solve([[mu[0], A], [-A, mu[1]]], [1, 0]))


def library_lifted(mu, A, steps):
    x, y = scalars(1, 1)
    game = tm.LiftedPrimalDual([x], [y], tm.Constants(mu_x=mu[0], L_x=mu[0], mu_y=mu[1], L_y=mu[1], L_xy=A))
    play(game, lambda: mu[0] * x**2 / 2 - x + A * x * y - mu[1] * y**2 / 2, steps)
    return np.linalg.norm(np.array([x.item(), y.item()]) - np.linalg.solve([[mu[0], A], [-A, mu[1]]], [1, 0]))


def test_lifted_slide_drops_the_division():
    mu, rule = np.ones(2), lambda k: (4 / 5, np.array([4.0, 4.0]))
    assert numpy_lifted(mu, 2, rule, 500, divide=False) > 0.2
    assert numpy_lifted(mu, 2, rule, 500) < 1e-10 and library_lifted(mu, 2, 500) < 1e-10


def test_lifted_decaying_step_needs_the_coupling_squared():
    mu, A = np.array([0.0, 1.0]), 300

    def rule(power):
        return lambda k: (k / (k + 1), np.array([16 * A**power / (k + 1), k / 2]))

    assert numpy_lifted(mu, A, rule(1), 60) > 1e6
    assert library_lifted(mu, A, 60) == pytest.approx(numpy_lifted(mu, A, rule(2), 60), abs=1e-9)
    assert library_lifted(mu, A, 300) < 1e-3


def numpy_coin_betting(from_origin=False, dual_sign=1, lag=False, steps=4000, start=(0.5, -0.5)):
    """CB-Min-Max on (x − 0.6)²/2 + xy/2 − (y − 2)²/2 over [−1, 1]², whose saddle is (0.1, 1)."""
    start = np.array(start)
    bet, wealth, total, mean = start, np.ones(2), np.zeros(2), np.zeros(2)
    for t in range(1, steps + 1):
        x, y = z = bet.clip(-1, 1)
        scaled = np.array([x - 0.6 + y / 2, y - 2 - x / 2]) / 4
        g = (scaled + np.array([1, dual_sign]) * abs(scaled) * np.sign(bet - z)) / 2
        stale = wealth, total
        wealth, total = wealth - g * (bet if from_origin else bet - start), total + g
        bet = start - np.prod(stale if lag else (wealth, total), axis=0) / (t + 1)
        mean += (z - mean) / t
    return mean, bet


@pytest.mark.filterwarnings("ignore:overflow")  # the printed rule's
def test_coin_betting_wealth_is_measured_from_the_start():
    x, y = scalars(0.5, -0.5)
    game = tm.CoinBetting([x], [y], grad_bound=4, constraint=tm.Box(-1, 1), dual_constraint=tm.Box(-1, 1))
    play(game, lambda: (x - 0.6) ** 2 / 2 + x * y / 2 - (y - 2) ** 2 / 2, 300)
    with game.averaged():
        np.testing.assert_allclose([x.item(), y.item()], numpy_coin_betting(steps=300)[0], atol=1e-9, equal_nan=False)
    assert np.linalg.norm(numpy_coin_betting()[0] - [0.1, 1]) < 0.2
    assert np.linalg.norm(numpy_coin_betting(from_origin=True, start=(0.5, -1))[0] - [0.1, 1]) > 1


def test_coin_betting_dual_projection_term_has_the_wrong_sign():
    # With the printed sign the term pushes the bet further out instead of holding it at the boundary.
    assert abs(numpy_coin_betting(dual_sign=-1, steps=300)[1][1]) > 1e6
    assert abs(numpy_coin_betting(steps=1000)[1][1]) < 2


def test_coin_betting_sums_must_include_the_newest_round():
    # Bets that lag by a round can lose more than the wealth, which Theorem 3 rules out.
    def poorest(lag):
        worst = math.inf
        for wins in range(1, 40):
            wealth, total, bet = 1.0, 0.0, 0.0
            for t, g in enumerate([-0.5] * wins + [1.0] * 4, 1):
                stale = wealth, total
                wealth, total = wealth - g * bet, total + g
                bet, worst = -np.prod(stale if lag else (wealth, total)) / (t + 1), min(worst, wealth)
        return worst

    assert poorest(lag=True) < 0 < poorest(lag=False)


def test_dro_penalty_must_be_subtracted():
    from scipy import sparse
    from torch_minimax.recipes.data.tabular.tables import Rows
    from torch_minimax.recipes.experiments.dro.hinge_game import HingeGame

    game = HingeGame(Rows(sparse.csr_array(np.eye(2)), np.ones(2)), penalty=1.0, rho=1.0)
    w, ends = torch.zeros(2).double(), torch.eye(2).double()

    def bulge(value):
        return value(ends.mean(dim=0)) - (value(ends[0]) + value(ends[1])) / 2

    assert bulge(lambda p: p @ game.losses(w) + (p - 0.5).square().sum() / 2) < 0 < bulge(lambda p: game.value(w, p))
