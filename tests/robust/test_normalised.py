"""With mean and std, everything is as if the model normalised pixels itself."""

import pytest
import torch
from torch.nn.functional import cross_entropy
from torchvision.transforms import Normalize

import torch_minimax as tm

STATISTICS = {"mean": (0.49, 0.48, 0.45), "std": (0.25, 0.1, 0.5)}
normalise = Normalize(**STATISTICS)


def setting(dtype=torch.float64):
    model = torch.nn.Sequential(torch.nn.Flatten(), torch.nn.Linear(48, 8), torch.nn.Tanh(), torch.nn.Linear(8, 3))
    return model.to(dtype), (1.4 * torch.rand(6, 3, 4, 4, dtype=dtype) - 0.2).clamp(0, 1), torch.arange(6) % 3


@pytest.mark.parametrize("options", [{}, {"restarts": 2}, {"early_stop": True}])
@pytest.mark.parametrize(("norm", "epsilon"), [("linf", 8 / 255), ("l2", 0.3)])
def test_attacks(norm, epsilon, options):
    model, pixels, labels = setting()
    torch.manual_seed(1)
    expected = tm.PGD(epsilon, norm=norm, **options)(torch.nn.Sequential(normalise, model), pixels, labels)
    torch.manual_seed(1)
    found = tm.PGD(epsilon, norm=norm, **options, **STATISTICS)(model, normalise(pixels), labels)
    torch.testing.assert_close(found, normalise(expected))


@pytest.mark.parametrize(("norm", "epsilon"), [("linf", 8 / 255), ("l2", 0.3)])
def test_kept_perturbations(norm, epsilon):
    model, pixels, labels = setting()
    tables = []
    for inputs, inside, options in ((pixels, normalise, {}), (normalise(pixels), torch.clone, STATISTICS)):
        adversary = tm.PerturbationPlayer(6, (3, 4, 4), epsilon, norm=norm, dtype=torch.float64, **options)
        game = tm.AdversarialGDA(model, adversary, lr=0.0)
        for _ in range(2):
            perturbed = adversary.visit(range(6), inputs)
            game.step(lambda: cross_entropy(model(inside(perturbed)), labels))
        tables.append(adversary.table)
    torch.testing.assert_close(*tables)
    assert tables[1].flatten(1).norm(float(norm[1:]), dim=1).min() > 0.99 * epsilon


def test_half_precision_stays_in_the_ball():
    model, pixels, labels = setting(torch.bfloat16)
    inputs = normalise(pixels)
    change = (tm.FGSM(8 / 255, **STATISTICS)(model, inputs, labels).float() - inputs).abs().amax(dim=(0, 2, 3))
    in_pixels = 255 * change * torch.tensor(STATISTICS["std"])
    assert in_pixels.min() > 7.5 and in_pixels.max() <= 8.001


def test_mistakes_are_named():
    model, pixels, labels = setting()
    for options, message in [
        ({}, "pass their mean= and std="),
        ({"mean": 0.5}, "together"),
        ({"mean": 0.5, "std": 0}, "above 0"),
        ({"mean": 0.5, "std": 0.5}, "values that normalised them"),
        ({"mean": [0.5] * 4, "std": [0.5] * 4}, "does not fit"),
    ]:
        with pytest.raises(ValueError, match=message):
            tm.PGD(0.1, **options)(model, normalise(pixels), labels)
    with pytest.warns(UserWarning, match="normalised already"):
        tm.PGD(0.1, **STATISTICS)(model, pixels, labels)
