import copy

import pytest
import torch
from torch.distributions import Categorical, kl_divergence
from torch.nn.functional import cross_entropy

import torch_minimax as tm


def divergence(clean, perturbed):
    return kl_divergence(Categorical(logits=clean), Categorical(logits=perturbed))


def setting():
    layers = torch.nn.Linear(5, 8), torch.nn.BatchNorm1d(8), torch.nn.Tanh(), torch.nn.Linear(8, 3)
    return torch.nn.Sequential(*layers).double(), 0.2 + 0.6 * torch.rand(6, 5).double(), torch.arange(6) % 3


def test_kept_perturbations_equal_a_loop_by_hand_with_one_clean_pass():
    model, inputs, labels = setting()
    twin, table = copy.deepcopy(model), 0.05 * torch.randn(6, 5).double().sign()
    adversary = tm.PerturbationPlayer(6, (5,), 0.1, lr=0.03, dtype=torch.float64)
    adversary.table.copy_(table)
    game, optimizer = tm.AdversarialGDA(model, adversary, lr=0.1), torch.optim.SGD(twin.parameters(), 0.1)
    for _ in range(6):
        perturbed = adversary.visit(range(6), inputs)
        clean = model(adversary.clean(perturbed))
        game.step(lambda: tm.trades_loss(clean, model(perturbed), labels, beta=4))

        clean = twin(inputs)
        for network in (copy.deepcopy(twin), twin):  # the adversary's own pass leaves no statistics
            point = (inputs + table).requires_grad_()
            target = clean if network is twin else clean.detach()
            (cross_entropy(target, labels) + 4 * divergence(target, network(point)).mean()).backward()
            table = (table + 0.03 * point.grad.sign()).clamp(-0.1, 0.1)
        optimizer.step()
        optimizer.zero_grad()
    torch.testing.assert_close((model.state_dict(), adversary.table), (twin.state_dict(), table))


def test_the_adversary_leaves_a_perturbation_of_zero_uphill():
    model, inputs, labels = setting()
    adversary = tm.PerturbationPlayer(6, (5,), 0.1, lr=0.1, dtype=torch.float64)
    perturbed, clean = adversary.visit(range(6), inputs), model.eval()(inputs)
    game = tm.AdversarialGDA(model, adversary, lr=0.0, dual_steps=0)
    assert game.step(lambda: tm.trades_loss(clean, model(perturbed), labels)) == cross_entropy(clean, labels)
    torch.testing.assert_close(inputs + adversary.table, tm.FGSM(0.1)(model, inputs, labels))


def test_pgd_on_the_clean_probabilities_ascends_the_divergence():
    model, inputs, _ = setting()
    clean, start = model.eval()(inputs), inputs + 0.001 * torch.randn_like(inputs)
    point = start
    for _ in range(5):
        (grad,) = torch.autograd.grad(divergence(clean.detach(), model(point.requires_grad_())).sum(), point)
        point = (point.detach() + 0.03 * grad.sign()).clamp(inputs - 0.1, inputs + 0.1)
    torch.testing.assert_close(tm.PGD(0.1, 5, 0.03)(model, inputs, clean.softmax(dim=1), start=start), point)


def test_one_logit_is_refused():
    with pytest.raises(ValueError, match="two or more classes"):
        tm.trades_loss(torch.zeros(4, 1), torch.zeros(4, 1), torch.zeros(4).long())


def test_a_closure_that_calls_backward_is_told_what_to_do():
    model, inputs, labels = setting()
    game = tm.AdversarialGDA(model, tm.PerturbationPlayer(6, (5,), 0.1), lr=0.1)
    perturbed, clean = game.dual.visit(range(6), inputs), model(inputs)
    with pytest.raises(RuntimeError, match="without calling backward"):
        game.step(lambda: tm.trades_loss(clean, model(perturbed), labels).backward())


def test_each_examples_loss_is_that_of_a_batch_of_one():
    clean, perturbed, labels = torch.randn(4, 3), torch.randn(4, 3), torch.tensor([0, 1, 2, 0])
    alone = [tm.trades_loss(clean[[row]], perturbed[[row]], labels[[row]]) for row in range(4)]
    torch.testing.assert_close(tm.trades_loss(clean, perturbed, labels, reduction="none"), torch.stack(alone))


@pytest.mark.parametrize("seed", range(5))
def test_ignored_labels_and_masked_classes_are_as_if_they_were_not_there(seed):
    torch.manual_seed(seed)
    labels = torch.randint(3, (4, 6)).masked_fill(torch.rand(4, 6) < 0.4, -100)
    logits = [torch.randn(4, 5, 6).double().requires_grad_() for _ in range(2)]
    masked = [each.masked_fill(torch.arange(5)[:, None] >= 3, -torch.inf) for each in logits]
    clean, perturbed = (each.movedim(1, 2)[labels >= 0][:, :3] for each in logits)
    each = cross_entropy(clean, labels[labels >= 0], reduction="none") + 6 * divergence(clean, perturbed)
    found = tm.trades_loss(*masked, labels)
    torch.testing.assert_close(found, each.mean())
    torch.testing.assert_close(torch.autograd.grad(found, logits), torch.autograd.grad(each.mean(), logits))
    expected = torch.zeros(4, 6).double().masked_scatter(labels >= 0, each)
    torch.testing.assert_close(tm.trades_loss(*masked, labels, reduction="none"), expected)


def test_soft_labels_change_only_the_clean_term():
    clean, perturbed, labels = torch.randn(4, 3), torch.randn(4, 3), torch.randn(4, 3).softmax(dim=1)
    expected = cross_entropy(clean, labels) + 6 * divergence(clean, perturbed).mean()
    torch.testing.assert_close(tm.trades_loss(clean, perturbed, labels), expected)
