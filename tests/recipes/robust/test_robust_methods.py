"""The methods of robust training, their options, and the networks for colour images."""

import contextlib
import csv
import shutil

import numpy as np
import pytest
import torch
from helpers.runs import configured, run
from omegaconf import OmegaConf
from table import FIXTURES, LONG, assert_same
from torch_minimax.recipes import load_model
from torch_minimax.recipes.models import residual
from torch_minimax.recipes.robust.adversaries import ADVERSARIES, Free, require_room_for_table
from torch_minimax.recipes.robust.classifier import RobustClassifier
from torch_minimax.recipes.robust.optimizers import lr_share
from torch_minimax.recipes.schemas.classifiers import AdversarialTraining
from torch_minimax.recipes.training.muon import Muon
from torch_minimax.recipes.training.precision import chosen_precision

pytestmark = pytest.mark.usefixtures("brief")
QUICK = ["eval=pgd", "test_size=10", "baselines=[]"]


def tiny_model(in_channels=1):
    layers = torch.nn.AdaptiveAvgPool2d(4), torch.nn.Flatten(), torch.nn.Linear(16 * in_channels, 10)
    return torch.nn.Sequential(*layers)


TINY = ["model._target_=test_robust_methods.tiny_model", *QUICK]


@pytest.mark.parametrize("loss", ["cross_entropy", "trades"])
def test_passes_are_those_that_the_model_makes(loss, tmp_path, monkeypatch):
    seen, fit_hooks = {}, RobustClassifier.on_train_start

    def count_images(module):
        def hook(model, inputs, outputs):
            seen[module.method] = seen.get(module.method, 0) + len(outputs) * module.trainer.training

        fit_hooks(module)
        module.model.register_forward_hook(hook)

    monkeypatch.setattr(RobustClassifier, "on_train_start", count_images)
    monkeypatch.setattr(RobustClassifier, "measure", lambda module: {"held_out_clean": 0, "held_out_robust": 0})
    monkeypatch.setattr("torch_minimax.recipes.robust.evaluator.Evaluator.verdict", lambda *args: {})
    monkeypatch.setattr("torch_minimax.recipes.robust.evaluator.Evaluator.draw", lambda *args: None)
    options = [f"method=[{','.join(ADVERSARIES)}]", "pgd.steps=3", "free.replays=5", "augment.padding=1"]
    results = run(tmp_path, *TINY, *options, f"loss={loss}", "epochs=1", "train_size=150")
    clean = loss == "trades"
    expected = dict.fromkeys(("single_loop", "fgsm", "n_fgsm"), 2 + clean)
    expected |= {"pgd": 4 + clean, "free": 5 + 5 * clean, "natural": 1}
    assert {name: row["passes"] for name, row in results.items()} == expected
    assert {name: images / 150 for name, images in seen.items()} == expected


def test_n_fgsm_is_noise_plus_one_step_with_no_projection():
    model, images = tiny_model(), torch.full((200, 1, 8, 8), 0.5)
    model[2].weight.data = -torch.eye(10, 1).expand(10, 16).clone()  # brighter is worse for class 0
    batch = None, images, torch.zeros(200, dtype=torch.long)
    change = ADVERSARIES["n_fgsm"](configured(), model).perturb(batch, 0.1, lambda images: None)[0] - images
    assert [change.min(), change.mean(), change.max()] == pytest.approx([-0.1, 0.1, 0.3], abs=0.005)


@pytest.mark.parametrize(("step", "least"), [("0.25", -0.05), ("null", 0.1)])
def test_pgds_step_is_a_share_of_the_radius(step, least):
    model, images = tiny_model(), torch.full((200, 1, 8, 8), 0.5)
    model[2].weight.data = -torch.eye(10, 1).expand(10, 16).clone()
    adversary = ADVERSARIES["pgd"](configured("pgd.steps=2", f"pgd.step={step}"), model)
    change = adversary.attack(images, torch.zeros(200, dtype=torch.long), 0.1) - images
    assert change.min() == pytest.approx(least, abs=1e-3)  # two steps up from a random start as low as -0.1


