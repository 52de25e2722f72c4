import math

import numpy as np
import pytest
import torch
from scipy.optimize import minimize

import torch_minimax as tm
from torch_minimax.robust.threats.threat import Neighbourhood

CENTER = torch.linspace(-1, 1, 5).double()
SHAPE, SLACK = (3, 4, 5), 1e-12


def within(order, radius, dim, center=0):
    return lambda p: (torch.linalg.vector_norm(p - center, order, dim) <= radius + SLACK).all()


def on_simplex(dim):
    return lambda p: p.min() >= 0 and ((p.sum(dim) - 1).abs() < SLACK).all()


SETS = [
    (tm.Box(-0.5, 0.2), lambda p: p.min() >= -0.5 and p.max() <= 0.2),
    (tm.Box(CENTER, 2), lambda p: (p >= CENTER).all() and p.max() <= 2),
    (tm.NonNegative(), lambda p: p.min() >= 0),
    (tm.LinfBall(0.3, center=CENTER), within(math.inf, 0.3, None, CENTER)),
    *((tm.L2Ball(1.5, dim=dim), within(2, 1.5, dim)) for dim in (None, 0, -1, (0, 2))),
    *((tm.L1Ball(1.5, dim=dim), within(1, 1.5, dim)) for dim in (None, 1, (1, 2))),
    (tm.L2Ball(0.5, center=CENTER, dim=2), within(2, 0.5, 2, CENTER)),
    (tm.L1Ball(0.5, center=CENTER, dim=2), within(1, 0.5, 2, CENTER)),
    (tm.L1Ball(0), within(1, 0, None)),
    *((tm.Simplex(dim), on_simplex(dim)) for dim in (None, 0, -1, (0, 1))),
]


@pytest.mark.parametrize(("constraint", "feasible"), SETS, ids=lambda value: type(value).__name__)
@pytest.mark.parametrize("scale", [0, 0.05, 1, 100])
def test_projection_is_feasible_idempotent_and_optimal(constraint, feasible, scale, device):
    def project(point):
        return constraint.project(point.to(device)).cpu()

    for _ in range(5):
        point = scale * torch.randn(SHAPE).double()
        untouched, nearest = point.clone(), project(point)
        assert torch.equal(point, untouched) and feasible(nearest)
        torch.testing.assert_close(project(nearest), nearest, atol=SLACK, rtol=0)
        # The point of the set that lies furthest along the residual is the sharpest rival.
        residual = point - nearest
        for rival in [project(nearest + 1e3 * residual), *(project(torch.randn(SHAPE).double()) for _ in range(5))]:
            assert (residual * (rival - nearest)).sum() <= 1e-8
        constraint.prox_([point], 0.3)
        torch.testing.assert_close(point, nearest)


@pytest.mark.parametrize(("ball", "order"), [(tm.L1Ball, 1), (tm.L2Ball, 2), (tm.LinfBall, math.inf)])
@pytest.mark.parametrize("radius", [0.3, 7.0])
def test_a_ball_is_as_large_as_its_radius(ball, order, radius):
    """The test above takes its rivals from the projection itself, so a set that is too small would pass it."""
    directions = torch.randn(20, 5).double()
    edge = radius * directions / directions.norm(order, dim=1, keepdim=True)
    project = ball(radius, center=CENTER, dim=1).project
    assert torch.equal(project(CENTER + 0.999 * edge), CENTER + 0.999 * edge)
    lengths = (project(CENTER + 1.001 * edge) - CENTER).norm(order, dim=1)
    torch.testing.assert_close(lengths, torch.full_like(lengths, radius))


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_extreme_magnitudes(dtype):
    huge = torch.tensor([3e30, 4e30], dtype=dtype)
    torch.testing.assert_close(tm.L2Ball(1).project(huge), torch.tensor([0.6, 0.8], dtype=dtype))
    assert tm.Simplex().project(huge).tolist() == tm.L1Ball(1).project(huge).tolist() == [0, 1]


def test_penalties():
    point = torch.tensor([2.0, -0.3, -1.0])
    assert tm.L1(2).prox(point, 0.25).tolist() == [1.5, 0, -0.5]
    torch.testing.assert_close(tm.SquaredL2(2).prox(point, 0.5), point / 2)
    assert [tm.L1(2).value(point).item(), tm.SquaredL2(3).value(point).item()] == pytest.approx([6.6, 1.5 * 5.09])


def test_an_entropic_step_normalises_each_slice_alone():
    origin, factors = torch.tensor([[0.5, 0.5], [0.2, 0.8]]), torch.tensor([[3.0, 1.0], [4.0, 1.0]])
    found = tm.Simplex(dim=1, geometry="entropy").mirror(origin, factors.log())
    torch.testing.assert_close(found, torch.tensor([[0.75, 0.25], [0.5, 0.5]]))


def test_entropic_weight_recovers_from_underflow():
    simplex = tm.Simplex(geometry="entropy")
    crushed = simplex.mirror(torch.tensor([0.5, 0.5]), torch.tensor([1e4, 0]))
    assert simplex.mirror(crushed, torch.tensor([0, 200.0]))[1] > 0.99


@pytest.mark.parametrize("epsilon", [0.1, 0.8, 5.0])
def test_l2_ball_within_the_pixel_range_matches_scipy(epsilon):
    clean = torch.rand(6, 5).double()
    clean[:, 0], point = 1.0, clean + torch.randn(6, 5).double()
    point[0, 1:3] = clean[0, 1:3]
    found = Neighbourhood(clean, epsilon, "l2", tm.Box(0, 1)).project_(point.clone())
    for center, target, ours in zip(clean.numpy(), point.numpy(), found.numpy()):
        ball = {"type": "ineq", "fun": lambda u, center=center: epsilon**2 - ((u - center) ** 2).sum()}
        best = minimize(
            lambda u, t=target: ((u - t) ** 2).sum(), center, bounds=[(0, 1)] * 5, constraints=ball, tol=1e-13
        )
        np.testing.assert_allclose(ours, best.x, atol=1e-5)


@pytest.mark.parametrize(
    ("make", "named"),
    [
        (lambda: tm.Box(1, 0), "low"),
        (lambda: tm.Box(math.nan, 0), "low"),
        (lambda: tm.Box(torch.tensor([0, 2.0]), 1), "low"),
        (lambda: tm.L2Ball(-1), "radius"),
        (lambda: tm.LinfBall(math.nan), "radius"),
        (lambda: tm.L1(-1), "weight"),
        (lambda: tm.Simplex(geometry="kl"), "geometry"),
        (lambda: tm.Simplex(dim=2).project(torch.ones(3)), "dim"),
    ],
)
def test_bad_arguments_are_named(make, named):
    with pytest.raises(ValueError, match=named):
        make()
