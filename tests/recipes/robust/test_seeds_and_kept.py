"""Several seeds, and the best and the averaged weights beside the last."""

import json
import shutil

import pytest
import torch
from helpers.forked import forked
from helpers.runs import TINY, run, summary
from table import FIXTURES, assert_same
from torch import nn
from torch_minimax.recipes import load_model
from torch_minimax.recipes.data.npz import fashion_sample
from torch_minimax.recipes.robust.classifier import RobustClassifier
from torch_minimax.recipes.training.kept import KeptWeights

pytestmark = pytest.mark.usefixtures("brief")
ALL = "keep=[average,last,best]"
NORMALISED = [*TINY, "model._target_=test_seeds_and_kept.normalised", "train_size=40", "batch_size=10", "lr=0.05"]


def normalised():
    kept = nn.BatchNorm1d(10).eval()
    return nn.Sequential(nn.Conv2d(1, 2, 7, 7), nn.BatchNorm2d(2), nn.Flatten(), nn.Linear(32, 10), kept)


def each_seed(folder):
    stored = json.loads((folder / "seeds.json").read_text())
    return {name: dict(zip(stored["seeds"], map(untimed, rows))) for name, rows in stored["results"].items()}


def untimed(row):
    return {key: value for key, value in row.items() if key != "train_seconds"}


def test_each_seed_is_the_run_of_that_seed_and_is_evaluated_again_as_such(tmp_path):
    settings = [*NORMALISED, "method=[single_loop,fgsm]", "keep=[last,average]", "test_size=30"]
    run(tmp_path / "both", *settings, "seed=4", "seeds=2")
    found = each_seed(tmp_path / "both")
    for name, row in run(tmp_path / "alone", *settings, "seed=5").items():
        assert found[name][5] == untimed(row)
        assert_same(
            load_model(tmp_path / "both", name, 5).state_dict(), load_model(tmp_path / "alone", name).state_dict()
        )
    assert "fgsm - single_loop" in (tmp_path / "both/comparison.txt").read_text()
    with pytest.raises(ValueError, match="for seed 0; it has 4, 5"):
        load_model(tmp_path / "both", seed=0)
    judge = ["eval=pgd", "eval.attack.steps=1", "test_size=30", "seed=4"]
    run(tmp_path / "again", "experiment=evaluate", f"run='{tmp_path}/both'", *judge)
    again = each_seed(tmp_path / "again")
    assert again.keys() == found.keys()
    assert all(again[name][seed].items() <= found[name][seed].items() for name in found for seed in (4, 5))


def test_a_released_run_gains_a_seed_and_can_drop_it(tmp_path):
    folder = shutil.copytree(FIXTURES / "run_format_1", tmp_path / "run")
    first, quick = load_model(folder).state_dict(), ["resume=true", "eval=pgd"]
    run(folder, *quick, "seeds=2")
    assert_same(load_model(folder).state_dict(), first)
    assert list(each_seed(folder)["single_loop"]) == [0, 1]
    run(folder, *quick, "seeds=1", "epochs=3")
    assert [row["passes"] for row in each_seed(folder)["single_loop"].values()] == [6]
    with pytest.raises(ValueError, match="it ran with keep=last"):
        run(folder, *quick, "keep=best")


@pytest.fixture
def weights_seen(monkeypatch):
    """The state dict after each step. The held-out accuracy peaks in the second epoch, and ties in the third."""
    seen, batch_end = {}, RobustClassifier.on_train_batch_end

    def noting(module, *arguments):
        # A batch that only accumulates changes the statistics, under the number of the step before it.
        seen.setdefault(module.global_step, {name: each.clone() for name, each in module.model.state_dict().items()})
        batch_end(module, *arguments)

    def measure(module):
        return {"held_out_robust": [0.5, 0.9, 0.9, 0.3][module.current_epoch], "held_out_clean": 1.0}

    monkeypatch.setattr(RobustClassifier, "on_train_batch_end", noting)
    monkeypatch.setattr(RobustClassifier, "measure", measure)
    return seen