def test_free_training_equals_the_papers_loop(tmp_path, monkeypatch):
    batches, prepare = [], RobustClassifier.prepare_batch
    monkeypatch.setattr(RobustClassifier, "prepare_batch", lambda m, batch: batches.append(batch) or prepare(m, batch))
    constant = ["optimizer=sgd", "lr=0.1", "lr_drops=[]", "epsilon_warmup=0", "train_radius=1", "epochs=1"]
    run(tmp_path, *TINY, *constant, "method=free", "free.replays=3", "train_size=200")
    torch.manual_seed(0)
    model, change = tiny_model(), torch.zeros(100, 1, 28, 28)
    optimizer = torch.optim.SGD(model.parameters(), 0.1, momentum=0.9)
    for _, images, labels in batches[::3]:
        for _ in range(3):
            point = (images + change).clamp(0, 1).requires_grad_()
            optimizer.zero_grad()
            torch.nn.functional.cross_entropy(model(point), labels).backward()
            optimizer.step()
            change = (point.detach() + 0.1 * point.grad.sign() - images).clamp(-0.1, 0.1).clamp(-images, 1 - images)
    assert len(batches) == 6
    torch.testing.assert_close(load_model(tmp_path).state_dict(), model.state_dict(), atol=1e-4, rtol=0)


@pytest.mark.parametrize("options", [["method=n_fgsm"], ["method=free", "epochs=2"], ["loss=trades", "trades_beta=2"]])
def test_buys_robustness(options, tmp_path):
    (row,) = run(tmp_path, *QUICK, "model=small", "train_size=2000", "epochs=4", "test_size=300", *options).values()
    assert row["robust_accuracy"] > 0.45


def test_a_baseline_with_an_idle_dual_resumes_as_its_release_did(tmp_path):
    shutil.copytree(FIXTURES / "run_format_1_baseline", tmp_path / "run")
    same = ["model._target_=test_recipes.tiny_model", "train_size=6", "baselines=[]", "method=natural"]
    run(tmp_path / "run", *same, "resume=true", "epochs=4")
    expected = torch.load(tmp_path / "run/two_epochs_on.pt", weights_only=True)["weights"]
    torch.testing.assert_close(load_model(tmp_path / "run").state_dict(), expected)


class Darken:
    calls = 0

    def __call__(self, images):
        Darken.calls += 1
        return images * torch.rand(())


@pytest.mark.parametrize("scale", ["smoke", pytest.param("paper", marks=LONG)])
def test_the_colour_preset_with_a_fraction_and_a_users_transform(scale, tmp_path):
    images = np.random.default_rng(0).integers(0, 256, (20, 9, 8, 3), dtype=np.uint8)
    np.savez(tmp_path / "d.npz", x=images, y=np.arange(20) % 2)
    data = ["data=npz", f"data.path='{tmp_path}/d.npz'", "preset=colour", "epsilon=8/255", f"scale={scale}"]
    own, before = "+augment.transform._target_=test_robust_methods.Darken", Darken.calls
    (row,) = run(tmp_path / "run", *data, own, "epochs=1", "eval=pgd", "eval.attack.steps=1", "watch_steps=1").values()
    assert row["epsilon"] == OmegaConf.load(tmp_path / "run/config.yaml").epsilon == 8 / 255
    assert load_model(tmp_path / "run")(torch.rand(2, 3, 9, 8)).shape == (2, 2) and Darken.calls > before


def test_a_preset_of_the_users_takes_what_it_lacks_from_generic():
    config = configured("+presets.mine.lr=0.5", "preset=mine")
    assert (config.lr, config.muon_lr, config.priority) == (0.5, 0.03, False)


def test_residual_networks():
    # The usual PreActResNet-18 has this many weights.
    assert sum(weight.numel() for weight in residual.preact_resnet18().parameters()) == 11_172_170
    for size in ((5, 7), (28, 28), (33, 20), (64, 64)):
        assert residual.resnet(1, size, 4)(torch.rand(2, 1, *size)).shape == (2, 4)
        assert residual.strided(1, 4)(torch.rand(2, 1, *size)).shape == (2, 4)


def test_the_paper_schedule_drops_after_epochs_100_and_105():
    config = configured("data=cifar10", "scale=paper")
    shares = [lr_share(config, (epoch - 0.5) / config.epochs) for epoch in (1, 100, 101, 105, 106, 110)]
    assert shares == pytest.approx([1, 1, 0.1, 0.1, 0.01, 0.01])


@pytest.mark.parametrize(
    "mistake",
    [
        "loss=trade",
        "optimizer=lion",
        "epsilon=8/0",
        "augment.padding=-1",
        "free.replays=0",
        "pgd.step=0",
        "eval.ensemble.queries=0",
        "eval.ensemble.attacks=[apdg]",
    ],
)
def test_mistakes_are_named_before_anything_trains(mistake, tmp_path):
    with pytest.raises(ValueError, match=mistake.partition("=")[0]):
        run(tmp_path / "run", "baselines=[free,pgd]", mistake)
    assert not (tmp_path / "run").exists()


