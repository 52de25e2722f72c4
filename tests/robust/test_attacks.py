import copy
import math
from collections import namedtuple
from functools import partial
from types import SimpleNamespace

import pytest
import torch
from scipy.stats import kstest
from table import assert_same
from torch import nn

import torch_minimax as tm

cross_entropy = nn.functional.cross_entropy
binary_cross_entropy = nn.functional.binary_cross_entropy_with_logits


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


def by_hand(model, inputs, loss, epsilon=0.05):
    leaf = inputs.clone().requires_grad_()
    return (inputs + epsilon * torch.autograd.grad(loss(model(leaf)), leaf)[0].sign()).clamp(0, 1)


Outputs = namedtuple("Outputs", "aux logits")
OUTPUT_FORMS = {
    "dict": lambda z: {"aux": -z, "logits": z},
    "torchvision's dict": lambda z: {"aux": -z, "out": z},
    "one entry": lambda z: {"loss": z.sum(), "scores": z},
    "tuple": lambda z: (z, -z),
    "with features": lambda z: [z, z.repeat_interleave(3, 1)],
    "loss first": lambda z: (z.sum(), z, None),
    "named tuple": lambda z: Outputs(-z, z),
    "object": lambda z: SimpleNamespace(logits=z),
    "probabilities": lambda z: z.softmax(dim=1),
    "log-probabilities": lambda z: z.log_softmax(dim=1),
}
LABEL_FORMS = {
    "indices": lambda y: y,
    "N x 1": lambda y: y.unsqueeze(1),
    "floats": lambda y: y.float(),
    "bytes": lambda y: y.byte(),
    **{kind: lambda y, kind=kind: nn.functional.one_hot(y, 3).movedim(-1, 1).to(kind) for kind in (int, bool, float)},
}


@pytest.mark.filterwarnings("ignore:.*only the first")
@pytest.mark.parametrize("dense", [False, True])
@pytest.mark.parametrize(
    ("wrap", "relabel"), [*((f, "indices") for f in OUTPUT_FORMS), *(("tuple", f) for f in LABEL_FORMS)]
)
def test_forms_of_outputs_and_labels(wrap, relabel, dense):
    model = nn.Conv2d(2, 3, 3, padding=1).double() if dense else nn.Linear(6, 3).double()
    inputs = torch.rand(9, *(2, 4, 5) if dense else (6,)).double()
    labels = model(inputs).argmax(dim=1)
    expected = by_hand(model, inputs, lambda z: cross_entropy(z, labels))
    for options in ({}, {"early_stop": True}):
        found = tm.FGSM(0.05, **options)(lambda x: OUTPUT_FORMS[wrap](model(x)), inputs, LABEL_FORMS[relabel](labels))
        torch.testing.assert_close(found, expected)


@pytest.mark.parametrize("ignored", [255, -100, -1])
@pytest.mark.parametrize("channels", [1, 3])
def test_ignored_pixels(ignored, channels):
    model, inputs = nn.Conv2d(2, channels, 3, padding=1).double(), torch.rand(4, 2, 5, 5).double()
    labels, valid = torch.randint(max(2, channels), (4, 5, 5)), torch.rand(4, 5, 5) < 0.7
    valid[0] = False

    def loss(z):
        if channels == 1:
            return binary_cross_entropy(z[:, 0][valid], labels[valid].double())
        return cross_entropy(z.movedim(1, -1)[valid], labels[valid])

    found = tm.FGSM(0.05)(model, inputs, labels.masked_fill(~valid, ignored))
    torch.testing.assert_close(found, by_hand(model, inputs, loss))


