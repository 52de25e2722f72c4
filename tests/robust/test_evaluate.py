"""A linear classifier's robust accuracy has a closed form, which `evaluate` must find in every guise."""

import copy
import math
from functools import partial
from itertools import product

import numpy as np
import pytest
import torch
from scipy.stats import binomtest
from table import assert_same, crossed
from torch import nn
from torch.utils.data import DataLoader, TensorDataset, default_collate

import torch_minimax as tm
from torch_minimax.robust.attacks.ensemble import Ensemble
from torch_minimax.robust.threats.threat import Neighbourhood

evaluate = partial(tm.evaluate, queries=30, progress=False)
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def linear(shape=(2, 3, 3), classes=5, size=60):
    """Pixels keep clear of the bounds, and a tenth of the labels are wrong."""
    model = nn.Sequential(nn.Flatten(), nn.Linear(math.prod(shape), classes, bias=False))
    model[1].weight.data -= model[1].weight.data.mean(dim=1, keepdim=True)
    inputs = 0.25 + 0.5 * torch.rand(size, *shape)
    return model, inputs, (model(inputs).argmax(dim=1) + (torch.arange(size) % 10 == 0)) % classes


def distances(model, inputs, labels, norm="linf"):
    """To the nearest decision boundary; negative for a misclassified example."""
    normals = model[1].weight[labels, None] - model[1].weight
    found = (normals @ inputs.flatten(1)[..., None])[..., 0] / normals.norm(1 if norm == "linf" else 2, dim=2)
    return found.nan_to_num(math.inf).amin(dim=1).detach()


def in_a_gap(distance):
    """A radius near the median that no example is close to."""
    middle = distance.sort().values[20:40]
    return middle[middle.diff().argmax() :][:2].mean().item()


@crossed(("sizes", "norm"), [((2, 3, 3), 5), ((7,), 2), ((1, 12, 10), 3), ((3, 10, 11), 10)], ["l2", "linf"])
def test_each_example_gets_the_closed_forms_result(sizes, norm, device):
    model, inputs, labels = linear(*sizes)
    distance = distances(model, inputs, labels, norm)
    found = evaluate(model.to(device), (inputs, labels), epsilon := in_a_gap(distance), norm=norm)
    assert torch.equal(found.withstood == 4, distance > epsilon) and found.clean_accuracy == 0.9
    assert list(found.by_attack) == ["apgd", "apgd_targeted", "square"]
    assert set(found.by_class) == set(labels.tolist())
    for label, row in found.by_class.items():
        own = distance[labels == label]
        assert row == pytest.approx((len(own), (own > 0).numpy().mean(), (own > epsilon).numpy().mean()))


@pytest.mark.parametrize("classes", [2, 3, 10])
def test_the_targeted_attack_alone_is_exact_on_a_confident_model(classes):
    model, inputs, labels = linear(classes=classes)
    distance = distances(model, inputs, labels)
    found = evaluate(lambda x: 1e5 * model(x), (inputs, labels), in_a_gap(distance), attacks="apgd_targeted")
    assert torch.equal(found.withstood == 2, distance > in_a_gap(distance))


STD = torch.tensor([0.2, 0.5]).view(2, 1, 1)
GUISES = {
    "loader": lambda m, x, y: (m, DataLoader(TensorDataset(x, y), 32, shuffle=True), {}),
    "with indices": lambda m, x, y: (m, DataLoader(TensorDataset(torch.arange(60), x, y), 60), {"batch_size": 31}),
    "data set": lambda m, x, y: (m, TensorDataset(x, y[:, None]), {}),
    "dicts": lambda m, x, y: (lambda z: {"logits": m(z)}, iter([{"pixel_values": x, "label": y}]), {}),
    "arrays": lambda m, x, y: (m.double(), (x.double().numpy(), y.numpy()), {}),
    "one-hot, softmax": lambda m, x, y: (nn.Sequential(m, nn.Softmax(1)), (x, nn.functional.one_hot(y, 2)), {}),
    "sigmoid": lambda m, x, y: (lambda z: m(z).diff().sigmoid(), (x, y.float()), {}),
    "squeezed": lambda m, x, y: (
        lambda z: m(z).diff().squeeze(),
        (x, y),
        {"batch_size": 59, "outputs": "binary_logits"},
    ),
    "normalised": lambda m, x, y: (lambda z: m(z * STD + 0.5), ((x - 0.5) / STD, y), {"mean": 0.5, "std": STD}),
    "other bounds": lambda m, x, y: (lambda z: m(z + 5), (x - 5, y), {"bounds": (-5, -4)}),
    "no bounds": lambda m, x, y: (lambda z: m(z - 5), (x + 5, y), {"bounds": None}),
    "unlabelled rows": lambda m, x, y: (m, (x.repeat(2, 1, 1, 1), torch.cat([y, 0 * y - 100])), {}),
}


