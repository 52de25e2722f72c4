"""Each player's limits, and the norms that can be logged."""

import pytest
import torch

import torch_minimax as tm


def moves(**options):
    """Of two scalars whose gradients are 3 and 4."""
    x, y = (torch.ones((), dtype=torch.float64, requires_grad=True) for _ in "xy")
    game = tm.GDA([x], [y], lr=1.0, **options)
    game.grad_norms = {}
    for factor in (0, 1):
        game.step(lambda factor=factor: factor * (3 * x + 4 * y))
    assert game.grad_norms == {"primal": 3, "dual": 4}
    return 1 - x.item(), y.item() - 1


@pytest.mark.parametrize("kind", ["norm", "value"])
def test_limits(kind):
    primal, dual = f"max_grad_{kind}", f"dual_max_grad_{kind}"
    for options, expected in [
        ({primal: 1}, (1, 1)),
        ({primal: 1, dual: 2}, (1, 2)),
        ({primal: 1, dual: None}, (1, 4)),
        ({dual: 2}, (3, 2)),
        ({primal: 1, "dual_constraint": tm.NonNegative()}, (1, 4)),
        ({primal: 1, dual: 2, "dual_constraint": tm.NonNegative()}, (1, 2)),
    ]:
        assert moves(**options) == pytest.approx(expected, rel=1e-5), options
