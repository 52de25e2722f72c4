"""The papers' explicit bounds, and the call counts of the accelerated methods."""

import math
from functools import partial

import pytest
import torch
from helpers.games import ROWS, constants, cost
from table import LONG, crossed, play, scalars

import torch_minimax as tm
from torch_minimax import problems
from torch_minimax.constants import Moduli

seeds = pytest.mark.parametrize("seed", range(3))


@pytest.mark.parametrize(("seed", "box"), [(0, None), (1, 0.5), (2, 0.5)])
def test_anchored_gradient_obeys_bound_26(seed, box):
    problem = problems.quadratic(constants(0, 1, 0, 1, 3), 6, seed=seed, box=box)
    M = Moduli.of(problem.constants, "").lipschitz
    game, closure, x, y = problem.start(tm.ExtraAnchoredGradient, lr=1 / (math.sqrt(5) * M))
    for T in range(1, 300):
        game.step(closure)
        grads = torch.autograd.grad(closure(), [x, y])
        residual = sum((g + game.state[p].get("normal", 0)).square().sum() for p, g in zip((x, y), grads))
        assert residual <= 288 * M**2 / (T + 1) ** 2 * problem.distance(problem.x0, problem.y0) ** 2


@seeds
def test_fast_extragradient_obeys_its_bound(seed):
    problem = problems.bilinear(6, 30, seed=seed)
    game, closure, *_ = problem.start(tm.FastExtraGradient, lr=1.0)
    for k in range(1, 200):
        game.step(closure)
        assert tm.gradient_mapping_norm(game, closure) <= 2 * problem.distance(problem.x0, problem.y0) / k + 1e-12


@seeds
def test_coin_betting_obeys_theorem_3(seed):
    torch.manual_seed(seed)
    ball, drift = tm.L2Ball(3.0), torch.randn(4).double()
    start = ball.project(2 * torch.randn(4).double())
    x = start.clone().requires_grad_()
    player = tm.players.CoinBettingPlayer([x], grad_bound=1.0, constraint=ball)
    rivals = [ball.project(-100 * drift), start, *(ball.project(3 * torch.randn(4).double()) for _ in range(5))]
    loss, total = 0.0, torch.zeros(4).double()
    for T in range(1, 600):
        x.grad = tm.L2Ball(1.0).project(drift + torch.randn(4).double())
        loss, total = loss + (x.grad @ x).item(), total + x.grad
        player.step()
        for u in rivals:
            d = (start - u).norm().item()
            assert loss - total @ u <= 2 + 2 * d * math.sqrt(T * math.log(24 * T**2 * d**2 + 1))


@pytest.mark.parametrize(("seed", "box"), [(0, None), (1, 0.5), pytest.param(2, 0.5, marks=LONG)])
def test_alternating_best_response_obeys_proposition_1(seed, box):
    problem, epsilon = problems.quadratic(constants(1, 30, 4, 20, 1), 6, 4, seed=seed, box=box), 1e-5
    game, closure, x, y = problem.start(tm.AlternatingBestResponse, constants=problem.constants, mode="theory")

    def error():
        return sum((side - best).norm() for side, best in zip((x, y), problem.solution))

    before = error()
    play(game, closure, 1 + math.ceil(math.log2(4 * math.sqrt(30 + 5) / epsilon)))
    assert error() <= epsilon * before


@pytest.mark.parametrize(("seed", "mu", "box"), [(0, (1, 0.05), None), (1, (0.05, 1), 0.5)])
def test_foam_meets_test_31_within_lemma_4(seed, mu, box):
    problem = problems.quadratic(constants(mu[0], 1.5, mu[1], 1.5, 1), 5, 4, seed=seed, box=box)
    L = Moduli.of(problem.constants, "").lipschitz
    game, closure, x, y = problem.start(tm.FOAM, constants=problem.constants, mode="theory")
    for _ in range(9):
        before = game.grad_evals
        game.step(closure)
        # Strictly inside the bound, which is also the loop's cap: so the test was met.
        assert (game.grad_evals - before - 2) / 2 < math.ceil(48 * math.sqrt(2) * (1 + 8 * L / max(mu))) - 2
    assert problem.relative_error(x, y) < 0.05


@pytest.mark.parametrize("box", [None, pytest.param(0.5, marks=LONG)])
def test_proximal_best_response_as_printed(box):
    problem = problems.quadratic(constants(1, 1.2, 1, 1.2, 0.6), 3, 2, box=box)
    game, closure, x, y = problem.start(tm.ProximalBestResponse, constants=problem.constants, mode="theory")
    for step in range(1, 2 if box else 4):  # with a box, a step is 14,000 calls
        game.step(closure)
        assert problem.relative_error(x, y) < 0.55**step


# Constants, then extragradient's calls and the lifted method's iterations in the reference NumPy runs.


@pytest.mark.parametrize(
    ("values", "_", "iterations"), [*ROWS[:3], *(pytest.param(*row, marks=LONG) for row in ROWS[3:])]
)
def test_lifted_primal_dual_iterations(values, _, iterations):
    problem = problems.quadratic(constants(*values))
    budget = 2 * 1.2 * iterations  # A step is two calls.
    assert cost(problem, tm.LiftedPrimalDual, budget, constants=problem.constants).steps <= 1.2 * iterations


@pytest.mark.parametrize("method", [tm.ProximalBestResponse, tm.FOAM, tm.Catalyst])
@pytest.mark.parametrize(("index", "share"), [(0, 5), (2, 1 / 5), pytest.param(3, 1 / 5, marks=LONG)])
def test_practical_modes_against_extragradient(method, index, share):
    values, calls, _ = ROWS[index]
    problem = problems.quadratic(constants(*values))
    assert cost(problem, method, share * calls, constants=problem.constants).steps > 0


