"""solve() and its default method."""

from dataclasses import replace
from functools import partial

import pytest
import torch
from helpers.games import ROWS, constants, cost, dro
from table import CONSTANTS, crossed, each_kind, play

import torch_minimax as tm
from torch_minimax import problems

ONES = torch.ones(2, dtype=torch.float64)


def solved(problem, method=None, **options):
    bounds = {"constraint": problem.constraint, "dual_constraint": problem.dual_constraint}
    return tm.solve(problem.f, problem.x0, problem.y0, method, **bounds | options)


@each_kind()
def test_reports_what_it_reached(row):
    problem, calls = problems.quadratic(CONSTANTS, 4, 3, box=0.7), []
    start = problem.x0.clone()
    bounds = {"constraint": problem.constraint, "dual_constraint": problem.dual_constraint}
    result = tm.solve(lambda x, y: calls.append(1) or problem.f(x, y), start, problem.y0, row, max_evals=1500, **bounds)
    x, y = result.x.clone().requires_grad_(), result.y.clone().requires_grad_()
    gx, gy = torch.autograd.grad(problem.f(x, y), [x, y])
    mapping = torch.cat([x - (x - gx).clamp(-0.7, 0.7), y - (y + gy).clamp(-0.7, 0.7)])
    assert result.residual == pytest.approx(mapping.norm().item(), abs=1e-12)
    assert result.converged == (result.residual <= 1e-6) and (result.converged or row.accuracy > 1e-6)
    assert result.grad_evals == len(calls) <= 1500 and result.history[-1].residual < result.history[0].residual
    assert torch.equal(start, problem.x0) and not start.requires_grad


@pytest.mark.parametrize("budget", [1, 2, 3, 17])
@pytest.mark.parametrize("method", [None, partial(tm.FOAM, constants=CONSTANTS, mode="theory"), tm.CoinBetting])
def test_budget_holds_inside_a_step(budget, method):
    result = solved(problems.quadratic(CONSTANTS), method, max_evals=budget)
    assert not result.converged and "max_evals" in result.reason and result.grad_evals <= budget


def test_a_method_that_claims_a_field_of_zero_is_not_believed():
    class Boasting(tm.Auto):
        def known_field(self):
            return (field := super().known_field()) and field - field

    problem = problems.quadratic(CONSTANTS)
    result = solved(problem, Boasting)
    assert result.converged and problem.relative_error(result.x, result.y) < 1e-5


def test_the_average_is_the_answer_where_the_iterate_cycles():
    method = partial(tm.AlternatingGDA, lr=0.5, average="uniform")
    result = tm.solve(lambda x, y: x @ y, ONES, ONES, method, tol=0.05, max_evals=500)
    assert result.converged and torch.cat([result.x, result.y]).norm().item() == pytest.approx(result.residual)


def test_a_run_that_spirals_out_returns_its_start():
    result = tm.solve(lambda x, y: x @ y, ONES, ONES, partial(tm.GDA, lr=0.1), max_evals=50)
    assert result.history[-1].residual > result.residual == 2
    assert torch.equal(result.x, ONES) and torch.equal(result.y, ONES)


def test_a_start_outside_the_constraints_is_projected_before_it_is_judged():
    bounds = {"constraint": tm.Box(2, 3), "dual_constraint": tm.Simplex()}
    result = tm.solve(lambda x, y: x @ y, ONES, ONES, max_evals=1, **bounds)
    assert result.converged and (result.x.tolist(), result.y.tolist()) == ([2, 2], [0.5, 0.5])


