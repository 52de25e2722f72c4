"""The table of algorithms. A new row puts a method through the contract and convergence suites."""

import os
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import pytest
import torch

import torch_minimax as tm

FIXTURES = Path(__file__).parent / "fixtures"
ROOT = FIXTURES.parents[1]
# Weakly coupled, so that every method's class of problems includes it.
CONSTANTS = tm.Constants(mu_x=1, L_x=3, mu_y=0.5, L_y=2, L_xy=0.3)
FEATURES = ("base", "entropy", "penalty", "clipping", "scheduler", "sharding", "alone", "extrapolate")


@dataclass(frozen=True)
class Row:
    name: str
    make: Callable
    #: Those of FEATURES that it supports.
    features: str
    #: Closure calls in a step, for a single-loop method.
    calls: int | None = None
    #: Parameter-sized tensors that it keeps for (x, y) without constraints, scratch included.
    buffers: tuple[int, int] | None = None
    #: Steps to take in the convergence tests, and the distance that they must reach.
    steps: int = 200
    accuracy: float = 1e-8
    #: Converges on bilinear games.
    bilinear: bool = False
    defaults: dict = field(default_factory=dict)

    def __call__(self, primal, dual, **options):
        return self.make(primal, dual, **self.defaults | options)

    def has(self, feature):
        assert feature in FEATURES
        return feature in self.features.split()


def lookahead(primal, dual, inner=tm.GDA, **options):
    return tm.Lookahead(inner(primal, dual, **options), k=3)


ALL = "base entropy penalty clipping scheduler sharding"
PLAIN = "penalty clipping scheduler sharding"
DERIVED = "penalty scheduler sharding"
stepped = partial(Row, defaults={"lr": 0.2, "dual_lr": 0.25})
informed = partial(Row, defaults={"constants": CONSTANTS})
nested = partial(informed, features="penalty", steps=70)

_ROWS = [
    stepped("GDA", tm.GDA, f"{ALL} alone", 1, (0, 0)),
    stepped("AlternatingGDA", tm.AlternatingGDA, f"{ALL} alone", 2, (1, 0)),
    stepped("AlternatingGDA-3", partial(tm.AlternatingGDA, dual_steps=3, dual_first=True), f"{ALL} alone", 4, (0, 1)),
    stepped("SmoothedAGDA", partial(tm.SmoothedAGDA, p=1.0, beta=0.5), f"{ALL} alone", 2, (2, 0)),
    stepped("EGDA", partial(tm.EGDA, beta=0.1, tau=0.5), ALL, 3, (0, 3), steps=350),
    stepped("EGDA-linear", partial(tm.EGDA, linear_dual=True), f"{ALL} alone", 1, (0, 0), steps=350),
    stepped("ExtraGradient", tm.ExtraGradient, f"{ALL} extrapolate", 2, (1, 1), bilinear=True),
    Row(
        "ExtraGradientPlus",
        tm.ExtraGradientPlus,
        f"{ALL} extrapolate",
        2,
        (1, 1),
        450,
        bilinear=True,
        defaults={"lr": 0.12},
    ),
    stepped("OptimisticGDA", tm.OptimisticGDA, f"{ALL} alone", 1, (1, 1), bilinear=True),
    stepped("ReflectedGDA", tm.ReflectedGDA, f"base {PLAIN}", 1, (2, 2), bilinear=True),
    stepped("DualExtrapolation", tm.DualExtrapolation, PLAIN, 2, (2, 2), bilinear=True),
    stepped("DualExtrapolation-weighted", partial(tm.DualExtrapolation, mu=0.5), PLAIN, 2, (2, 2), steps=250),
    stepped("ExtraAnchoredGradient", tm.ExtraAnchoredGradient, PLAIN, 2, (2, 2), 1500, 3e-2, True),
    stepped("FastExtraGradient", tm.FastExtraGradient, f"{PLAIN} extrapolate", 2, (2, 2), 1500, 3e-2, True),
    stepped("Lookahead", lookahead, ALL, 1, (1, 1), steps=400),
    stepped("Lookahead-extragradient", partial(lookahead, inner=tm.ExtraGradient), f"{ALL} extrapolate", 2, steps=500),
    informed("MirrorProx", tm.MirrorProx, f"{DERIVED} extrapolate", 2, (1, 1)),
    informed("PrimalDualHybridGradient", tm.PrimalDualHybridGradient, DERIVED, 2, (1, 2)),
    informed("LiftedPrimalDual", tm.LiftedPrimalDual, DERIVED, 2, (3, 3)),
    Row("CoinBetting", tm.CoinBetting, "entropy clipping alone", 1, (3, 3), 2000, 0.35),
    Row("CoinBetting-restarted", partial(tm.CoinBetting, restart=4), "entropy clipping alone", 1, None, 1000, 5e-2),
    nested("AlternatingBestResponse", tm.AlternatingBestResponse),
    nested("AlternatingBestResponse-theory", partial(tm.AlternatingBestResponse, mode="theory"), steps=12),
    nested("ProximalBestResponse", tm.ProximalBestResponse),
    nested("FOAM", tm.FOAM, steps=40),
    nested("Catalyst", tm.Catalyst, steps=40),
    nested("Catalyst-optimistic", partial(tm.Catalyst, inner="optimistic"), steps=40),
    nested("Catalyst-alternating", partial(tm.Catalyst, inner="alternating"), steps=40),
    nested("Catalyst-theory", partial(tm.Catalyst, mode="theory"), steps=45),
    Row("Auto", tm.Auto, "penalty", steps=40, bilinear=True),
]
TABLE = {row.name: row for row in _ROWS}


