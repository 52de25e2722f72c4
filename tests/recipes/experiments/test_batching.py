"""Copies of a game that run as one batch get the numbers that each gets alone."""

import csv
import json
import math
from functools import partial

import pytest
import torch
from helpers.runs import run
from torch import nn
from torch_minimax.recipes.experiments import conditioning, smooth_toys
from torch_minimax.recipes.runtime.methods import catalogue
from torch_minimax.recipes.training.batching import is_entrywise

import torch_minimax as tm
from torch_minimax.problems import nonsmooth_game

pytestmark = pytest.mark.usefixtures("brief")
ENTRYWISE = [name for name, spec in catalogue().items() if is_entrywise(spec)]


@pytest.mark.parametrize(("game", "target"), [("pl_game", 1e-2), ("softplus_game", 1e-12)])
def test_a_grid_in_one_batch_has_the_winners_of_one_run_each(game, target, tmp_path, monkeypatch):
    command = f"experiment={game}", f"method=[{','.join(ENTRYWISE)}]", "iterations=12", f"target={target}"
    together = run(tmp_path / "together", *command, "grid={low:0.02,high:30,size:4}")
    monkeypatch.setattr(smooth_toys.search, "is_entrywise", lambda spec: False)
    assert together == run(tmp_path / "alone", *command, "grid={low:0.02,high:30,size:4}")
    assert len({(row["lr"], row["dual_lr"]) for row in together.values()}) > 1 and len(together) == 9


def test_the_same_step_is_one_for_every_method(tmp_path):
    results = run(tmp_path, "experiment=pl_game", "iterations=5")
    (step,) = {row["same_step_lr"] for row in results.values()}
    game, closure, x, y = (problem := tm.problems.pl_game()).start(tm.GDA, lr=step)
    for _ in range(5):
        game.step(closure)
    assert results["gda"]["same_step_squared_distance"] == pytest.approx(problem.distance(x, y) ** 2)


@pytest.mark.parametrize(
    "more",
    [
        {"max_grad_norm": 1.0},
        {"wrapper": {"_target_": "torch_minimax.Lookahead"}},
        {"base": {"_target_": "torch.optim.Adafactor"}},
        {"_target_": "torch_minimax.EGDA", "step_rule": "theorem"},
        {"_target_": "test_recipes.Exploding"},
    ],
    ids=str,
)
def test_what_may_tie_the_entries_together_runs_alone(more):
    assert is_entrywise(catalogue()["gda"]) and not is_entrywise(catalogue()["gda"] | more)


def test_the_nonsmooth_game_against_autograd_and_one_pair_each(tmp_path):
    methods = "method=[gda,extragradient,coin_betting_restart]"
    results = run(tmp_path, "experiment=nonsmooth_game", "iterations=100", methods, "step_constants=[5,2]", "rho=0.7")
    with (tmp_path / "convergence.csv").open() as file:
        ends = {(row["method"], float(row["panel"])): float(row["y"]) for row in csv.DictReader(file)}
    pairs = {f"gda [c = {c}]": partial(tm.GDA, lr=c / 20, average="uniform") for c in (5, 2)}
    pairs |= {f"extragradient [c = {c}]": partial(tm.ExtraGradient, lr=c / 20, average="uniform") for c in (5, 2)}
    pairs["coin_betting_restart"] = partial(tm.CoinBetting, grad_bound=2, restart=50, restart_growth=1e4)
    assert len(ends) == 2 * len(pairs)
    for (name, start), found in ends.items():
        game, closure, x, y = (problem := nonsmooth_game((start, start), 0.7)).start(pairs[name])
        for _ in range(100):
            game.step(closure)
        with game.averaged():
            assert found == pytest.approx(problem.distance(x, y), rel=1e-5)
    assert results["gda"]["theory_distance_from_0.1"] == pytest.approx(ends["gda [c = 2]", 0.1], rel=1e-5)