@pytest.mark.parametrize("ending", ["logits", "sigmoid", "hidden sigmoid"])
@pytest.mark.parametrize("task", ["mask", "mask without a channel", "multi-label", "multi-label masks"])
def test_a_yes_or_no_for_each_entry(task, ending):
    layer = nn.Linear(5, 4) if task == "multi-label" else nn.Conv2d(5, 3 if task == "multi-label masks" else 1, 3)
    inputs = torch.rand(6, 5, *() if task == "multi-label" else (5, 5)).double()
    model = (lambda x: layer(x)[:, 0]) if "without" in task else layer
    layer.double()
    labels = torch.randint(2, model(inputs).shape).double()
    labels[0] = 1
    expected = by_hand(model, inputs, lambda z: binary_cross_entropy(z, labels))
    last = {"logits": lambda z: z, "sigmoid": torch.sigmoid, "hidden sigmoid": lambda z: 1 * z.sigmoid()}[ending]
    options = {"outputs": "binary_probabilities"} if ending == "hidden sigmoid" else {}
    torch.testing.assert_close(tm.FGSM(0.05, **options)(lambda x: last(model(x)), inputs, labels), expected)
    if options:
        with pytest.raises(ValueError, match="outputs='binary_probabilities'"):
            tm.FGSM(0.05)(lambda x: last(model(x)), inputs, labels)


def test_soft_labels_and_classes_last():
    model, inputs, soft = nn.Linear(6, 3).double(), torch.rand(5, 4, 6).double(), torch.rand(5, 3).double()
    for labels, options in ((soft.softmax(dim=1), {}), (soft, {"outputs": "logits"})):
        expected = by_hand(model, inputs[:, 0], lambda z: cross_entropy(z, labels))
        torch.testing.assert_close(tm.FGSM(0.05, **options)(model, inputs[:, 0], labels), expected)
    tokens = torch.randint(3, (5, 4))
    expected = by_hand(model, inputs, lambda z: cross_entropy(z.movedim(-1, 1), tokens))
    torch.testing.assert_close(tm.FGSM(0.05)(model, inputs, tokens), expected)


@pytest.mark.parametrize("options", [{"early_stop": True}, {"restarts": 2}, {"early_stop": True, "own loss": True}])
def test_a_sigmoid_model_has_its_exact_robust_accuracy(options):
    linear, inputs = nn.Linear(20, 1), 0.2 + 0.6 * torch.rand(500, 20)
    linear.bias.data -= linear(inputs).median()
    model, labels = nn.Sequential(linear, nn.Sigmoid(), nn.Flatten(0)), (linear(inputs) > 0).float().flatten()
    options = dict(options)
    loss = partial(nn.functional.binary_cross_entropy, reduction="none") if options.pop("own loss", False) else None
    attacked = tm.PGD(0.03, 20, loss=loss, **options)(model, inputs, labels)
    exact = linear(inputs).abs().flatten() > 0.03 * linear.weight.abs().sum()
    assert 50 < exact.sum() < 450 and torch.equal((model(attacked) > 0.5) == labels.bool(), exact)


def test_confident_masks_and_softmaxes_do_not_look_robust_unannounced():
    inputs, ones = torch.full((1, 1, 2), 0.6), torch.ones(1, 1, 2)
    torch.testing.assert_close(tm.FGSM(0.2)(lambda x: 1e4 * (x - 0.5), inputs, ones), inputs - 0.2)
    found = tm.FGSM(0.2)(lambda x: (200 * torch.cat([x, 1 - x], 1)).softmax(1), inputs[..., 0], torch.tensor([0]))
    assert found.item() == pytest.approx(0.4)
    with pytest.warns(UserWarning, match="more robust than it is"):
        tm.FGSM(0.2)(lambda x: (1e4 * (x - 0.5)).sigmoid(), inputs, ones)


@pytest.mark.parametrize(
    ("model", "labels", "options", "named"),
    [
        (lambda x: (x, x[:, :3]), [0, 1], {}, "which part"),
        (lambda x: {"a": x, "b": x}, [0, 1], {}, r"\['a', 'b'\]"),
        (torch.exp, [0, 6], {}, "label 6 is out of range"),
        (torch.exp, [-1, 1], {}, "label -1"),
        (torch.exp, [0.5, 1], {}, "whole numbers"),
        (torch.exp, [[0, 1]] * 2, {}, "do not fit"),
        (torch.exp, [[0.3] * 6] * 2, {}, "outputs='binary_logits'"),
        (torch.exp, [0, 1], {"outputs": "probabilities"}, "not probabilities"),
        (torch.exp, [0, 1], {"outputs": "scores"}, "outputs must be one of"),
        (lambda x: x.exp()[:, 0], [1, 2], {}, "yes or no"),
        (lambda x: x.exp()[:, None], [[0, 255] * 3] * 2, {}, "255 may mean"),
    ],
)
def test_what_cannot_be_read_is_named(model, labels, options, named):
    with pytest.raises((TypeError, ValueError), match=named):
        tm.FGSM(0.1, **options)(model, torch.rand(2, 6), torch.tensor(labels))


