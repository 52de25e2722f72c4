"""What the verdicts of docs/results/reproductions.md rest on."""

import bz2
import json
import math
import shutil

import numpy as np
import pytest
import torch
from helpers.runs import SHORTER, configured, run
from scipy import sparse, stats
from table import FIXTURES, assert_same
from torch_minimax.recipes import load_model
from torch_minimax.recipes.data import load_table
from torch_minimax.recipes.data.images import Split
from torch_minimax.recipes.data.tabular.tables import Rows
from torch_minimax.recipes.experiments import finite_max, wgan_images
from torch_minimax.recipes.experiments.dro.hinge_game import HingeGame
from torch_minimax.recipes.experiments.dro.hinge_optimum import optimum
from torch_minimax.recipes.experiments.wgan_images import networks as gan_networks
from torch_minimax.recipes.reporting.comparison import paired_difference
from torch_minimax.recipes.runtime.methods import chosen_methods, rates
from torch_minimax.recipes.runtime.run import Run

import torch_minimax as tm

pytestmark = pytest.mark.usefixtures("brief")
FINITE_MAX = ["experiment=finite_max", "model._target_=test_recipes.tiny_model"]


def started(folder, *overrides):
    return Run(configured("scale=smoke", f"out_dir='{folder}'", *overrides))


def test_paired_interval_against_scipy():
    first, second = [3.0, 5.5, 4.0], [2.0, 5.0, 4.5]
    mean, reach = paired_difference(first, second)
    assert (mean - reach, mean + reach) == pytest.approx(stats.ttest_rel(first, second).confidence_interval())
    assert paired_difference([2.0], [0.5]) == (1.5, math.inf)
    assert math.isnan(paired_difference([1, math.nan], [1, 2])[0])


def test_the_comparison_pairs_each_seed_with_itself(tmp_path):
    run(tmp_path, *FINITE_MAX, "method=[gda,twin]", "+methods.twin.algorithm=gda", "seeds=2")
    seeds = json.loads((tmp_path / "seeds.json").read_text())["results"]
    assert seeds["gda"][0]["max_loss"] == seeds["twin"][0]["max_loss"] != seeds["gda"][1]["max_loss"]
    (line,) = [line for line in (tmp_path / "comparison.txt").read_text().splitlines() if "twin - gda" in line]
    assert line.count("+0 +/- 0") == 4


@pytest.mark.parametrize(
    ("weights", "method", "expected"),
    [("shared", "gda", [[0.25, 0.75]] * 2), ("per_example", "gda", [[1, 0], [0.25, 0.75]]), ("shared", "hard_max", 0)],
)
def test_the_finite_max_objective_by_hand(weights, method, expected, tmp_path):
    owner = started(tmp_path, *FINITE_MAX, f"weights={weights}", f"method={method}")
    split = Split(torch.zeros(3, 1, 1, 2), torch.tensor([0, 1, 0]))
    module = finite_max.FiniteMax(owner, *chosen_methods(owner.config), torch.nn.Flatten(), 2, split, split, 0)
    module.weights.data = torch.tensor([0.25, 0.75] if weights == "shared" else [[0.25, 0.75], [0.5, 0.5], [1, 0]])
    images = torch.tensor([[0.6, 0.4], [0.1, 0.8]]).view(2, 1, 1, 2)
    # The pixels are the logits, so an attack moves each by ε = 0.1 and takes 0.2 from the margin.
    losses = (-torch.tensor([[0.2, 0.0], [0.5, 0.7]])).exp().log1p()
    batch = (*module.attacked(images, torch.tensor([0, 1]), 0.1), torch.tensor([2, 0]))
    wanted = (losses * torch.tensor(expected)).sum(dim=1) if expected else losses.amax(dim=1)
    torch.testing.assert_close(module.objective(batch), wanted.mean())


def test_projecting_only_the_rows_that_moved():
    weights = tm.Simplex(dim=1).project(torch.randn(50, 10))
    weights[::7] += torch.rand(8, 10)
    torch.testing.assert_close(finite_max._onto_simplices(weights), tm.Simplex(dim=1).project(weights))


