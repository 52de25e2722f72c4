"""Auto's parts, and Auto on games that defeat its mixing."""

import copy
from functools import partial

import numpy as np
import pytest
import torch
from scipy.optimize import linprog
from table import assert_same, play

import torch_minimax as tm
from benchmarks.solvers.outside import cost
from benchmarks.solvers.outside_problems import denoising, exponential_game
from torch_minimax.algorithms.auto.anderson import Anderson
from torch_minimax.algorithms.auto.equilibration import probed_steps
from torch_minimax.algorithms.auto.scaled import ScaledGame
from torch_minimax.diagnostics.stationarity import inspecting

randn = partial(torch.randn, dtype=torch.float64)


def program(seed=0):
    """A sparse ``min c·x`` with ``Ax >= b`` and ``x >= 0``, whose rows and columns have units from 1e-2 to 1e2."""
    torch.manual_seed(seed)
    A, rows, columns = randn(20, 30) * (torch.rand(20, 30) < 0.3), *(100 ** (2 * torch.rand(n) - 1) for n in (20, 30))
    b, c = A @ randn(30).relu() - randn(20).relu(), randn(20).relu() @ A + randn(30).relu()
    return A * rows[:, None] * columns, b * rows, c * columns


def started(A, b, c):
    x, y = torch.zeros_like(c, requires_grad=True), torch.zeros_like(b, requires_grad=True)
    game = tm.Auto([x], [y], constraint=tm.NonNegative(), dual_constraint=tm.NonNegative())
    return game, lambda: c @ x + y @ (b - A @ x), x, y


@pytest.mark.parametrize("seed", range(3))
def test_badly_scaled_programs_agree_with_highs_and_see_only_feasible_points(seed):
    A, b, c = program(seed)

    def f(x, y):
        assert x.min() >= 0 and y.min() >= 0
        return c @ x + y @ (b - A @ x)

    bounds = {"constraint": tm.NonNegative(), "dual_constraint": tm.NonNegative()}
    result = tm.solve(f, torch.zeros_like(c), torch.zeros_like(b), max_evals=5000, **bounds)
    assert result.reason == "converged"
    assert (c @ result.x).item() == pytest.approx(linprog(c.numpy(), -A.numpy(), -b.numpy()).fun, rel=1e-5, abs=1e-5)


def test_denoising_closes_its_duality_gap():
    assert cost(denoising(torch.rand(4, 4).double().kron(torch.ones(6, 6))), 2500)[0] < 2500


@pytest.mark.parametrize("seed", [0, 3, 13])
def test_far_starts_on_exponential_games(seed):
    assert tm.solve(*exponential_game(seed), max_evals=3000).converged


def test_a_penalty_keeps_its_weight_beside_entries_with_their_own_steps():
    torch.manual_seed(0)
    A, b = randn(15, 10) * torch.logspace(-1, 1, 10), randn(15)
    free, sparse, y = (torch.zeros(n, dtype=torch.float64, requires_grad=True) for n in (4, 6, 15))
    groups = [{"params": [free]}, {"params": [sparse], "constraint": tm.L1(3.0)}]
    game = tm.Auto(groups, [y], memory=2, dual_constraint=tm.Box(-1, 1))
    play(game, lambda: y @ (A @ torch.cat([free, sparse]) - b), 1200)
    found = (A @ torch.cat([free, sparse]) - b).abs().sum() + 3 * sparse.abs().sum()
    weights = [0] * 4 + [3] * 6
    best = linprog(weights * 2 + [1] * 30, A_eq=np.hstack([A, -A, np.eye(15), -np.eye(15)]), b_eq=b.numpy()).fun
    assert "reach" in game.flat_state() and found.item() == pytest.approx(best, rel=1e-5)


def test_every_turn_resumes_exactly_and_survives_a_failed_call():
    whole, closure, *ends = started(*program())
    game, own_closure, x, y = started(*program())
    turns, calls, failures = [], [], 0

    def failing():
        calls.append(1)
        if len(calls) == 2:
            raise KeyboardInterrupt
        return own_closure()

    for _ in range(220):
        whole.step(closure)
        game.step(own_closure)
        turns.append("anchor" in game.flat_state())
        saved, state = copy.deepcopy((game.state_dict(), dict(game.flat_state())))
        calls.clear()
        try:
            game.step(failing)
        except KeyboardInterrupt:
            assert_same(dict(game.flat_state()), state)
            failures += 1
        else:  # a refused step makes one call
            whole.step(closure)
            continue
        game.load_state_dict(saved)
    assert np.count_nonzero(np.diff(turns)) >= 2 and failures > 100
    assert_same([x, y], ends)


def test_the_ring_gives_the_least_squares_step_of_its_newest_secants():
    torch.manual_seed(0)
    moves, changes, residual = randn(9, 12), randn(9, 12), randn(12)
    model = Anderson(5, moves[:2], changes[:2])
    for move, change in zip(moves[2:], changes[2:]):
        model.record(move, change)
    for kept in (5, 3):
        model.keep(kept)
        weights = torch.linalg.lstsq(changes[-kept:].T, residual).solution
        torch.testing.assert_close(model.correction(residual, 0.0), weights @ (changes - moves)[-kept:] - residual)
        torch.testing.assert_close(model.moves, (moves / changes.norm(dim=1, keepdim=True))[-kept:])


def test_probed_steps_by_hand():
    """For ``Σ a·x·y``, x's step is its reach over a times y's. The entries in the ball share theirs."""
    a, reach = torch.tensor([1.0, 7.0]).double(), torch.tensor([1.0, 4.0, 2.0, 2.0]).double()
    x, y = (torch.zeros(2, dtype=torch.float64, requires_grad=True) for _ in range(2))
    game = tm.Auto([x], [y], constraint=tm.NonNegative(), dual_constraint=tm.L2Ball(1.0))
    with inspecting(game, lambda: (a * x * y).sum()) as flat:
        steps = probed_steps(ScaledGame(flat, (2, 2), reach, (1.0, 1.0)), 0 * reach, reach, 4, 0, 1.0)
    shared = 2 / ((1 + 28**2) / 2) ** 0.5
    assert steps.tolist() == pytest.approx([1 / 2, 4 / 14, shared, shared])


@pytest.mark.parametrize(
    ("size", "given", "kept"), [(50, 5, 5), (50, None, 128), (100_000, None, 20), (2**20, None, 8)]
)
def test_the_history_shrinks_as_the_game_grows(size, given, kept):
    x, y = (torch.ones(size // 2, requires_grad=True) for _ in range(2))
    game = tm.Auto([x], [y], memory=given)
    play(game, lambda: x @ (x + y), 2)
    held = sum(value.numel() for value in game.flat_state().values() if isinstance(value, torch.Tensor))
    assert held == (2 * kept + 6) * size + kept * (kept + 1)