def each(condition=lambda row: True):
    """Run a test for each row that meets ``condition``."""
    return pytest.mark.parametrize("row", [row for row in TABLE.values() if condition(row)], ids=lambda row: row.name)


#: These ask for gradients as another row does: at once, in turns, at a look-ahead, or on flat vectors.
REPEATED = {"AlternatingGDA", "SmoothedAGDA", "EGDA-linear", "ExtraGradientPlus", "MirrorProx", "LiftedPrimalDual"}
REPEATED |= {"DualExtrapolation", "DualExtrapolation-weighted", "ExtraAnchoredGradient", "Lookahead"}
REPEATED |= {"CoinBetting-restarted", "AlternatingBestResponse-theory", "ProximalBestResponse", "FOAM"}
REPEATED |= {"Catalyst", "Catalyst-optimistic", "Catalyst-alternating", "Catalyst-theory"}
if os.environ.get("EVERY_ROW"):
    REPEATED = set()
#: For a slow case whose quicker neighbours run the same code.
LONG = pytest.mark.skipif(bool(REPEATED), reason="runs with EVERY_ROW=1")


def crossed(names, first, second):
    """Parametrize so that each value of both lists occurs, and with EVERY_ROW=1 each pair of them."""
    count = max(len(first), len(second))
    pairs = [(first[i % len(first)], second[i % len(second)]) for i in range(count)]
    return pytest.mark.parametrize(names, pairs if REPEATED else [(a, b) for a in first for b in second])


def each_kind(condition=lambda row: True):
    """For code that all methods share and that sees only their requests, such as frameworks and forms of closure."""
    return each(lambda row: row.name not in REPEATED and condition(row))


def each_rule(condition=lambda row: True):
    """For how a method handles gradients and parameters. The nested ones leave all that to their base class."""
    return each(lambda row: (row.calls or row.name not in REPEATED) and condition(row))


def having(feature):
    return each(lambda row: row.has(feature))


def lacking(feature):
    return each(lambda row: not row.has(feature))


class Game(torch.nn.Module):
    """A quadratic whose players are unequal and have several tensors. A batch shifts its linear term."""

    def __init__(self, dtype=torch.float64, device="cpu", box=None):
        super().__init__()
        self.problem = tm.problems.quadratic(CONSTANTS, 8, 5, box=box)
        x0, y0 = (start.to(device, dtype) for start in (self.problem.x0, self.problem.y0))
        self.x = torch.nn.ParameterList([x0[:6].view(2, 3).clone(), x0[6:].clone()])
        self.y = torch.nn.ParameterList([y0[:4].clone(), y0[4:].clone()])

    def point(self):
        return [torch.cat([tensor.flatten() for tensor in player.parameters(False)]) for player in (self.x, self.y)]

    def forward(self, batch=None):
        x, y = self.point()
        value = self.problem.f(x, y)
        return value if batch is None else value + batch.mean() * (x.sum() - y.sum())

    def pair(self, row, **options):
        bounds = {"constraint": self.problem.constraint, "dual_constraint": self.problem.dual_constraint}
        return row(self.x.parameters(), self.y.parameters(), **bounds | options)

    def snapshot(self):
        return torch.cat(self.point()).detach().cpu()

    def distance(self):
        return self.problem.distance(*(side.cpu() for side in self.point()))


def play(game, closure, steps, **options):
    for _ in range(steps):
        game.step(closure, **options)


def played(row, steps, device="cpu", dtype=torch.float64, box=None, **options):
    """A fresh game and its pair, after ``steps`` steps."""
    model = Game(dtype, device, box)
    game = model.pair(row, **options)
    play(game, model, steps)
    return model, game


def with_adam(row):
    return {"base": partial(torch.optim.Adam, betas=(0.5, 0.9))} if row.has("base") else {}


def scalars(*values, dtype=torch.float64):
    return [torch.tensor(float(value), dtype=dtype, requires_grad=True) for value in values]


def assert_same(first, second):
    """Nested containers of tensors and primitives are equal bit for bit."""
    if isinstance(first, dict):
        assert first.keys() == second.keys()
        first, second = list(first.values()), [second[key] for key in first]
    if isinstance(first, (list, tuple)):
        assert len(first) == len(second)
        for one, other in zip(first, second):
            assert_same(one, other)
    elif isinstance(first, torch.Tensor):
        torch.testing.assert_close(first, second, rtol=0, atol=0)
    else:
        assert first == second