@pytest.mark.parametrize("more", [["method=single_loop"], ["method=pgd", "trainer.accumulate_grad_batches=2"]])
def test_best_and_average_are_those_worked_out_from_every_step(more, weights_seen, tmp_path):
    results = run(tmp_path, *NORMALISED, ALL, "epochs=4", "average_decay=0.8", *more)
    last, best, average = results
    assert (best, average) == (f"{last}_best", f"{last}_average") and results[best]["best_epoch"] == 2
    assert results[last]["collapsed"] and not results[best]["collapsed"]
    steps = max(weights_seen)
    assert_same(load_model(tmp_path).state_dict(), weights_seen[steps])
    assert_same(load_model(tmp_path, best).state_dict(), weights_seen[steps // 2])
    shares = {step: 0.8 ** (steps - step) for step in range(1, steps + 1)}
    for name, found in load_model(tmp_path, average).named_parameters():
        expected = sum(share * weights_seen[step][name] for step, share in shares.items()) / sum(shares.values())
        torch.testing.assert_close(found, expected)


def test_an_averages_statistics_are_those_of_its_own_weights(tmp_path):
    run(tmp_path, *NORMALISED, "keep=average", "epochs=4", "average_decay=0.99", "method=natural")
    assert list(summary(tmp_path)["results"]) == ["natural_average"]
    model, images = load_model(tmp_path), fashion_sample().hold_out(2, 40)[0].images
    features = model[0](images)
    torch.testing.assert_close(model[1].running_mean, features.mean(dim=(0, 2, 3)))
    torch.testing.assert_close(model[1].running_var, features.var(dim=(0, 2, 3)), rtol=0.05, atol=0)
    assert not model[4].running_mean.any()  # The user keeps this one in eval mode.


def test_tied_and_half_precision_weights_are_averaged():
    model = nn.Sequential(nn.Linear(1, 1, bias=False), nn.Linear(1, 1, bias=False)).bfloat16()
    model[1].weight, kept = model[0].weight, KeptWeights(model, ["average"], 1 - 1e-6)
    for step in range(1, 1001):
        model[0].weight.data.fill_(1 + (step > 900))
        kept.after_step(step, 1000)
    assert [each.item() for each in kept.weights("average").values()] == pytest.approx([1.1, 1.1], abs=1e-3)


def test_a_run_that_stops_in_its_second_seed_resumes_to_the_same_models(tmp_path, monkeypatch):
    def stop(module, *arguments):
        return 1 / ((module.seed, module.global_step) != (1, 9))

    settings = [*NORMALISED, ALL, "epochs=3", "seeds=2"]
    run(tmp_path / "whole", *settings)
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(RobustClassifier, "on_train_batch_start", stop)
        run(tmp_path / "broken", *settings)
    for name in run(tmp_path / "broken", "resume=true"):
        for seed in (0, 1):
            assert_same(*(load_model(tmp_path / each, name, seed).state_dict() for each in ("broken", "whole")))
    assert each_seed(tmp_path / "broken") == each_seed(tmp_path / "whole")


def test_spawned_processes_hand_back_what_they_kept(tmp_path):
    devices = ["trainer.devices=2", "trainer.accelerator=cpu", "trainer.strategy=ddp_fork"]
    code, said = forked(tmp_path, "scale=smoke", "out_dir=run", *TINY, ALL, "epochs=2", "priority=true", *devices)
    assert code == 0, said
    results = summary(tmp_path / "run")["results"]
    assert results["single_loop"]["passes"] == 4 and results["single_loop_best"]["best_epoch"] in (1, 2)


def test_a_training_that_diverges_at_once_still_has_every_model(tmp_path):
    results = run(tmp_path, *NORMALISED, ALL, "optimizer=sgd", "lr=1e38", "method=fgsm")
    assert [row["diverged"] for row in results.values()] == [True] * 3
