"""The methods of robust training, their options, and the networks for colour images."""

import shutil

import numpy as np
import pytest
import torch
from helpers.runs import configured, run
from omegaconf import OmegaConf
from table import FIXTURES
from torch_minimax.recipes import load_model, residual
from torch_minimax.recipes.adversaries import ADVERSARIES, require_room_for_table
from torch_minimax.recipes.optimizers import lr_share
from torch_minimax.recipes.robust_classifier import RobustClassifier

pytestmark = pytest.mark.usefixtures("undrawn")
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
    monkeypatch.setattr("torch_minimax.recipes.judging.Judge.verdict", lambda *args: {})
    monkeypatch.setattr("torch_minimax.recipes.judging.Judge.draw", lambda *args: None)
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


@pytest.mark.parametrize("scale", ["smoke", "paper"])
def test_the_colour_preset_with_a_fraction_and_a_users_transform(scale, tmp_path):
    images = np.random.default_rng(0).integers(0, 256, (20, 9, 8, 3), dtype=np.uint8)
    np.savez(tmp_path / "d.npz", x=images, y=np.arange(20) % 2)
    data = ["data=npz", f"data.path='{tmp_path}/d.npz'", "preset=colour", "epsilon=8/255", f"scale={scale}"]
    own, before = "+augment.transform._target_=test_robust_methods.Darken", Darken.calls
    (row,) = run(tmp_path / "run", *data, own, "epochs=1", "eval=pgd", "eval.attack.steps=1", "watch_steps=1").values()
    assert row["epsilon"] == OmegaConf.load(tmp_path / "run/config.yaml").epsilon == 8 / 255
    assert load_model(tmp_path / "run")(torch.rand(2, 3, 9, 8)).shape == (2, 2) and Darken.calls > before


def test_residual_networks():
    # The usual PreActResNet-18 has this many weights.
    assert sum(weight.numel() for weight in residual.preact_resnet18().parameters()) == 11_172_170
    for size in ((5, 7), (28, 28), (33, 20), (64, 64)):
        assert residual.resnet(1, size, 4)(torch.rand(2, 1, *size)).shape == (2, 4)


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
        "eval.ensemble.queries=0",
        "eval.ensemble.attacks=[apdg]",
    ],
)
def test_mistakes_are_named_before_anything_trains(mistake, tmp_path):
    with pytest.raises(ValueError, match=mistake.partition("=")[0]):
        run(tmp_path / "run", "baselines=[free]", mistake)
    assert not (tmp_path / "run").exists()


def test_a_table_too_large_for_memory_is_refused():
    with pytest.raises(ValueError, match="table_dtype=float16"):
        require_room_for_table((10**8, 3, 224, 224), torch.float32)