def test_each_examples_weights_go_to_its_own_worst_targets(tmp_path):
    run(tmp_path, *FINITE_MAX, "method=gda", "weights=per_example", "dual_lr=1e6")
    weights = torch.load(tmp_path / "checkpoints/gda_seed_0.ckpt")["state_dict"]["weights"]
    assert weights.shape == (64, 10) and weights.amax(dim=1).median() == 1
    torch.testing.assert_close(weights.sum(dim=1), torch.ones(64), atol=1e-2, rtol=0)


def test_the_early_mean_of_a_line():
    assert finite_max.early_mean([(0, 10.0), (7, 9.3), (100, 0.0)]) == pytest.approx(9)


def test_a_rate_that_is_given_replaces_the_tuned_ones():
    def dual_rates(*overrides):
        config = configured("experiment=finite_max", "method=[gda,egda,reflected_gda]", *overrides)
        return [each.spec.get("dual_lr") or rates(config, "gda")["dual_lr"] for each in chosen_methods(config)]

    tuned = configured("experiment=finite_max").tuned
    assert dual_rates() == [tuned.gda.dual_lr, tuned.egda.dual_lr, tuned.gda.dual_lr]
    assert dual_rates("dual_lr=7") == [7, 7, 7]
    assert dual_rates("dual_lr=7", "+methods.egda.dual_lr=8") == [7, 8, 7]


@pytest.mark.parametrize(("overrides", "expected"), [([], [0, 0.5]), (["base.betas=[0.7,0.9]"], [0.7, 0.7])])
def test_a_momentum_that_is_given_replaces_the_tuned_ones(overrides, expected, tmp_path):
    owner = started(tmp_path, "experiment=wgan_images", "method=[adam,extra_adam]", *overrides)
    train = Split(torch.rand(5, 1, 4, 4), torch.zeros(5))
    for method, momentum in zip(chosen_methods(owner.config), expected, strict=True):
        game = wgan_images.WGAN(owner, method, train, None, 0).configure_optimizers()
        assert {group["betas"][0] for group in game.param_groups} == {momentum}


@pytest.mark.parametrize(("length", "one_sided", "penalty"), [(3, True, 12), (0.5, True, 0), (0.5, False, 0.75)])
def test_the_wgan_losses_of_a_linear_critic(length, one_sided, penalty, tmp_path):
    owner = started(tmp_path, "experiment=wgan_images", "method=adam", "gradient_penalty=3", f"one_sided={one_sided}")
    real = torch.rand(5, 1, 4, 4)
    module = wgan_images.WGAN(owner, *chosen_methods(owner.config), Split(real, torch.zeros(5)), None, 0)
    module.critic = torch.nn.Sequential(torch.nn.Flatten(), torch.nn.Linear(16, 1, bias=False))
    slope = module.critic[1].weight.detach().fill_(length / 4)[0]
    batch = module.prepare_batch((None, real))
    of_real, of_fake = (images.flatten(1).mean(dim=0) @ slope for images in (real, module.generator(batch[1])))
    torch.testing.assert_close(module.primal_loss(batch), -of_fake)
    torch.testing.assert_close(module.dual_loss(batch), of_fake - of_real + penalty)


@pytest.mark.parametrize("size", [(28, 28), (9, 14), (4, 5)])
def test_the_gans_networks_fit_any_image(size):
    images = gan_networks.convolutional_generator(3, size, 5, 3)(torch.randn(2, 5))
    assert images.shape == (2, 3, *size) and 0 <= images.min() < images.max() <= 1
    assert gan_networks.convolutional_critic(3, size, 3)(images).shape == (2, 1)


def test_equal_time_is_where_the_quickest_method_ended():
    def history(pace):
        return [dict.fromkeys(wgan_images._ITERATES, 10.0 - k) | {"train_seconds": pace * k} for k in range(1, 6)]

    rows = {name: [{"diverged": False}] for name in ("slow", "quick")}
    wgan_images._add_equal_time(rows, {"slow": [history(4)], "quick": [history(2)]})
    assert [row["last_distance_at_equal_time"] for (row,) in rows.values()] == [7.5, 5]


@pytest.mark.parametrize(("rho", "radius", "expected"), [(0.5, 9, 0.25), (4, 9, 0.875), (0.5, 0.5, 0.5625)])
def test_the_hinge_optimum_in_closed_form(rho, radius, expected):
    # Every row has the margin w, so the objective is (1 − w)₊ + rho·w²/2.
    game = HingeGame(Rows(sparse.csr_array([[1.0], [-1.0], [1.0]]), np.array([1.0, -1.0, 1.0])), 0.1, rho)
    assert optimum(game, radius) == pytest.approx(expected, abs=1e-6)