def test_a_table_too_large_for_memory_is_refused():
    with pytest.raises(ValueError, match="table_dtype=float16"):
        require_room_for_table((10**8, 3, 224, 224), torch.float32)


@pytest.mark.parametrize("shape", [(6, 4, 3, 3), (12, 2, 1, 1), (5, 9)])
def test_muon_follows_torchs_on_the_flattened_weight(shape):
    ours = torch.randn(shape)
    theirs = ours.flatten(1).clone()
    optimizers = Muon([ours], 0.1, 0.5), torch.optim.Muon([theirs], 0.1, 0.5, momentum=0.9)
    for _ in range(4):
        ours.grad = torch.randn(shape)
        theirs.grad = ours.grad.flatten(1).clone()
        for optimizer in optimizers:
            optimizer.step()
    torch.testing.assert_close(ours.flatten(1), theirs, atol=0.015, rtol=0)  # torch's rounds to bfloat16


@pytest.mark.parametrize("decay", [1.0, 0.8, 0.01])
def test_muon_maps_each_singular_value_by_its_polynomial_even_under_autocast(decay):
    left, _, right = torch.linalg.svd(torch.randn(40, 300), full_matrices=False)
    weight, values = torch.zeros(40, 300), torch.nn.functional.normalize(decay ** torch.arange(40.0), dim=0)
    weight.grad = left * values @ right
    with torch.autocast("cpu"):
        Muon([weight], 1.0).step()
    for _ in range(5):
        values = 3.4445 * values - 4.7750 * values**3 + 2.0315 * values**5
    torch.testing.assert_close(-weight, left * values @ right, atol=1e-3, rtol=0)


@pytest.mark.parametrize(("found", "precision"), [({"amx_bf16": True}, "bf16-mixed"), ({"avx2": True}, "32-true")])
def test_automatic_precision(found, precision, monkeypatch):
    monkeypatch.setattr("torch.cpu.get_capabilities", lambda: found, raising=False)
    assert chosen_precision("auto", "cpu") == precision and chosen_precision("64-true", "cpu") == "64-true"


@pytest.mark.parametrize("more", [["worst_class=true"], ["method=free"], ["method=fgsm", "loss=trades"]])
def test_priority_draws_unevenly_at_the_same_cost_and_resumes_exactly(more, tmp_path, monkeypatch):
    settings = [*QUICK, "preset=sample", "train_size=90", "batch_size=16", "held_out=4", "epochs=3", *more]
    drawn, arrange = [], RobustClassifier.arranged
    monkeypatch.setattr(RobustClassifier, "arranged", lambda m, batch: drawn.append(batch[0]) or arrange(m, batch))
    (row,) = run(tmp_path / "whole", *settings).values()
    (plain,) = run(tmp_path / "plain", *settings, "priority=false").values()
    by_priority, shuffled = (each.bincount().unique().tolist() for each in torch.cat(drawn).chunk(2))
    assert row["passes"] == plain["passes"] and shuffled == [3] != by_priority
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(RobustClassifier, "on_train_batch_start", lambda module, *rest: 1 / (2 - module.current_epoch))
        run(tmp_path / "broken", *settings)
    run(tmp_path / "broken", *settings, "resume=true")
    assert_same(load_model(tmp_path / "broken").state_dict(), load_model(tmp_path / "whole").state_dict())


@pytest.mark.parametrize("method", ["single_loop", "n_fgsm"])
def test_the_colour_preset_moves_every_weight_and_resumes_exactly(method, tmp_path, monkeypatch):
    settings = [*QUICK, "preset=colour", "+model.width=2", "train_size=40", "held_out=4", f"method={method}"]
    run(tmp_path / "whole", *settings)
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(RobustClassifier, "on_train_batch_start", lambda module, *rest: 1 / (1 - module.current_epoch))
        run(tmp_path / "broken", *settings)
    run(tmp_path / "broken", *settings, "resume=true")
    assert_same(load_model(tmp_path / "broken").state_dict(), load_model(tmp_path / "whole").state_dict())
    torch.manual_seed(0)
    first = residual.strided(1, 10, 2)
    assert not any(map(torch.equal, first.parameters(), load_model(tmp_path / "whole").parameters()))