@pytest.mark.parametrize("guise", GUISES.values(), ids=GUISES)
def test_guises(guise, weak_attacks):
    model, inputs, labels = linear(classes=2)
    distance = distances(model, inputs, labels)
    model, data, options = guise(model, inputs, labels)
    found = evaluate(model, data, in_a_gap(distance), **options)
    assert (found.count, found.clean_accuracy) == (60, 0.9)
    assert found.robust_accuracy == (distance > in_a_gap(distance)).sum().item() / 60


def test_bounds_hold_back_every_attack():
    def model(inputs):
        return torch.stack([inputs.sum(dim=1) - 0.85, 0 * inputs[:, 0]], dim=1)

    def cheat(model, inputs, labels):
        return inputs - 1

    data, attacks = (torch.full((1, 2), 0.5), torch.tensor([0])), [cheat, "apgd", "square"]
    for low, robust in ((0.45, 1), (torch.tensor([0.48, 0.0]), 1), (torch.tensor([0.44, 0.0]), 0)):
        with pytest.warns(UserWarning, match="far outside the ball"):
            assert evaluate(model, data, 0.1, bounds=(low, 1), attacks=attacks).robust_accuracy == robust


@pytest.mark.parametrize("shape", [(1, 10, 10), (4,)])
def test_masked_gradients_are_reported(shape):
    model, inputs, labels = linear(shape)
    epsilon = distances(model, inputs, labels).quantile(0.8).item()
    with pytest.warns(UserWarning, match="masks its gradients"):
        found = evaluate(lambda x: model(2 * x.detach() - x), (inputs, labels), epsilon, attacks=["apgd", "square"],
                         queries=300)  # fmt: skip
    assert found.by_attack["square"] < found.by_attack["apgd"] - 0.05 and "masks its gradients" in str(found)


@pytest.mark.parametrize("norm", ["linf", "l2"])
def test_square_takes_inputs_of_any_size(norm):
    shapes = [(1, height, width) for height in range(9, 26) for width in (12, 14, height)]
    for shape in shapes + [(side * side,) for side in range(10, 25)]:
        model, inputs, labels = linear(shape, size=3)
        around = Neighbourhood(inputs, 0.01, norm, tm.Box(0, 1))
        points = Ensemble(1, 2, 1).attack("square", model, around, labels)
        assert (points - inputs).flatten(1).norm(math.inf if norm == "linf" else 2, dim=1).max() < 0.0101


def test_a_random_model_asks_for_draws(monkeypatch):
    monkeypatch.setattr("torch_minimax.robust.attacks.ensemble._ITERATIONS", 20)
    model, inputs, labels = linear(classes=2)

    def noisy(points):  # the right answers, with noise on the gradient and next to none on the values
        noise = 20 * torch.randn_like(points) * (points - points.detach())
        return 100 * model(points + noise + 1e-4 * torch.randn_like(points))

    epsilon = in_a_gap(distances(model, inputs, labels))
    with pytest.warns(UserWarning, match="draws=20"):
        single = evaluate(noisy, (inputs, labels), epsilon, attacks="apgd")
    averaged = evaluate(noisy, (inputs, labels), epsilon, attacks="apgd", draws=20)
    assert averaged.robust_accuracy < single.robust_accuracy


def test_nothing_is_disturbed_and_the_result_repeats(capsys):
    model = nn.Sequential(nn.Conv2d(1, 4, 3), nn.BatchNorm2d(4), nn.Dropout(), nn.Flatten(), nn.Linear(256, 3))
    before, labels = copy.deepcopy(model.state_dict()), torch.arange(12) % 3
    with torch.inference_mode():
        inputs, random = torch.rand(12, 1, 10, 10), torch.get_rng_state()
        first = evaluate(model, (inputs, labels), 0.01, attacks=[tm.PGD(0.01), "square"], progress=True)
    assert torch.equal(torch.get_rng_state(), random) and "12/12" in capsys.readouterr().err
    assert model.training and all(weight.grad is None for weight in model.parameters())
    assert_same(model.state_dict(), before)
    assert repr(first) == repr(evaluate(model, (inputs, labels), 0.01, attacks=[tm.PGD(0.01), "square"]))
    assert list(first.by_attack) == ["pgd", "square"]