def test_lists_of_tensors_a_progress_bar_and_no_grad(capsys):
    def f(x, y):
        return (x[0] - 1).square().sum() + x[1] @ (y - 2)

    with torch.inference_mode():
        result = tm.solve(f, [torch.zeros(2, 2), torch.ones(3)], torch.zeros(3), tol=1e-5, progress=True)
    torch.testing.assert_close([*result.x, result.y], [torch.ones(2, 2), torch.zeros(3), torch.full((3,), 2.0)])
    assert "residual" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("f", "options", "reason"),
    [
        (lambda x, y: (x - y).sum(), {}, "no saddle"),
        (lambda x, y: x[0] * y[0] + x[1], {}, "no saddle"),
        (lambda x, y: y @ y - x @ x, {}, "no saddle"),
        (lambda x, y: x @ x + y @ (1 + x * x), {"dual_constraint": tm.NonNegative()}, "no saddle"),
        (lambda x, y: x @ y + 0.01 * x @ torch.randn_like(x), {}, "noisy"),
        (lambda x, y: (x + torch.randn_like(x)) @ (x + y) - y @ y, {}, "noisy"),
        (lambda x, y: (x * y).sum() * torch.nan, {}, "not finite"),
        (lambda x, y: x @ y, {"method": partial(tm.GDA, lr=1.0)}, "diverged"),
    ],
)
def test_failure_comes_with_a_reason(f, options, reason):
    result = tm.solve(f, ONES, ONES / 2, max_evals=1000, **options)
    assert not result.converged and reason in result.reason and result.grad_evals <= 1000
    assert result.x.isfinite().all()


def test_float32_stops_at_its_rounding_floor():
    problem = problems.quadratic(constants(1, 1000, 1, 1000, 10))
    result = tm.solve(problem.f, problem.x0.float(), problem.y0.float(), tol=1e-6)
    assert not result.converged and "rounding" in result.reason and result.grad_evals < 3000
    assert problem.relative_error(result.x, result.y) < 1e-3 and result.tol == 1e-6


@pytest.mark.parametrize(
    "problem",
    [
        problems.quadratic(constants(1, 1000, 1, 1000, 10)),
        problems.quadratic(constants(1, 10, 1, 10, 5), 200),
        problems.bilinear(50, 20),
        problems.matrix_game(8, 6),
        problems.robust_least_squares(),
    ],
    ids=lambda problem: problem.name,
)
def test_the_default_tolerance_suits_float32(problem):
    result = solved(replace(problem, x0=problem.x0.float(), y0=problem.y0.float()), max_evals=2000)
    assert result.converged and result.residual <= result.tol and "stationary" not in result.reason
    assert ("dtype" in result.reason) == (result.residual > 1e-6)
    assert problem.relative_error(result.x, result.y) < 2e-4


@pytest.mark.parametrize(
    ("f", "solution"),
    [
        (lambda x, y: 5000 * (x[0] - 1000.3) ** 2 + (x[1] - 1) ** 2 / 2 - y @ y, [1000.3, 1]),
        (lambda x, y: torch.tensor([1e4, 1e-3]) @ (x - 3.3) ** 2 - y @ y, [3.3, 3.3]),
        (lambda x, y: 5000 * (x[0] - 100.3) ** 2 + 0.1 * x[1] + y @ (x[:1] - 100) - y @ y, None),
        (lambda x, y: (x - 1000).square().sum() + 0.1 * x @ torch.randn(2) - y @ y, None),
    ],
    ids=["stiff", "uneven", "unbounded", "noisy"],
)
def test_one_entrys_rounding_excuses_no_other(f, solution):
    result = tm.solve(f, torch.zeros(2), torch.zeros(1), max_evals=600)
    assert result.converged == bool(solution)
    assert solution is None or result.x.tolist() == pytest.approx(solution, rel=1e-3)


def test_a_float32_solution_converges_again():
    def f(x, y):
        return 77 * (x - 100.3).square().sum() + x @ y - y @ y

    first = tm.solve(f, torch.zeros(3), torch.zeros(3))
    assert first.converged and tm.solve(f, first.x, first.y, max_evals=600).converged


def test_a_point_where_f_is_nan_is_no_solution():
    result = tm.solve(lambda x, y: (x - x.log()).sum() - y @ y, 10 * ONES, ONES, max_evals=1000)
    assert result.converged and result.x.tolist() == pytest.approx([1, 1], abs=1e-5)
    result = tm.solve(lambda x, y: (x + 1) @ (x + 1) + x.detach().log().sum() - y @ y, -ONES, 0 * ONES, max_evals=100)
    assert not result.converged and "f is not finite" in result.reason