@pytest.mark.parametrize("method", ["single_loop", "fgsm"])
def test_a_method_that_diverges_is_marked_and_evaluated(method, tmp_path):
    settings = ["model=small", "optimizer=sgd", "lr=1e30", "baselines=[]", "test_size=20", f"method={method}"]
    row = run(tmp_path, *settings)[method]
    assert row["diverged"] and row["robust_accuracy"] <= row["clean_accuracy"] <= 0.1


def test_free_keeps_images_with_their_labels_when_an_epoch_is_cut_short():
    free = ADVERSARIES["free"](configured(), tiny_model())
    free.make_player(torch.Size((10, 1, 4, 4)), "cpu")
    for images in torch.rand(2, 5, 1, 4, 4):
        assert torch.equal(free.perturb((torch.arange(5), images, None), 0.0, torch.clone)[1], images)


def test_another_of_our_attacks_evaluates(tmp_path):
    (row,) = run(tmp_path, *TINY, "eval.attack._target_=torch_minimax.FGSM", "~eval.attack.steps").values()
    assert row["robust_accuracy"] == pytest.approx(row["pgd_accuracy"], abs=0.11)


@pytest.mark.parametrize(("loss", "passes"), [("cross_entropy", [2, 2, 1]), ("trades", [4, 3, 1])])
def test_further_adversaries_reach_the_pair_and_resume(loss, passes, tmp_path):
    methods = ["single_loop", "n_fgsm", "natural"]
    options = [*TINY, f"method=[{','.join(methods)}]", f"loss={loss}", "train_size=40", "held_out=4", "watch_steps=1"]
    results = run(tmp_path, *options, "worst_class=true", "weight_radius=0.1", "class_weights.floor=0.25", "epochs=1")
    assert [row["passes"] for row in results.values()] == passes
    run(tmp_path, *options, "resume=true", "epochs=2")
    for method in methods:
        (state,) = torch.load(tmp_path / f"checkpoints/{method}.ckpt", weights_only=True)["optimizer_states"]
        assert state["param_groups"][-1]["floor"] == 0.25 and state["param_groups"][-1]["lr"] == 0.01
        assert state["players"][-1]["memory"]["steps"] == 2 and state["players"][-1]["memory"]["log_weights"].any()


def test_the_worst_class_is_the_reports_and_the_figures(tmp_path, capsys):
    (row,) = run(tmp_path, *TINY, "method=natural", "train_size=40", "epsilon=0", "test_size=8").values()
    worst, *others = csv.DictReader((tmp_path / "accuracy_by_class.csv").read_text().splitlines())
    assert row["worst_class_accuracy"] == float(worst["value"]) <= min(float(each["value"]) for each in others)
    assert row["worst_class_accuracy_high"] == float(worst["high"]) > row["worst_class_accuracy"]
    printed = capsys.readouterr().out
    assert f"{worst['category']}: 0.0% robust (95% interval" in printed and "misses 2 of the classes" in printed


@pytest.mark.parametrize("options", [["weight_radius=0.1", "method=pgd"], ["worst_class=3"], ["class_weights.floor=2"]])
def test_bad_settings_of_the_adversaries_fail_before_training(options, tmp_path):
    with pytest.raises(ValueError, match=options[0].partition("=")[0]):
        run(tmp_path, *options)


def test_a_replay_that_arrives_in_new_tensors_keeps_its_augmentation():
    settings = AdversarialTraining.of(configured("method=free", "augment.padding=2", "batch_size=8"))
    adversary, images = Free(settings, torch.nn.Flatten()), torch.rand(8, 1, 6, 6)
    adversary.make_player(images.shape, torch.device("cpu"))
    batch = adversary.arranged((torch.arange(8), images, torch.zeros(8)))
    first, replay = (adversary.perturb([each.clone() for each in batch], 0.1, torch.clone)[1] for _ in "ab")
    assert torch.equal(first, replay) and not torch.equal(first, images)


def test_bfloat16_is_asked_of_the_chosen_gpus(monkeypatch):
    current = []
    monkeypatch.setattr(torch.cuda, "device", lambda device: contextlib.nullcontext(current.append(device.index)))
    monkeypatch.setattr(torch.cuda, "is_bf16_supported", lambda including_emulation: current[-1] == 1)
    chosen = [chosen_precision("auto", "cuda", indices) for indices in ([0], [1], [1, 0])]
    assert chosen == ["32-true", "bf16-mixed", "32-true"]
