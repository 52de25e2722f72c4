"""Autocast and TF32 reach the user's closures in training, and nothing else."""

import itertools
import warnings
from functools import partial

import pytest
import torch
from table import CONSTANTS, Game, assert_same, each, play, played

import torch_minimax as tm

BACKENDS = torch.backends
LEAVES = [BACKENDS.cuda.matmul, BACKENDS.cudnn.conv, BACKENDS.cudnn.rnn, BACKENDS.mkldnn.matmul, BACKENDS.mkldnn.conv]
SETTERS = {
    "nothing": lambda: None,
    "high": partial(torch.set_float32_matmul_precision, "high"),
    "medium": partial(torch.set_float32_matmul_precision, "medium"),
    "older cudnn": partial(setattr, BACKENDS.cudnn, "allow_tf32", False),
    "older cuda": partial(setattr, BACKENDS.cuda.matmul, "allow_tf32", True),
    "newer cuda": partial(setattr, BACKENDS.cuda.matmul, "fp32_precision", "tf32"),
    "newer conv": partial(setattr, BACKENDS.cudnn.conv, "fp32_precision", "ieee"),
}


def settings():
    found = [leaf.fp32_precision for leaf in LEAVES]
    for getter in (torch.get_float32_matmul_precision, lambda: BACKENDS.cudnn.allow_tf32):
        try:
            found.append(getter())
        except RuntimeError:
            found.append("mixed")
    return found


def test_tf32_is_off_inside_and_back_after_however_it_was_set():
    defaults = settings()
    for names in itertools.product(SETTERS, repeat=2):
        with tm.robust.full_precision():  # which undoes this test's own settings
            torch.backends.cudnn.allow_tf32 = True
            for name in names:
                SETTERS[name]()
            before = settings()
            with tm.robust.full_precision():
                assert settings()[: len(LEAVES)] == ["ieee"] * len(LEAVES), names
            assert settings() == before, names
    assert settings() == defaults


def test_evaluate_runs_the_model_without_tf32():
    seen = set()

    def model(inputs):
        seen.add(BACKENDS.cudnn.conv.fp32_precision)
        return inputs - 2

    tm.evaluate(model, (torch.eye(3), torch.arange(3)), 0.1, attacks=[tm.PGD(0.1, 2)], progress=False)
    assert seen == {"ieee"} and BACKENDS.cudnn.conv.fp32_precision == "tf32"


@each()
def test_autocast_around_a_step_is_for_the_closure_alone(row):
    def closure():
        assert torch.is_autocast_enabled("cpu")
        with torch.autocast("cpu", enabled=False):
            return model()

    def project(point):
        assert not torch.is_autocast_enabled("cpu")
        return point

    model, steps = Game(torch.float32), 3 if row.calls or row.name == "Auto" else 1
    game = model.pair(row, constraint=project)
    with torch.autocast("cpu"):
        play(game, closure, steps)
        tm.duality_gap(game, closure, steps=1)
        assert torch.is_autocast_enabled("cpu")
    assert_same(model.snapshot(), played(row, steps, dtype=torch.float32, constraint=lambda point: point)[0].snapshot())


def test_constants_are_estimated_without_autocast_or_with_a_warning():
    problem = tm.problems.quadratic(CONSTANTS, 8)
    x, y = (start.float().requires_grad_() for start in (problem.x0, problem.y0))
    mixing = torch.eye(8)

    def closure():
        return problem.f((mixing @ x[:, None])[:, 0].float(), y)

    with torch.autocast("cpu"), warnings.catch_warnings():
        warnings.simplefilter("error")
        assert vars(tm.estimate_constants(closure, x, y)) == pytest.approx(vars(CONSTANTS), rel=1e-4)
    with pytest.warns(UserWarning, match="rounding errors"):
        tm.estimate_constants(torch.autocast("cpu")(closure), x, y)