def test_suboptimality_lies_between_zero_and_the_duality_gap(tmp_path):
    for row in run(tmp_path, "experiment=dro").values():
        for prefix in ("", "reweighted_"):
            assert 0 < row[f"{prefix}suboptimality"] <= row[f"{prefix}duality_gap"] + 1e-6


@pytest.mark.parametrize(
    ("experiment", "first", "second"), [("finite_max", "gda", "egda"), ("wgan_images", "adam", "extra_adam")]
)
def test_methods_and_seeds_can_be_added_to_a_run(experiment, first, second, tmp_path, capsys):
    both = [f"experiment={experiment}", *SHORTER[experiment], f"method=[{first},{second}]", "seeds=2"]
    whole = run(tmp_path / "whole", *both)
    run(tmp_path / "parts", *both[:-2], f"method={first}")
    parts = run(tmp_path / "parts", *both, "resume=true")
    assert f"{first}_seed_0: resuming" in capsys.readouterr().out
    for name in whole:
        assert parts[name] | {"train_seconds": 0} == whole[name] | {"train_seconds": 0}
        assert_same(*(load_model(tmp_path / each, name).state_dict() for each in ("whole", "parts")))
    with pytest.raises(ValueError, match="it ran with method="):
        run(tmp_path / "parts", *both[:-2], f"method={second}", "resume=true")


@pytest.mark.parametrize(
    "command",
    [[*FINITE_MAX, "method=smoothed_agda"], ["experiment=wgan_images", "width=2", "latent_size=2", "method=adam"]],
)
def test_a_folder_of_1892f07_goes_on_to_the_weights_that_it_reached(command, tmp_path):
    folder = shutil.copytree(FIXTURES / f"{command[0].partition('=')[2]}_1892f07", tmp_path / "run")
    expected = torch.load(folder / "at_epoch_4.pt")["weights"]
    assert load_model(folder).state_dict().keys() == expected.keys()
    run(folder, *command, "resume=true", "epochs=4")
    torch.testing.assert_close(load_model(folder).state_dict(), expected)


def test_the_dro_baseline_has_the_papers_step_sizes(tmp_path):
    (tmp_path / "rows").write_text("1 1:3 2:4\n-1 1:1\n1 2:1\n")
    table = f"data.path='{tmp_path}/rows'", f"data.test_path='{tmp_path}/rows'"
    row = run(tmp_path / "run", "experiment=dro", *table, "method=gda_paper", "iterations=4", "radius=10")["gda_paper"]
    # The rows' norms are at most 5, so within the ball a hinge loss is at most 51.
    assert (row["lr"], row["dual_lr"]) == pytest.approx((2 * 10 / (5 * 2), math.log(3) / ((51 + 1e-4) * 2)))


@pytest.mark.parametrize(
    ("name", "file", "labels"),
    [("sensit", "combined_scale", "1 2 3"), ("gisette", "gisette_scale", "1 -1 -1"), ("protein", "protein", "1 0 2")],
)
def test_the_larger_tables_have_the_papers_classes(name, file, labels, tmp_path):
    for suffix in (".bz2", ".t.bz2"):
        text = "".join(f"{label} {column}:.50 \n" for column, label in enumerate(labels.split(), 1))
        (tmp_path / f"{file}{suffix}").write_bytes(bz2.compress(text.encode()))
    _, train, test = load_table(configured("experiment=dro", f"data={name}", f"data.root='{tmp_path}'").data)
    assert train.signs.tolist() == test.signs.tolist() == [1, -1, -1]


@pytest.mark.parametrize(
    ("command", "said"),
    [
        (["experiment=finite_max"], "still the shipped sample"),
        ([], "still the shipped sample"),
        (["experiment=dro"], "still generated rows"),
        (["experiment=dro", "data.path=mine.csv"], None),
        (["experiment=finite_max", "data=mnist"], None),
    ],
)
def test_the_published_size_says_when_it_lacks_the_published_data(command, said, tmp_path, capsys):
    started(tmp_path, *command, "scale=paper")
    assert said in capsys.readouterr().out if said else not capsys.readouterr().out
