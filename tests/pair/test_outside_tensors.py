"""Tensors that belong to neither player get the gradient that backward would give them."""

import pytest
import torch
import torch.distributed as dist
from torch import nn
from torch.testing import assert_close

import torch_minimax as tm

pytestmark = pytest.mark.filterwarnings("error::torch_minimax.MinimaxWarning")


def scalars():
    return [torch.tensor(value, requires_grad=True) for value in (2.0, 3.0, 5.0)]


@pytest.mark.parametrize("method", [tm.GDA, tm.AlternatingGDA, tm.ExtraGradient, tm.ReflectedGDA])
def test_the_objective_reaches_them_once_a_step(method):
    x, y, e = scalars()
    method([x], [y], lr=0.1).step(lambda: e * x * y)
    assert e.grad == 6


def test_a_failed_step_gives_them_nothing():
    x, y, e = scalars()
    with pytest.raises(tm.NonFiniteError):
        tm.GDA([x], [y], lr=0.1).step(lambda: e * x * y * torch.nan)
    assert e.grad is None


def test_their_forward_pass_may_serve_again_after_the_step():
    x, y, e = scalars()
    code = e * e
    tm.AlternatingGDA([x], [y], lr=0.1).step(lambda: code * x * y)
    code.backward()
    assert e.grad == 2 * 5 * 6 + 2 * 5


def test_an_undetached_critic_loss_is_warned_of_and_a_detached_one_is_not():
    x, y, e = scalars()
    game = tm.GDA([x], [y], lr=0.0)
    game.step(primal=lambda: e * x * y, dual=lambda: -(e * x).detach() * y)
    assert e.grad == 6
    with pytest.warns(UserWarning, match="sum of both losses"):
        game.step(primal=lambda: e * x * y, dual=lambda: -e * x * y)


def test_a_third_optimizer_unscales_rightly_when_the_scale_grows():
    x, y, e = scalars()
    game, third = tm.GDA([x], [y], lr=0.0), torch.optim.SGD([e], lr=0.5)
    scaler = torch.amp.GradScaler("cpu", init_scale=4.0, growth_interval=1)
    game.step(lambda: e * x * y, scaler=scaler)
    scaler.step(third)
    assert scaler.get_scale() == 8 and e == 5 - 0.5 * 6


@pytest.mark.two_ranks
def test_with_several_ranks_a_parameter_is_warned_of():
    (x, y, _), e = scalars(), nn.Parameter(torch.tensor(1.0 + dist.get_rank()))
    with pytest.warns(UserWarning, match="get no gradient"):
        tm.GDA([x], [y], lr=0.1).step(lambda: e * x * y)
    assert e.grad is None


@pytest.mark.parametrize("augment", [None, torch.sin])
@pytest.mark.parametrize("clean", [False, True])
def test_visit_passes_the_gradient_on_to_embeddings(augment, clean):
    torch.manual_seed(0)
    table, tokens = nn.Embedding(5, 3).double(), torch.tensor([1, 4])
    player = tm.PerturbationPlayer(2, (3,), 0.1, bounds=None, augment=augment, dtype=torch.float64)
    player.table.fill_(0.05)
    inputs = player.visit([0, 1], table(tokens))
    (player.clean(inputs) if clean else inputs).pow(3).sum().backward()
    by_hand = (augment or torch.clone)(table(tokens) + (0 if clean else 0.05)).pow(3).sum()
    assert_close(table.weight.grad, torch.autograd.grad(by_hand, table.weight)[0])