def test_the_interval_is_wilsons():
    found = tm.Evaluation(("apgd",), torch.arange(263) % 2, 1 + (torch.arange(263) < 81))
    assert found.robust_interval == pytest.approx((0.2553, 0.3662), abs=5e-5)  # the example in Newcombe (1998)
    assert "30.8%  25.5% to 36.6%" in str(found)
    for held in range(8):
        found = tm.Evaluation(("apgd",), torch.zeros(7), 1 + (torch.arange(7) < held))
        assert found.robust_interval == pytest.approx(tuple(binomtest(held, 7).proportion_ci(0.95, "wilson")))


def test_mistakes_are_named():
    model, inputs, labels = linear()
    for changes, message in [
        ({"data": inputs}, "inputs, labels"),
        ({"data": (inputs, labels[:5])}, "do not go with"),
        ({"data": iter([])}, "used up"),
        ({"data": [{"photo": inputs, "y": labels}]}, "picks the two"),
        ({"data": DataLoader(TensorDataset(inputs, labels), 7, drop_last=True)}, "drop_last"),
        ({"data": (4 * inputs - 2, labels)}, "mean= and std="),
        ({"data": ((255 * inputs).byte(), labels)}, "floating point"),
        ({"data": (inputs.half(), labels)}, "float32"),
        ({"attacks": [tm.PGD(0.001)]}, "epsilon and norm"),
        ({"attacks": [tm.PGD(0.01, norm="l2")]}, "epsilon and norm"),
        ({"attacks": [tm.PGD(0.01, targeted=True)]}, "untargeted"),
        ({"attacks": [tm.PGD(0.01, mean=0.5, std=0.2)]}, "not to them"),
        ({"attacks": []}, "empty"),
        ({"epsilon": [0.1, 0.1, 0.1]}, "epsilon has shape"),
        ({"epsilon": [0.1, -0.1]}, "at least 0"),
        ({"fixed": [0, 1]}, "True for each feature"),
        ({"bounds": (0, torch.ones(7))}, "bounds of shape"),
        ({"bounds": (0, torch.ones_like(inputs)), "data": [(inputs, labels)]}, "in the same order"),
        ({"model": lambda x: model(x.detach())}, "no_grad"),
        ({"attacks": ["apdg"]}, "apdg"),
        ({"model": torch.no_grad()(model)}, "no gradient"),
        ({"model": nn.Conv2d(2, 2, 1), "data": (inputs, inputs[:, 0].round().long())}, "segmenters"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            evaluate(**{"model": model, "data": (inputs, labels), "epsilon": 0.01} | changes)
    with pytest.warns(UserWarning, match="sorted by class"):
        evaluate(model, (inputs, 0 * labels), 0.0)
    with pytest.warns(UserWarning, match="NaN"):
        assert evaluate(lambda x: model(x) * math.nan, (inputs, labels), 0.1).clean_accuracy == 0


@pytest.mark.parametrize(
    "flatten",
    [
        lambda model, x: (1e6 * model(x)).softmax(dim=1),
        lambda model, x: model((255 * x).round() / 255),
        lambda model, x: model(x + (0 * x).sqrt()),
    ],
)
def test_flat_and_nan_gradients_cast_doubt(flatten):
    model, inputs, labels = linear()
    with pytest.warns(UserWarning, match="zero or NaN"):
        found = evaluate(partial(flatten, model), (inputs, labels), 1e-6, norm="l2", attacks="apgd")
    assert found.flat == round(60 * found.clean_accuracy) > 45 and "may be too high" in str(found)


def test_a_users_attack_may_treat_the_model_as_a_module_and_autocast_is_off():
    model, inputs, labels = linear(classes=2)
    distance = distances(model, inputs, labels)

    def fgsm(network, pixels, answers):
        logits = network.eval()(pixels.requires_grad_())
        assert logits.dtype == next(network.parameters()).dtype and not torch.is_autocast_enabled("cpu")
        nn.functional.cross_entropy(logits, answers).backward()
        return pixels + in_a_gap(distance) * pixels.grad.sign()

    with torch.autocast("cpu"):
        found = evaluate(model, (inputs, labels), in_a_gap(distance), attacks=fgsm)
    assert torch.equal(found.withstood == 2, distance > in_a_gap(distance)) and model[1].weight.grad is None


@pytest.mark.parametrize("name", ["apgd", "apgd_dlr", "apgd_targeted", "fab", "fab_targeted", "square"])
def test_an_attack_finds_the_points_that_pyautoattack_finds(name):
    from pyautoattack import AutoAttack

    model, images = (
        nn.Sequential(nn.Flatten(), nn.Linear(100, 8), nn.Tanh(), nn.Linear(8, 4)),
        torch.rand(12, 1, 10, 10),
    )
    labels, around = model(images).argmax(dim=1), Neighbourhood(images, 0.04, "linf", tm.Box(0, 1))
    torch.manual_seed(1)
    suite = AutoAttack(model, attacks=[], eps=0.04, version="custom", device="cpu", seed=int(torch.randint(2**31, ())))
    theirs = getattr(suite, name, None) or getattr(suite, name.split("_")[0])
    vars(theirs).update({"apgd_dlr": {"loss": "dlr"}, "fab_targeted": {"targeted": True}}.get(name, {}))
    theirs.n_restarts, theirs.n_queries, theirs.n_target_classes = 1, 50, 2
    with torch.no_grad():
        expected = theirs.perturb(images, labels)
        torch.manual_seed(1)
        assert torch.equal(Ensemble(2, 50, 1).attack(name, model, around, labels), expected)
    assert 0 < (expected != images).flatten(1).any(dim=1).sum() < 12


@pytest.mark.parametrize("norm", ["linf", "l2"])
def test_the_standard_version_keeps_what_fooled_the_model_and_leaves_no_gradient(norm):
    model, pixels, epsilon = nn.Linear(6, 2), 0.3 + 0.4 * torch.rand(40, 6), 0.05
    inputs, step = (pixels - 0.5) / 0.25, (model.weight[1] - model.weight[0]).detach()
    labels, lead = model(inputs).argmax(dim=1), model(inputs).diff(dim=1)[:, 0].abs()
    robust = lead > epsilon / 0.25 * step.norm(1 if norm == "linf" else 2)
    options = {"norm": norm, "mean": 0.5, "std": 0.25, "queries": 2, "progress": False, "keep_inputs": True}
    for attacks in ("fab_targeted", "standard"):
        found = tm.evaluate(lambda batch: model(batch), (inputs, labels), epsilon, attacks=attacks, **options)
        assert torch.equal(model(found.inputs).argmax(dim=1) == labels, robust) and 0 < robust.sum() < 40
        assert (found.inputs - inputs).norm(math.inf if norm == "linf" else 2, dim=1).max() <= epsilon / 0.25 + 1e-5
    assert found.attacks == ("apgd", "apgd_targeted", "fab_targeted", "square") and model.weight.grad is None


@pytest.mark.parametrize("norm", ["linf", "l2"])
def test_a_random_models_figure_is_its_expected_accuracy_at_the_worst_point(norm, monkeypatch):
    monkeypatch.setattr("torch_minimax.robust.attacks.ensemble._ITERATIONS", 10)
    model, inputs, labels = linear((8,), classes=2, size=300)
    distance, normal = distances(model, inputs, labels, norm), model[1].weight.diff(dim=0).detach()
    spread = 0.1 * normal.norm() / normal.norm(1 if norm == "linf" else 2)
    attacks = ["apgd", "apgd_targeted", "fab_targeted", "square"] if norm == "linf" else ["apgd"]
    found = evaluate(lambda x: model(x + 0.1 * torch.randn_like(x)), (inputs, labels), 0.05, norm=norm, draws=2,
                     attacks=attacks)  # fmt: skip
    clean, robust = (torch.special.ndtr((distance - radius) / spread).mean().item() for radius in (0, 0.05))
    assert (found.clean_accuracy, found.robust_accuracy) == pytest.approx((clean, robust), abs=0.015)
    clear = (distance - 0.05).abs() > 0.4 * spread
    assert clear.sum() > 100 and torch.equal(found.robust[clear], distance[clear] > 0.05)
    assert sum(row.examples * row.robust_accuracy for row in found.by_class.values()) == pytest.approx(
        300 * found.robust_accuracy
    )


@pytest.mark.parametrize(
    ("attack", "norm"), [*product(["apgd", "apgd_dlr", "pgd", "fab"], ["linf", "l2"]), ("square", "linf")]
)
def test_each_attack_alone_uses_the_whole_of_a_tables_threat(attack, norm):
    """Columns of very different widths, each with its own radius, and one that is fixed."""
    model, inputs, labels = linear((4,), classes=2)
    units, fixed = torch.tensor([1e-3, 1, 1e5, 1]), [False, False, False, True]
    margin = distances(model, inputs, labels, "l2") * (normal := model[1].weight.diff(dim=0)[0].detach()).norm()
    distance = margin / normal[:3].norm(1 if norm == "linf" else 2)
    epsilon = in_a_gap(distance) * units
    attack = tm.PGD(epsilon.max().item(), 20, norm=norm) if attack == "pgd" else attack
    options = {"norm": norm, "fixed": fixed, "bounds": None, "attacks": attack, "queries": 600}
    found = evaluate(lambda x: model(x / units), (inputs * units, labels), epsilon, **options)
    assert 0 <= (found.withstood == 2).sum() - (distance > in_a_gap(distance)).sum() <= 2 * (attack == "square")


def test_an_infinite_slope_does_not_stop_an_l2_attack():
    model, inputs, labels = linear((20,), classes=2)
    inputs[:, 0], model[1].weight.data[:, 0] = 0, torch.tensor([1e-6, -1e-6])
    labels = model(inputs).argmax(dim=1)
    distance = distances(model, inputs, labels, "l2")
    network = lambda x: model(torch.cat([x[:, :1].sqrt(), x[:, 1:]], dim=1))  # noqa: E731
    found = evaluate(network, (inputs, labels), in_a_gap(distance), norm="l2", attacks="apgd")
    assert (found.withstood == 2).sum() <= (distance > in_a_gap(distance)).sum() + 1


def test_what_makes_a_figure_misleading_is_warned_of_and_reported():
    model, inputs, labels = linear()
    data, samplers = TensorDataset(inputs, labels), torch.utils.data
    for changes, message in [
        ({"model": nn.Sequential(model, nn.BatchNorm1d(5, track_running_stats=False))}, "rest of the batch"),
        ({"data": (255 * inputs, labels), "bounds": (0, 255)}, "less than one grey level"),
        ({"data": DataLoader(data, batch_sampler=samplers.BatchSampler(range(60), 50, True))}, "drop_last"),
        ({"data": DataLoader(data, 60, sampler=samplers.WeightedRandomSampler([1] * 60, 60))}, "replacement"),
    ]:
        with pytest.warns(UserWarning, match=message):
            found = evaluate(**{"model": model, "data": data, "epsilon": 0.001, "attacks": tm.FGSM(0.001)} | changes)
        assert message in str(found)


def test_stopping_early_does_not_flatter_a_random_model():
    def noisy(points):
        return torch.cat([0 * points, 10 * (points - 0.5)], dim=1) + 0.5 * torch.randn(len(points), 2)

    labels, attack = torch.arange(200) % 2, tm.PGD(0.3, 30, early_stop=True)
    inputs, expected = 0.3 + 0.4 * labels[:, None].float(), torch.special.ndtr(torch.tensor(-(2**0.5))).item()
    assert evaluate(noisy, (inputs, labels), 0.3, draws=2, attacks=attack).robust_accuracy == pytest.approx(
        expected, abs=0.01
    )
    torch.testing.assert_close(attack(noisy, inputs, labels), 0.6 - 0.2 * labels[:, None].float())


@pytest.mark.parametrize("seed", range(4))
def test_a_rare_choice_for_the_whole_batch_is_randomness_too(seed):
    model, inputs, labels = linear(classes=2)
    sometimes_wrong = lambda points: model(points) * (-1 if torch.rand(()) < 0.1 else 1)  # noqa: E731
    with pytest.warns(UserWarning, match="is random"):
        found = evaluate(sometimes_wrong, (inputs, labels), 0.0, seed=seed)
    assert found.robust_accuracy == pytest.approx(0.9 * 0.9 + 0.1 * 0.1, abs=0.06)


def test_groups_and_the_worst_class_follow_the_closed_form(weak_attacks):
    model, inputs, labels = linear()
    distance, groups = distances(model, inputs, labels), torch.arange(60) % 3 * 2
    robust, known = (distance > in_a_gap(distance)).double(), torch.arange(60) != 7
    data = TensorDataset(inputs, labels.where(known, -100))
    found = evaluate(model, DataLoader(data, 40), in_a_gap(distance), groups=groups, attacks="apgd_targeted")
    expected = {group: robust[known & (groups == group)].mean().item() for group in (0, 2, 4)}
    assert {group: each.robust_accuracy for group, each in found.by_group.items()} == expected
    worst = robust[known & (labels == found.worst_class)]
    assert found.worst_class_accuracy == worst.mean() == min(robust[known & (labels == c)].mean() for c in labels)
    interval = binomtest(int(worst.sum()), len(worst)).proportion_ci(method="wilson")
    assert found.by_class[found.worst_class].robust_interval == pytest.approx(interval)
    assert f"{min(expected, key=expected.get)}: {min(expected.values()):.1%} robust" in str(found)
    shuffled = DataLoader(TensorDataset(*data.tensors, groups), 60, shuffle=True)
    again = evaluate(model, shuffled, in_a_gap(distance), groups=2, attacks="apgd_targeted")
    assert again.by_group == found.by_group and again.worst_group == min(expected, key=expected.get)
    with pytest.raises(ValueError, match="known order"):
        evaluate(model, DataLoader(data, 25, shuffle=True), 0.1, groups=groups)
    with pytest.raises(ValueError, match="each of the 60 examples"):
        evaluate(model, data, 0.1, groups=groups[1:])


@pytest.mark.parametrize("collated", [lambda rows: rows[1:], lambda rows: rows + rows[:1]])
def test_a_list_of_groups_is_refused_if_the_loader_drops_or_adds_examples(collated):
    model, inputs, labels = linear()
    loader = DataLoader(TensorDataset(inputs, labels), 40, collate_fn=lambda rows: default_collate(collated(rows)))
    with pytest.raises(ValueError, match="does not line up"):
        evaluate(model, loader, 0.0, groups=torch.arange(60) % 2, attacks="apgd")
    with pytest.raises(TypeError, match="groups=2"):
        evaluate(model, (inputs, labels, labels), 0.0, groups=True)


def test_names_may_be_an_array_and_a_negative_group_takes_none():
    found = tm.Evaluation(("pgd",), torch.tensor([0, 1]), torch.tensor([0, 2]), groups=torch.tensor([-1, 0]))
    table = found.table(np.array(["cat", "dog"]), ["young", "old"])
    assert "cat: 0.0% robust" in table and "-1: 0.0% robust" in table and "old" not in table


@crossed(("attack", "span"), ["apgd", "apgd_targeted", "fab", "square"], [255.0, 0.01])
def test_each_attack_alone_reaches_the_edge_of_the_ball_in_any_range(attack, span, weak_attacks):
    """One example breaks with 2% of the radius to spare, and the other is 2% out of reach."""

    def model(inputs):
        return torch.cat([inputs / span - 2.5, 0 * inputs], dim=1)

    data = span * (2.5 + torch.tensor([[0.098], [0.102]])), torch.tensor([0, 0])
    found = evaluate(model, data, 0.1 * span, bounds=(2 * span, 3 * span), attacks=attack)
    assert found.robust.tolist() == [False, True]


def test_a_given_pgd_averages_over_the_evaluations_draws():
    def model(inputs):
        score = (inputs * (1 + 3 * torch.randn_like(inputs))).sum(dim=1)
        return torch.stack([score + 100, 0 * score], dim=1)

    data = torch.full((10, 100), 0.5), torch.zeros(10, dtype=torch.long)
    found = evaluate(model, data, 0.1, attacks=tm.FGSM(0.1), draws=36, keep_inputs=True)
    # The model stays right, so the points are kept for their smaller margins.
    assert (found.inputs < 0.5).float().mean() == pytest.approx(0.977, abs=0.02)  # the normal distribution at √36 / 3


def counted(*examples, **more):
    """So many were wrong at first, fell to APGD, fell to Square, and withstood both."""
    withstood = torch.arange(4).repeat_interleave(torch.tensor(examples))
    return tm.Evaluation(("apgd", "square"), torch.arange(len(withstood)) % 2, withstood, **more)


def test_each_figure_is_that_of_its_own_stage():
    found = counted(10, 20, 30, 40)
    assert (found.clean_accuracy, found.by_attack, found.robust_accuracy) == (0.9, {"apgd": 0.7, "square": 0.4}, 0.4)
    for interval, right in ((found.clean_interval, 90), (found.robust_interval, 40)):
        assert interval == pytest.approx(tuple(binomtest(right, 100).proportion_ci(0.95, "wilson")))


def test_what_only_a_search_breaks_casts_doubt_and_doubts_add_up_over_parts():
    assert not counted(10, 20, 2, 68).doubts and "broke 3 examples" in str(counted(10, 20, 3, 67))
    part = counted(10, 20, 0, 70, flat=1, broken_by_search=2)
    flat, searched = tm.Evaluation.joined([part, part]).doubts
    assert "zero or NaN at 2 of" in flat and "broke 4 examples" in searched
