import copy
import math

import pytest
import torch
from table import assert_same
from torch import nn

import torch_minimax as tm

cross_entropy = nn.functional.cross_entropy


def network():
    return nn.Sequential(nn.Linear(6, 16), nn.BatchNorm1d(16), nn.ReLU(), nn.Dropout(), nn.Linear(16, 3))


@pytest.mark.parametrize("norm", ["linf", "l2"])
@pytest.mark.parametrize("targeted", [False, True])
@pytest.mark.parametrize("make", [tm.FGSM, lambda *a, **k: tm.PGD(*a, steps=60, step_size=0.5, restarts=2, **k)])
def test_finds_the_worst_case_of_a_linear_model(make, targeted, norm, device):
    model, inputs = nn.Linear(6, 2).double().to(device), torch.randn(8, 6).double().to(device)
    labels = torch.arange(8, device=device) % 2
    slope = (model.weight[1 - labels] - model.weight[labels]).detach() * (-1 if targeted else 1)
    expected = inputs + 0.3 * (slope.sign() if norm == "linf" else slope / slope.norm(dim=1, keepdim=True))
    torch.testing.assert_close(make(0.3, norm=norm, targeted=targeted, bounds=None)(model, inputs, labels), expected)


def test_default_loss_follows_the_cross_entropy():
    model, inputs, labels = network().double().eval(), torch.rand(20, 6).double(), torch.randint(3, (20,))
    for norm in ("linf", "l2"):
        ours, theirs = (tm.PGD(0.2, norm=norm, random_start=False, loss=loss) for loss in (None, cross_entropy))
        torch.testing.assert_close(ours(model, inputs, labels), theirs(model, inputs, labels))


@pytest.mark.parametrize(("norm", "order"), [("linf", math.inf), (2, 2)])
@pytest.mark.parametrize("early_stop", [False, True])
def test_stays_in_the_ball_and_a_per_channel_range(norm, order, early_stop):
    low, high = torch.tensor([-2.0, 0, 1]).view(3, 1), torch.tensor([-1.0, 0.1, 5]).view(3, 1)
    inputs, labels = low + (high - low) * torch.rand(30, 3, 2), torch.randint(3, (30,))
    attack = tm.PGD(0.4, norm=norm, bounds=(low, high), restarts=2, early_stop=early_stop)
    found = attack(nn.Sequential(nn.Flatten(), network()), inputs, labels)
    assert (found >= low).all() and (found <= high).all()
    assert 0.3 < torch.linalg.vector_norm(found - inputs, order, (1, 2)).max() <= 0.4 + 1e-6


def test_model_is_left_as_it_was():
    model = network()
    model[3].eval()
    model[0].weight.grad = torch.ones_like(model[0].weight)
    before, flags = copy.deepcopy(model.state_dict()), [module.training for module in model.modules()]
    tm.PGD(0.1)(model, torch.rand(5, 6), torch.zeros(5, dtype=torch.long))
    assert_same(model.state_dict(), before)
    assert [module.training for module in model.modules()] == flags
    assert model[0].weight.grad.eq(1).all() and model[4].weight.grad is None


def test_l2_normalises_zero_and_tiny_gradients_per_example():
    scales, inputs = torch.tensor([0, 1e-30, 1, 1e30]), torch.full((4, 5), 0.5)
    found = tm.FGSM(0.2, norm="l2", loss=lambda out, scale: out * scale)(lambda x: x.sum(dim=1), inputs, scales)
    torch.testing.assert_close((found - inputs).norm(dim=1), torch.tensor([0, 0.2, 0.2, 0.2]))


def test_a_saturated_softmax_does_not_look_robust():
    def model(x):
        return 1e4 * torch.cat([x, 1 - x], dim=1)

    assert tm.FGSM(0.2)(model, torch.tensor([[0.6]]), torch.tensor([0])).item() == pytest.approx(0.4)


def test_restarts_and_early_stopping_are_never_weaker():
    model, inputs = network().eval(), torch.rand(300, 6)
    model[0].weight.data *= 5
    labels, fooled = model(inputs).argmax(dim=1), {}
    for name, options in {"one": {}, "restarts": {"restarts": 4}, "early": {"early_stop": True, "restarts": 4}}.items():
        attack = tm.PGD(0.08, 2, random_start=False, **options)
        fooled[name] = model(attack(model, inputs, labels)).argmax(dim=1) != labels
    assert 0 < fooled["one"].sum() < 300
    assert (fooled["restarts"] >= fooled["one"]).all() and (fooled["early"] >= fooled["one"]).all()


@pytest.mark.parametrize(
    ("act", "named"),
    [
        (lambda x, y: tm.PGD(-0.1), "epsilon"),
        (lambda x, y: tm.PGD(0.1, steps=0), "steps"),
        (lambda x, y: tm.PGD(0.1, norm="l1"), "norm"),
        (lambda x, y: tm.PGD(0.1)(network(), 255 * x, y), "outside bounds"),
        (lambda x, y: tm.PGD(0.1)(network(), x, y[:2]), "2 labels"),
        (lambda x, y: tm.PGD(0.1)(lambda x: x.detach(), x, y), "no gradient"),
        (lambda x, y: tm.PGD(0.1, restarts=2, loss=cross_entropy)(network(), x, y), "per example"),
    ],
)
def test_bad_input_is_named(act, named):
    with pytest.raises(ValueError, match=named):
        act(torch.rand(4, 6), torch.zeros(4, dtype=torch.long))


@pytest.mark.parametrize("labels", [torch.tensor([0, 1], dtype=torch.uint8), torch.tensor([[0.0], [1.0]])])
def test_a_single_logit_is_a_binary_classifier(labels):
    inputs = torch.tensor([[0.4], [0.6]])
    for attack in (tm.FGSM(0.2), tm.FGSM(0.2, early_stop=True)):
        torch.testing.assert_close(attack(lambda x: x - 0.5, inputs, labels), inputs.flip(0))


@pytest.mark.parametrize(("norm", "order", "epsilon"), [("linf", math.inf, 2 / 255), ("l2", 2, 0.05)])
def test_half_precision_stays_in_the_ball(norm, order, epsilon):
    inputs = torch.rand(50, 6).bfloat16()
    found = tm.PGD(epsilon, 2, norm=norm)(network().bfloat16(), inputs, torch.randint(3, (50,)))
    assert epsilon / 2 < torch.linalg.vector_norm(found.float() - inputs.float(), order, 1).max() <= epsilon + 1e-6
