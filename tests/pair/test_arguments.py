"""Every argument that a constructor accepts changes the result, or is warned of or refused, whatever the others are."""

import inspect
import warnings
from functools import partial

import pytest
import torch
from helpers.generating import examples
from hypothesis import given
from hypothesis import strategies as st
from table import CONSTANTS, Game

import torch_minimax as tm
from torch_minimax.pair import Options

#: With none, EGDA's prediction is the previous point whatever beta is, unless the objective is random.
OFFSET = {tm.EGDA: {"offset": 0.05}}
#: A value for each argument that differs from its default and from what `needed` gives.
OTHER = {
    **{"lr": 0.07, "dual_lr": 0.03, "constants": tm.Constants(mu_x=0.9, L_x=4, mu_y=0.4, L_y=3, L_xy=0.25)},
    **{"constraint": tm.Box(-0.9, 0.9), "dual_constraint": tm.Box(-0.9, 0.9), "check_finite": False},
    **{"base": partial(torch.optim.SGD, momentum=0.5), "dual_base": partial(torch.optim.SGD, momentum=0.2)},
    **{"average": 0.5, "dual_average": 0.3, "dual_minimizes": True, "maximize": True},
    **{"max_grad_norm": 0.5, "max_grad_value": 0.4, "dual_max_grad_norm": 0.3, "dual_max_grad_value": 0.25},
    **{
        "dual_steps": 2,
        "weight_radius": 0.1,
        "dual_first": True,
        "p": 0.4,
        "beta": 0.2,
        "tau": 0.7,
        "lookahead": 3.0,
        "rho": 0.02,
        "mu": 0.3,
    },
    **{"correction": "current", "step_rule": "theorem", "linear_dual": True, "offset": 0.1, "k": 2, "alpha": 0.3},
    **{"smoothing": 0.1, "mode": "theory", "inner": "optimistic", "memory": 2},
    **{"accuracy": 5.0, "diameter": 2.0, "dual_diameter": 3.0},
    **{"grad_bound": 50.0, "dual_grad_bound": 70.0, "restart": 2, "restart_growth": 1.0},
    **{"epsilon": 0.2, "norm": "l2", "bounds": (0.2, 0.8), "augment": torch.cos, "reset": 1.0, "dtype": torch.float16},
}
#: The players themselves, and what needs ranks, a device, a checkpoint or both of two arguments, as other tests have.
ELSEWHERE = {
    "self",
    "primal",
    "dual",
    "params",
    "options",
    "distributed",
    "capturable",
    "device",
    "num_examples",
    "shape",
    "mean",
    "std",
    "save_table",
}
PAIRS = [
    each for each in vars(tm).values() if isinstance(each, type) and issubclass(each, tm.Pair) and each is not tm.Pair
]
PLAYERS = [
    tm.Player,
    tm.PerturbationPlayer,
    *(getattr(tm.players, name) for name in tm.players.__all__ if name != "Player"),
]


def accepted(kind):
    names = list(inspect.signature(kind).parameters)
    if "options" in names:
        names += [*Options.__annotations__, "dual_lr"] if kind in PAIRS else inspect.signature(tm.Player).parameters
    dropped = {tm.Lookahead: {"inner"}, tm.players.CoinBettingPlayer: {"lr"}}.get(kind, set())
    return sorted(set(names) - ELSEWHERE - dropped)


def needed(kind):
    values = {"lr": 0.1, "constants": CONSTANTS, "p": 1.0, "beta": 0.5, "tau": 0.5, "epsilon": 0.1}
    parameters = inspect.signature(kind).parameters
    return {
        key: value
        for key, value in values.items()
        if key in parameters and (key == "constants" or parameters[key].default is inspect.Parameter.empty)
    }


def built(kind, options):
    """The optimizer, a step of it on a loss times a factor, and the tensors that it moves."""
    model, images = Game(), torch.linspace(0.2, 0.8, 8).double().view(2, 4)
    if kind in (tm.AdversarialGDA, tm.PerturbationPlayer):
        own = options if kind is tm.PerturbationPlayer else {"epsilon": 0.5, "lr": 0.01}
        adversary = tm.PerturbationPlayer(2, (4,), **{"dtype": torch.float64} | own)
        game = kind(model.x, adversary, **options) if kind is tm.AdversarialGDA else adversary

        def step(factor):
            inputs = adversary.visit([0, 1], images)
            loss = lambda: factor * (model() + (inputs * model.point()[0].view(2, 4)).sin().sum())  # noqa: E731
            game.step(loss if kind is tm.AdversarialGDA else lambda: loss().backward())

        return game, step, lambda: [*model.point(), adversary.table.double()]
    if kind in PLAYERS:
        game = kind(model.x, **options)
        return game, lambda factor: game.step(lambda: model.zero_grad() or (factor * model()).backward()), model.point
    game = kind(tm.GDA(model.x, model.y, 0.1), **options) if kind is tm.Lookahead else kind(model.x, model.y, **options)
    return game, lambda factor: game.step(lambda: factor * model()), model.point


class OneNaN:
    """A factor that ends the step at its second use, since a nested method would spend its whole budget on NaN."""

    def __init__(self):
        self.left = [torch.nan]

    def __mul__(self, loss):
        return self.left.pop() * loss


def outcome(kind, options):
    """All that a user could see, and whether the run was refused."""
    torch.manual_seed(0)
    seen = []
    with warnings.catch_warnings(record=True) as told:
        warnings.simplefilter("always")
        try:
            game, step, tensors = built(kind, needed(kind) | OFFSET.get(kind, {}) | options)
            for _ in range(1 if issubclass(kind, tm.flat.NestedPair) and "mode" in options else 7):
                step(1)
                seen.append([tensor.tolist() for tensor in tensors()])
        except ValueError as error:
            return str(error), True
        if any(player.average is not None for player in getattr(game, "players", [game])):
            with game.averaged():
                seen.append([tensor.tolist() for tensor in tensors()])
        try:
            step(OneNaN())
        except (tm.NonFiniteError, LookupError) as error:
            seen.append(type(error))
    return repr((seen, sorted({str(each.message) for each in told}))), False


def check(kind, name, others, without=None):
    context = {other: OTHER[other] for other in others if other != name}
    without, refused = without or outcome(kind, context)
    assert refused or outcome(kind, context | {name: OTHER[name]})[0] != without, (
        f"{name} is ignored beside {[*context]}"
    )


@pytest.mark.parametrize("kind", PAIRS + PLAYERS, ids=lambda kind: kind.__name__)
def test_each_alone(kind):
    plain = outcome(kind, {})
    for name in accepted(kind):
        if (kind, name) != (tm.ProximalBestResponse, "mode"):  # a step of it takes minutes; test_convergence.py has one
            check(kind, name, (), plain)


@examples(40)
@given(st.data())
def test_each_beside_others(data):
    kind = data.draw(st.sampled_from(PAIRS + PLAYERS))
    names = st.sampled_from([name for name in accepted(kind) if name != "mode"])
    check(kind, data.draw(names), data.draw(st.sets(names, max_size=3)))


def test_a_planted_fault_is_found(monkeypatch):
    monkeypatch.setattr("torch_minimax.pair.oracle.clip", lambda pair, player, gradient: gradient)
    with pytest.raises(AssertionError, match="dual_max_grad_norm is ignored"):
        test_each_alone(tm.GDA)