@pytest.mark.parametrize("method", [tm.ProximalBestResponse, tm.FOAM, tm.Catalyst])
@pytest.mark.parametrize("values", [(1, 4, 0.05, 2, 3), (0.05, 2, 1, 4, 3)], ids=["x_better", "y_better"])
def test_strong_coupling_with_active_constraints(method, values):
    problem = problems.quadratic(constants(*values), 7, 5, box=0.5)
    assert cost(problem, method, 20_000, constants=problem.constants).steps > 0


@pytest.mark.parametrize("method", [tm.ProximalBestResponse, tm.FOAM, tm.Catalyst, tm.LiftedPrimalDual, tm.MirrorProx])
def test_cost_does_not_depend_on_the_units_of_y(method):
    problem = problems.quadratic(constants(1, 10, 1, 10, 3), 6)
    calls = cost(problem, method, 5000, constants=problem.constants).grad_evals
    for scale in (1e-3, 1e3):
        scaled = problems.rescaled(problem, scale)
        cost(scaled, method, 1.5 * calls, constants=scaled.constants)


@pytest.mark.parametrize("values", [(0, 2, 1, 3, 4), (1, 3, 0, 2, 4), (0, 0.02, 10, 20, 300)])
def test_lifted_primal_dual_with_a_merely_convex_player(values):
    problem = problems.quadratic(constants(*values), 5, box=1.0)
    assert cost(problem, tm.LiftedPrimalDual, 6000, 1e-3, constants=problem.constants).steps > 0


def test_lifted_primal_dual_without_coupling_or_curvature_spread():
    problem = problems.quadratic(constants(2, 2, 3, 3, 0), 4)
    assert cost(problem, tm.LiftedPrimalDual, 2, constants=problem.constants).steps == 1


@pytest.mark.parametrize(
    ("method", "steps"),
    [
        (partial(tm.LiftedPrimalDual, smoothing=0.02), 1500),
        (partial(tm.ProximalBestResponse, accuracy=0.04, diameter=2**0.5, dual_diameter=2**0.5), 60),
        (tm.Catalyst, 100),
        (tm.PrimalDualHybridGradient, 500),
    ],
)
def test_merely_convex_concave_game_to_a_given_gap(method, steps):
    problem = problems.matrix_game(4, 3)
    game, closure, x, y = problem.start(method, constants=problem.constants)
    play(game, closure, steps)
    assert problem.gap(x, y) <= 0.04 < problem.gap(problem.x0, problem.y0)


@pytest.mark.parametrize(
    ("method", "steps"),
    [
        (partial(tm.LiftedPrimalDual, smoothing=1.0), 50),
        (partial(tm.ProximalBestResponse, accuracy=8.0, diameter=2.0, dual_diameter=2.0), 25),
    ],
)
def test_a_merely_convex_game_is_regularised_around_its_start(method, steps):
    """Both weights are 1, and xy + (x − 1)²/2 − (y − 2)²/2 has its saddle at (−1/2, 3/2)."""
    x, y = scalars(1, 2)
    play(method([x], [y], constants(0, 0, 0, 0, 1)), lambda: x * y, steps)
    assert [x.item(), y.item()] == pytest.approx([-0.5, 1.5], abs=1e-4)


@pytest.mark.parametrize("method", [tm.ProximalBestResponse, tm.FOAM, tm.Catalyst])
def test_outer_steps_grow_with_the_root_of_the_condition_number(method):
    """Without momentum, each would take off only a small multiple of 1/400 of the distance."""
    x, y = scalars(1, 1)
    mu = (1 / 400, 1) if method is tm.ProximalBestResponse else (1, 1 / 400)
    game = method([x], [y], constants(mu[0], 1, mu[1], 1, 0.5))
    play(game, lambda: mu[0] * x**2 / 2 + 0.01 * x * y - mu[1] * y**2 / 2, 80)
    assert torch.hypot(x, y) < 0.1


@pytest.mark.parametrize("mode", ["practical", "theory"])
@pytest.mark.parametrize("values", [(1, 3, 0, 0, 2), (0, 0, 1, 3, 2)])
def test_catalyst_with_a_merely_concave_player(values, mode):
    problem = problems.quadratic(constants(*values), 4)
    assert cost(problem, tm.Catalyst, 20_000, 1e-4, constants=problem.constants, mode=mode).steps > 0


@crossed(("inner", "mode"), ["extragradient", "optimistic", "alternating"], ["practical", "theory"])
def test_catalyst_with_a_nonconvex_player(inner, mode):
    # The maximum over y is 2cos(x) + x²/2, which has a local maximum at 0 and minima where x = 2sin(x).
    x, y = scalars(0.3, -1)
    game = tm.Catalyst([x], [y], constants(-2, 2, 1, 1, 1), inner=inner, mode=mode)
    while not x.item() == pytest.approx(1.895494267, abs=1e-4) == y.item():
        game.step(lambda: 2 * x.cos() + x * y - y**2 / 2)
        assert game.steps <= 90


@pytest.mark.parametrize(
    "method",
    [
        tm.MirrorProx,
        tm.LiftedPrimalDual,
        tm.PrimalDualHybridGradient,
        *(
            partial(nested, mode=mode)
            for nested in (tm.AlternatingBestResponse, tm.ProximalBestResponse, tm.FOAM, tm.Catalyst)
            for mode in ("practical", "theory")
        ),
    ],
)
def test_constants_that_are_too_optimistic(method):
    problem = problems.quadratic(constants(1, 100, 1, 100, 50), 4)
    wrong = partial(method, constants=constants(1, 2, 1, 2, 0.4))
    result = tm.solve(problem.f, problem.x0, problem.y0, wrong, max_evals=3000)
    assert not result.converged and result.reason and result.grad_evals <= 3000