def test_errors_about_normalised_inputs_lead_to_a_radius_in_pixels():
    for attempt in (
        lambda: tm.PerturbationPlayer(2, (3,), torch.ones(3)),
        lambda: tm.PGD(torch.ones(6))(network(), -torch.ones(2, 6), torch.ones(2)),
    ):
        with pytest.raises(ValueError, match="mean= and std="):
            attempt()


@pytest.mark.parametrize("behind", ["lambda", "method", "compiled", "compiled lambda", "lambda of compiled"])
def test_a_model_behind_a_wrapper_is_left_as_it_was(behind):
    torch.compiler.reset()
    model, inputs, labels = network(), torch.rand(5, 6), torch.zeros(5, dtype=torch.long)
    compiled = torch.compile(model, backend="eager")
    wrapped = {
        "lambda": lambda x: model(x),
        "method": model.forward,
        "compiled": compiled,
        "compiled lambda": torch.compile(lambda x: model(x), backend="eager"),
        "lambda of compiled": lambda x: compiled(x),
    }[behind]
    wrapped(inputs)
    before = copy.deepcopy(model.state_dict())
    found = tm.PGD(0.1, random_start=False)(wrapped, inputs, labels)
    assert_same(model.state_dict(), before)
    assert all(module.training for module in model.modules())
    assert_same(found, tm.PGD(0.1, random_start=False)(model, inputs, labels))


@pytest.mark.parametrize("early_stop", [False, True])
def test_short_steps_add_up_in_half_precision(early_stop):
    inputs, labels = torch.full((2, 3), 0.75).bfloat16(), torch.ones(2)
    found = tm.PGD(1 / 32, 50, random_start=False, early_stop=early_stop)(lambda x: 9 * x.sum(dim=1), inputs, labels)
    assert_same(found, inputs - 1 / 32)


class Merging(nn.Linear):
    """Drops out by its own flag, and does more in train() than set it."""

    def train(self, mode=True):
        self.merged = not mode
        return super().train(mode)

    def classify(self, inputs):
        return nn.functional.dropout(nn.functional.linear(inputs, self.weight), 0.5, self.training)


def test_a_model_used_through_its_own_methods():
    model, inputs, labels = Merging(6, 3).train(), torch.rand(20, 6), torch.randint(3, (20,))
    holder, expected = SimpleNamespace(model=model), tm.FGSM(0.1)(lambda x: x @ model.weight.T, inputs, labels)
    for wrapped in (lambda x: model.classify(x), lambda x: holder.model.classify(x), partial(Merging.classify, model)):
        assert_same(tm.FGSM(0.1)(wrapped, inputs, labels), expected)
        assert model.training and not model.merged


def test_one_hot_tokens_and_unlabelled_rows():
    model, inputs, tokens = nn.Linear(6, 3).double(), torch.rand(5, 4, 6).double(), torch.randint(3, (5, 4))
    one_hot = nn.functional.one_hot(tokens, 3)
    assert_same(tm.FGSM(0.05)(model, inputs, one_hot), tm.FGSM(0.05)(model, inputs, tokens))
    one_hot[0] = 0
    with pytest.raises(ValueError, match="outputs='logits'"):
        tm.FGSM(0.05)(model, inputs[:, 0], one_hot[:, 0])
    with pytest.warns(UserWarning, match="taken to come second"):
        tm.FGSM(0.05)(model, inputs[:, :3], tokens[:, :3])
    with pytest.warns(UserWarning, match="only the first is attacked"):
        tm.FGSM(0.05)(lambda x: [x[:, :3], model(x)], inputs[:, 0], tokens[:, 0])