def test_a_huge_gradient_does_not_round_the_residual_to_zero():
    payoff, start = 1e9 * torch.tensor([[3.0, -1.0], [-2.0, 1.0]]), torch.full((2,), 0.5)
    bounds = {"constraint": tm.Simplex(), "dual_constraint": tm.Simplex()}
    assert tm.solve(lambda x, y: x @ payoff @ y, start, start, max_evals=1, **bounds).residual == pytest.approx(1)


def test_a_steep_start_does_not_loosen_the_default_tolerance():
    result = tm.solve(lambda x, y: x.exp() + x * y - y * y, torch.tensor(30.0), torch.tensor(0.0))
    assert result.converged and result.tol < 1e-5 and (result.x.exp() + result.y).abs() < 1e-5


@pytest.mark.parametrize("start", [(-3.0, 3.0), (5.0, 5.0), (-6.0, 6.0), (2.0, -4.0), (1.0, 1.0)])
def test_the_dirac_gans_flat_tail_is_only_called_stationary(start):
    result = tm.solve(lambda x, y: -torch.nn.functional.softplus(-x * y), *torch.tensor(start), max_evals=1000)
    at_saddle = torch.hypot(result.x, result.y) < 1e-4
    assert result.converged and (result.reason == "converged" if at_saddle else "stationary" in result.reason)


def test_a_stall_is_not_blamed_on_the_game():
    result = tm.solve(lambda x, y: x @ y, ONES, ONES / 2, partial(tm.AlternatingGDA, lr=0.5), max_evals=1000)
    assert "no progress" in result.reason and "saddle" not in result.reason


@pytest.mark.parametrize(
    "f",
    [
        lambda x, y: (x * x.log()).sum() + 5 * x.sum() + x @ y - y @ y,
        lambda x, y: (20 * x).exp().sum() - x.sum() + x @ y - y @ y,
    ],
    ids=["leaves_its_domain", "steep"],
)
def test_auto_on_awkward_curvature(f):
    assert tm.solve(f, ONES, ONES / 2, max_evals=5000).converged


def test_auto_lengthens_its_steps_as_the_curvature_falls():
    assert tm.solve(lambda x, y: x.exp() + x * y - y * y, torch.tensor(30.0), torch.tensor(0.0), tol=1e-4).converged


@pytest.mark.parametrize(
    "problem",
    [
        problems.xy(),
        problems.pl_game(),
        problems.softplus_game((9, -7)),
        problems.bilinear(30, 100),
        problems.robust_least_squares(),
        problems.policy_evaluation(),
        problems.quadratic(constants(0.01, 1, 0.01, 1, 10), 30, box=1.0),
        *(problems.rescaled(problems.quadratic(constants(1, 50, 1, 5, 9)), scale) for scale in (1e-6, 1e6)),
        dro(),
    ],
    ids=lambda problem: problem.name,
)
def test_auto_reaches_the_known_solution(problem):
    assert cost(problem, tm.Auto, 2000).steps > 0


@crossed(("shape", "seed"), [(12, 12), (30, 20), (2, 3)], range(4))
def test_matrix_games_agree_with_linear_programming(shape, seed):
    problem = problems.matrix_game(*shape, seed=seed)
    result = solved(problem, tol=1e-8)
    assert result.converged and problem.distance(result.x, result.y) < 1e-5


@pytest.mark.parametrize(("values", "_", "iterations"), ROWS)
def test_auto_needs_at_most_twice_the_lifted_methods_calls(values, _, iterations):
    assert cost(problems.quadratic(constants(*values), 200), tm.Auto, 2 * 2 * iterations).steps > 0


def test_auto_notices_parameters_that_were_moved():
    problem = problems.softplus_game()
    game, closure, x, y = problem.start(tm.Auto)
    play(game, closure, 20)
    x.data.fill_(5)
    play(game, closure, 20)
    assert problem.distance(x, y) < 1e-9
