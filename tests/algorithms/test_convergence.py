"""Every method finds the known solution on its class of problems."""

from contextlib import nullcontext

import pytest
import torch
from table import LONG, each, having, play, played

import torch_minimax as tm
from torch_minimax import problems


def answer(game):
    return game.averaged() if game.primal.average else nullcontext()


def assert_settles(game, closure, steps, error, accuracy):
    """Within ``accuracy`` after ``steps``, or sooner at two looks in a row."""
    within = []
    while game.steps < steps and within[-2:] != [True, True]:
        play(game, closure, min(max(1, steps // 16), steps - game.steps))
        with answer(game):
            within.append(error() < accuracy)
    assert within[-1]


@each()
@pytest.mark.parametrize(
    ("dtype", "box"),
    [(torch.float64, None), (torch.float32, 0.7), pytest.param(torch.float64, 0.7, marks=LONG)],
    ids=str,
)
def test_reaches_the_saddle(row, dtype, box, device):
    model, game = played(row, 0, device, dtype, box)
    assert_settles(game, model, row.steps, model.distance, max(row.accuracy, 3e-5 if dtype == torch.float32 else 0))
    if box:
        assert all((side.abs() == box).any() for side in model.problem.solution)
        assert model.snapshot().abs().max() <= box


@having("penalty")
def test_proximal_terms(row):
    # The game is separable, so each player's solution is a soft threshold.
    a, b = torch.tensor([2.0, 0.2, -1.5]).double(), torch.tensor([0.1, -2.0]).double()
    x, y = (torch.ones_like(v, requires_grad=True) for v in (a, b))
    game = row([x], [y], constraint=tm.L1(0.5), dual_constraint=tm.L1(0.25))
    expected = torch.tensor([1.75, 0, -1.25, 0, -1.75]).double()

    def closure():
        return (x - a).square().sum() - (y - b).square().sum() / 2

    assert_settles(game, closure, row.steps, lambda: (torch.cat([x, y]) - expected).norm().item(), row.accuracy)


@each(lambda row: row.bilinear)
def test_bilinear(row):
    problem = problems.bilinear(3, condition=1.5)
    game, closure, x, y = problem.start(row)
    steps = 100 if row.calls is None else 1500
    assert_settles(game, closure, steps, lambda: problem.relative_error(x, y), max(row.accuracy, 1e-4))


@each()
@pytest.mark.parametrize("geometry", ["euclidean", "entropy"])
def test_simplex(row, geometry):
    x = torch.ones(2).double().requires_grad_()
    target = torch.tensor([0.7, 0.5, -0.5]).double()
    weights = torch.full((3,), 1 / 3).double().requires_grad_()
    options = {"dual_constraint": tm.Simplex(geometry=geometry)}
    if geometry == "entropy" and not row.has("entropy"):
        with pytest.raises(tm.UnsupportedError, match="entropic"):
            row([x], [weights], **options)
        return
    game = row([x], [weights], **options)
    expected = torch.tensor([0.6, 0.4, 0]).double()

    def closure():
        return x @ x - (weights - target).square().sum() / 2

    assert_settles(game, closure, row.steps, lambda: (weights - expected).norm().item(), max(row.accuracy, 1e-4))
    assert weights.min() >= 0 and weights.sum().item() == pytest.approx(1)


def radii(method, steps=300, **options):
    game, closure, x, y = problems.xy().start(method, **options)
    return torch.tensor([(game.step(closure), torch.hypot(x, y).item())[1] for _ in range(steps)], dtype=torch.float64)


def test_on_xy_gda_spirals_out():
    torch.testing.assert_close(radii(tm.GDA, lr=0.1), (2 * 1.01 ** torch.arange(1, 301).double()).sqrt())


def test_on_xy_alternating_gda_cycles():
    game, closure, x, y = problems.xy().start(tm.AlternatingGDA, lr=0.3)
    for _ in range(300):
        game.step(closure)
        assert (x**2 + y**2 - 0.3 * x * y).item() == pytest.approx(2 - 0.3)


def test_on_xy_extragradient_contracts():
    rate = 1 - 0.5**2 + 0.5**4
    torch.testing.assert_close(radii(tm.ExtraGradient, lr=0.5), (2 * rate ** torch.arange(1, 301).double()).sqrt())


def test_on_xy_smoothing_and_lookahead_damp_the_cycle():
    assert radii(tm.SmoothedAGDA, 1000, lr=0.3, p=1.0, beta=0.5)[-1] < 1e-3
    assert radii(lambda *players, **options: tm.Lookahead(tm.GDA(*players, **options)), lr=0.3)[-1] < 1e-3


def test_non_monotone_game_needs_the_longer_lookahead_or_rho():
    # The field is rotation by 105 degrees: 1-Lipschitz, with comonotonicity cos(105°) = −0.26.
    cos, sin = -0.2588, 0.9659

    def final(method, **options):
        x, y = (torch.ones((), dtype=torch.float64, requires_grad=True) for _ in range(2))
        play(method([x], [y], **options), lambda: cos / 2 * (x**2 - y**2) + sin * x * y, 400)
        return torch.hypot(x, y).item()

    assert final(tm.ExtraGradient, lr=0.25) > 10
    assert final(tm.ExtraGradientPlus, lr=0.25, lookahead=4) < 1e-6
    assert final(tm.FastExtraGradient, lr=1.0, rho=cos) <= 2 * 2**0.5 / ((1 + 2 * cos) * 400)


def test_entropic_gda_average_solves_a_matrix_game():
    problem, simplex = problems.matrix_game(4, 6), tm.Simplex(geometry="entropy")
    game, closure, x, y = problem.start(tm.GDA, lr=0.04, constraint=simplex, dual_constraint=simplex, average="uniform")
    play(game, closure, 1500)
    with game.averaged():
        assert 0 <= problem.gap(x, y) < 0.08