@pytest.mark.parametrize("options", [{}, {"early_stop": True}, {"mean": 0.5, "std": 0.25}])
def test_an_attack_goes_on_from_a_start(options):
    def model(inputs):
        return torch.cat([inputs + 9, 0 * inputs], dim=1)

    def scaled(pixels):
        return (torch.tensor(pixels) - options.get("mean", 0)) / options.get("std", 1)

    start = scaled([[0.55], [0.9]])
    found = tm.PGD(0.1, 1, 0.01, **options)(model, scaled([[0.5], [0.4]]), torch.tensor([0, 0]), start=start)
    torch.testing.assert_close(found, scaled([[0.54], [0.49]]))
    assert torch.equal(start, scaled([[0.55], [0.9]]))
    with pytest.raises(ValueError, match="start must have"):
        tm.PGD(0.1)(model, torch.rand(2, 1), torch.tensor([0, 0]), start=torch.rand(1))


def test_draws_see_through_a_random_model():
    def model(inputs):
        score = (inputs * (1 + 3 * torch.randn_like(inputs))).sum(dim=1)
        return torch.stack([score, 0 * score], dim=1)

    inputs, labels = torch.full((10, 100), 0.5), torch.zeros(10, dtype=torch.long)
    downhill = [(tm.FGSM(0.1, draws=draws)(model, inputs, labels) < 0.5).float().mean() for draws in (1, 36)]
    assert downhill == pytest.approx([0.63, 0.977], abs=0.04)  # the normal distribution function at √draws / 3


def from_zero(attack, size=1):
    """Where the attack takes 4000 inputs at the origin, when the loss is their sum."""
    attack = attack(1.0, bounds=None, loss=lambda outputs, _: outputs)
    return attack(lambda x: x.sum(dim=1), torch.zeros(4000, size), torch.zeros(4000))


@pytest.mark.parametrize(("norm", "order"), [("linf", math.inf), ("l2", 2)])
def test_a_random_start_is_uniform_in_the_ball(norm, order):
    starts = from_zero(partial(tm.PGD, steps=1, step_size=0.0, norm=norm), size=3)
    volumes = starts.norm(order, dim=1) ** 3
    assert kstest(volumes.numpy(), "uniform").statistic < 0.04 and starts.mean(dim=0).abs().max() < 0.04


def test_fgsm_from_a_random_start_steps_by_five_quarters_of_the_radius():
    found = from_zero(partial(tm.FGSM, random_start=True))
    assert (found.min().item(), found.max().item()) == pytest.approx((-1 + 1.25, 1), abs=0.01)


def test_restarts_begin_at_random_and_keep_the_highest_loss():
    found = from_zero(partial(tm.PGD, steps=1, step_size=0.0, restarts=4, random_start=False))
    # This is the mean of the largest among 0 and three uniform draws from [-1, 1].
    assert found.min() == 0 and found.mean().item() == pytest.approx(17 / 32, abs=0.02)


@pytest.mark.parametrize("early_stop", [False, True])
def test_a_restart_that_fools_the_model_beats_one_with_a_higher_loss(early_stop):
    def model(x):  # Above 0 it is wrong, but the third class no longer adds to the loss.
        return torch.cat([0 * x, 0.01 * x, torch.where(x > 0, -9, -0.01)], dim=1)

    attack = tm.PGD(1.0, 1, 0.5, restarts=3, bounds=None, early_stop=early_stop)
    found = attack(model, torch.zeros(4000, 1), torch.zeros(4000, dtype=torch.long))
    # A run fails if it starts in the lowest quarter of the ball.
    assert (found <= 0).float().mean().item() == pytest.approx(1 / 4**3, abs=0.008)


def test_early_stopping_goes_on_until_every_pixel_is_wrong():
    attack = tm.PGD(0.3, 30, 0.01, random_start=False, early_stop=True, outputs="binary_logits")
    found = attack(lambda x: x - 0.5, torch.tensor([[[0.525, 0.655]]]), torch.ones(1, 1, 2))
    torch.testing.assert_close(found, torch.tensor([[[0.365, 0.495]]]))
