"""`evaluate` against the exact answers of generated linear models, and the properties that hold for any model."""

import math
import os
import warnings
from dataclasses import replace
from functools import partial

import pytest
import torch
from helpers.generating import examples
from helpers.linear_games import Case, LinearGame, cases, network
from hypothesis import given
from hypothesis import strategies as st

import torch_minimax as tm
from torch_minimax.robust.threats.threat import Neighbourhood

evaluate = partial(tm.evaluate, progress=False, keep_inputs=True, queries=10)
pytestmark = pytest.mark.filterwarnings("ignore::hypothesis.errors.HypothesisWarning")


@pytest.fixture(autouse=True)
def fewer_iterations(monkeypatch):
    if "EXAMPLES" not in os.environ:
        monkeypatch.setattr("torch_minimax.robust.attacks.ensemble._ITERATIONS", 5)


def check(case, attacks=("apgd", "apgd_targeted", "square")):
    game = LinearGame(case)
    with warnings.catch_warnings(record=True) as told:
        warnings.simplefilter("always")
        found = evaluate(**game.arguments(), attacks=attacks, targets=2)
    robust = found.withstood > len(found.attacks)
    assert game.is_allowed(found.inputs).all(), "outside the threat"
    assert not (game.robust(game.factor * 1.001, slack=8) & ~robust).any(), "too low"
    saturated = case.output in ("softmax", "sigmoid") and any("sigmoid or softmax" in str(w.message) for w in told)
    assert saturated or not (robust & ~game.robust(game.factor * 0.999, slack=-8)).any(), "too high"


@examples(40)
@given(cases(), st.sampled_from([("apgd", "apgd_targeted", "square"), "race", "apgd_targeted", "race", "standard"]))
def test_each_example_of_a_linear_model_gets_its_exact_result(case, attacks):
    check(case, attacks)


#: With this seed, an example falls only to a class that is not among its two likeliest.
CROWDED = Case(
    seed=1,
    norm="linf",
    broken=0.8,
    bounds="unit",
    scale=1.0,
    spread=0,
    radii=False,
    fixed=True,
    shape=(7,),
    dtype=torch.float64,
    classes=14,
    confidence=1.0,
    output="logits",
    normalised=False,
    loader="tensors",
    batch_size=250,
)


@pytest.mark.parametrize("norm", ["linf", "l2"])
@pytest.mark.parametrize("attacks", ["apgd_targeted", "race"])
@pytest.mark.parametrize("fixed", [False, True])
def test_classes_beyond_the_targets_are_reached_at_the_full_radius(fixed, attacks, norm, weak_attacks):
    check(replace(CROWDED, norm=norm, fixed=fixed), attacks)


@pytest.mark.parametrize("norm", ["linf", "l2"])
def test_each_batch_gets_its_own_examples_bounds(norm):
    check(replace(CROWDED, norm=norm, bounds="per example", batch_size=5), "apgd_targeted")


#: What is replaced, by what, and how the check must then fail.
FAULTS = {
    "a fixed feature moves": ("threats.threat.Radii.scale_for", lambda *_: None, "outside the threat"),
    "unlikely classes are not tried": (
        "attacks.ensemble.worst_if_linear",
        lambda classify, around, *_, draws: around.clean,
        "too high",
    ),
    "the radius is 1% short": (
        "evaluation.trial.Neighbourhood",
        lambda clean, epsilon, *others, scale: Neighbourhood(clean, 0.99 * epsilon, *others, scale=scale),
        "too high",
    ),
}


@pytest.mark.parametrize("norm", ["linf", "l2"])
@pytest.mark.parametrize(("name", "fault", "message"), FAULTS.values(), ids=FAULTS)
def test_a_planted_fault_is_found(name, fault, message, norm, monkeypatch):
    monkeypatch.setattr(f"torch_minimax.robust.{name}", fault)
    with pytest.raises(AssertionError, match=message):
        check(replace(CROWDED, norm=norm), "apgd_targeted")


@pytest.mark.filterwarnings("ignore:all examples are of class")
@examples(2)
@given(
    st.integers(0, 10**6),
    st.sampled_from(["linf", "l2"]),
    st.sampled_from([(6,), (1, 10, 10)]),
    st.sampled_from(["unit", "none", "per feature"]),
    st.sampled_from([1e-5, 255.0, 1e7]),
)
def test_any_model(seed, norm, shape, kind, factor):
    """Attacks start at random, so one example in forty may come out otherwise."""
    torch.manual_seed(seed)
    model, inputs = network(shape, 3), torch.rand(40, *shape).double()
    model[3].bias.data -= model(inputs).mean(dim=0)
    labels, order = model(inputs).argmax(dim=1), torch.randperm(40)
    epsilon = (0.05 if norm == "l2" else 0.05 / math.prod(shape) ** 0.5) * (1 + seed % 3)

    def robust(radius=epsilon, scale=1.0, rows=slice(None), **options):
        bounds = {"unit": (0, scale), "per feature": (0, scale * inputs.amax(dim=0))}.get(kind)
        data = scale * inputs[rows], labels[rows]
        found = evaluate(lambda x: model(x / scale), data, scale * radius, norm=norm, bounds=bounds, **options)
        held, points = found.withstood == 4, found.inputs / scale
        assert torch.equal(model(points).argmax(dim=1) == labels[rows], held)
        assert (points - inputs[rows]).flatten(1).norm(math.inf if norm == "linf" else 2, dim=1).max() <= radius + 1e-9
        assert bounds is None or ((found.inputs >= 0) & (found.inputs <= bounds[1])).all()
        return held

    first = robust()
    assert (robust(1.1 * epsilon) & ~first).sum() <= 1
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*grey level")
        assert (robust(scale=factor) != first).sum() <= 1
    assert (robust(rows=order, batch_size=27, seed=1) != first[order]).sum() <= 1