def distance_alone(kind, make, seed, steps):
    torch.manual_seed(seed)
    if kind == "neural":
        generator = nn.Sequential(nn.Linear(1, 5), nn.ReLU(), nn.Linear(5, 1)).double()
        critic = torch.rand(2).double() * 2 - 1
    else:
        generator, critic = nn.Linear(1, 1).double(), torch.tensor([0.0, 1.0]).double()
        nn.init.ones_(generator.weight), nn.init.ones_(generator.bias)

    def objective(noise):
        scores = [critic[0] * each + critic[1] * each**2 for each in (0.1 * noise, generator(noise))]
        return (scores[0] - scores[1]).mean() - 1e-3 * critic @ critic

    game = make(generator.parameters(), [critic.requires_grad_()], dual_first=True)
    for _ in range(steps):
        game.step(partial(objective, torch.randn(100, 1, dtype=torch.float64)))
    noise = torch.special.ndtri((torch.arange(4000, dtype=torch.float64) + 0.5) / 4000)[:, None]
    samples = generator(noise / noise.std(correction=0)).detach()
    return math.hypot(samples.mean(), samples.std(correction=0) - 0.1)


@pytest.mark.parametrize("kind", ["linear", "neural"])
def test_each_seed_of_a_toy_wgan_against_a_plain_loop(kind, tmp_path):
    smoothing = ["methods.smoothed_agda.dual_lr=0.1", "methods.smoothed_agda.beta=0.5"]
    clipped = ["+methods.alternating_gda.max_grad_norm=0.1", "methods.adam.lr=0.01", "methods.adam.dual_lr=0.01"]
    run(tmp_path, f"experiment=wgan_{kind}", "iterations=15", "seed=3", *smoothing, *clipped)
    rows = json.loads((tmp_path / "seeds.json").read_text())["results"]
    makers = {
        "smoothed_agda": partial(tm.SmoothedAGDA, lr=0.1, p=10, beta=0.5),
        "alternating_gda": partial(tm.AlternatingGDA, lr=0.1, dual_lr=0.5, max_grad_norm=0.1),
        "adam": partial(tm.AlternatingGDA, lr=0.01, base=partial(torch.optim.Adam, betas=(0.5, 0.9))),
    }
    for name, make in makers.items():
        expected = [distance_alone(kind, make, seed, 15) for seed in (3, 4)]
        assert [row["distance"] for row in rows[name]] == pytest.approx(expected, rel=1e-8)


def test_a_seed_that_diverges_leaves_the_others_alone(tmp_path):
    command = "experiment=wgan_neural", "method=alternating_gda", "methods.alternating_gda.lr=0.7", "iterations=30"
    run(tmp_path / "all", *command, "seeds=8")
    rows = json.loads((tmp_path / "all/seeds.json").read_text())["results"]["alternating_gda"]
    for seed in map([row["diverged"] for row in rows].index, (True, False)):
        alone = run(tmp_path / str(seed), *command, f"seed={seed}", "seeds=1")["alternating_gda"]
        assert alone == pytest.approx(rows[seed])


@pytest.mark.parametrize("sweep", conditioning.SWEEPS)
def test_the_quadratic_games_gradients_against_autograd(sweep):
    problem = conditioning.SWEEPS[sweep].problem(20.0, 6, 0)
    _, closure, x, y = problem.start(tm.GDA, lr=1.0)
    set_gradients = conditioning._gradient_setter(problem, x, y)
    x.detach().normal_(), y.detach().normal_()
    set_gradients()
    torch.testing.assert_close((x.grad, y.grad), torch.autograd.grad(closure(), [x, y]))


@pytest.mark.parametrize("batched", [True, False])
def test_a_cycle_that_passes_through_the_saddle_has_not_arrived(batched, tmp_path, monkeypatch):
    game, closure, x, y = (problem := tm.problems.pl_game()).start(tm.EGDA, lr=(step := 0.001 * 3000 ** (17 / 28)))
    squares = [problem.distance(x, y) ** 2 for _ in range(60) if game.step(closure) is not None]
    assert min(squares) < 1e-12 < 0.1 < max(squares[-5:])
    monkeypatch.setattr(smooth_toys.search, "is_entrywise", lambda spec: batched)
    command = "experiment=pl_game", "method=egda", "iterations=150"
    row = run(tmp_path, *command, f"grid={{low:0.055,high:{step},size:2}}")["egda"]
    assert row["same_step_lr"] < step and row["dual_lr"] < step and row["same_step_iterations"] > 40
