"""Every recipe at scale=smoke, in this process."""

import math
import shutil

import numpy as np
import pytest
import torch
from helpers.runs import CONF, EXPERIMENTS, SELF_CONTAINED, configured, run, shortened, summary
from omegaconf import OmegaConf
from scipy.linalg import sqrtm
from table import FIXTURES, TABLE, assert_same, crossed
from torch_minimax.recipes import load_model
from torch_minimax.recipes.data.npz import fashion_sample
from torch_minimax.recipes.experiments.adversarial_training import collapsed
from torch_minimax.recipes.experiments.wgan_images.frechet import frechet_distance
from torch_minimax.recipes.runtime.methods import catalogue

import torch_minimax as tm


@pytest.mark.parametrize("experiment", SELF_CONTAINED)
def test_leaves_its_files_and_repeats_exactly(experiment, tmp_path, request, weak_attacks):
    results = run(tmp_path / "a", *shortened(f"experiment={experiment}"))
    folder = tmp_path / "a"
    assert summary(folder)["experiment"] == experiment and len(results) > 1
    assert OmegaConf.load(folder / "config.yaml").seed == 0 and list(folder.rglob("events.out.tfevents.*"))
    figures = list(folder.glob("*.csv"))
    assert figures and all(csv.with_suffix(kind).stat().st_size > 3000 for csv in figures for kind in (".png", ".pdf"))
    request.getfixturevalue("undrawn")
    again = run(tmp_path / "b", *shortened(f"experiment={experiment}"))
    for row in (*results.values(), *again.values()):
        row.pop("train_seconds", None)
    assert again == results


def test_redraw_from_the_csv_files(tmp_path):
    run(tmp_path, *shortened("experiment=pl_game", "method=gda"))
    picture = (tmp_path / "convergence.png").read_bytes()
    (tmp_path / "convergence.png").unlink()
    run(tmp_path, "redraw=true")
    assert (tmp_path / "convergence.png").read_bytes() == picture
    (tmp_path / "convergence.csv").write_text((tmp_path / "convergence.csv").read_text().replace(",", ";"))
    with pytest.raises(ValueError, match=r"convergence\.csv: it needs its header"):
        run(tmp_path, "redraw=true")


def test_every_config_composes():
    choices = [(f"experiment={name}", f"scale={scale}") for name in EXPERIMENTS for scale in ("cpu", "paper")]
    choices += [(f"{path.parent.name}={path.stem}",) for group in ("model", "eval") for path in CONF.glob(f"{group}/*")]
    choices += [("experiment=dro", f"data={path.stem}") for path in CONF.glob("data/*")]
    choices += [(f"data={name}", "scale=paper") for name in ("cifar10", "mnist", "fashion_mnist")]
    choices += [(f"preset={name}",) for name in configured().presets]
    for overrides in choices:
        assert OmegaConf.to_container(configured(*overrides), resolve=True)["recipe"]


def test_catalogue_table_and_library_list_the_same_algorithms():
    library = {name for name in tm.__all__ if isinstance(cls := getattr(tm, name), type) and issubclass(cls, tm.Pair)}
    targets = {spec.get("wrapper", spec)["_target_"].rpartition(".")[2] for spec in catalogue().values()}
    assert targets == {row.name.split("-")[0] for row in TABLE.values()} == library - {"Pair", "AdversarialGDA"}


@pytest.mark.parametrize("name", sorted(catalogue().keys() - {"alternating_best_response"}))
def test_any_algorithm_can_be_swapped_in(name, tmp_path, brief):
    results = run(
        tmp_path, *shortened("experiment=conditioning", "sweeps=[coupling]", "method=[]", f"algorithm={name}")
    )
    assert list(results) == [name]


@pytest.mark.parametrize("experiment", ["pl_game", "nonsmooth_game", "wgan_linear", "dro", "finite_max", "wgan_images"])
def test_a_users_own_target_and_a_method_that_diverges(experiment, tmp_path, brief):
    own = ["+algorithm._target_=test_recipes.Exploding", "+algorithm.name=mine", "method=reflected_gda"]
    results = run(tmp_path, *shortened(f"experiment={experiment}", *own))
    assert results["mine"]["diverged"] and not results["reflected_gda"]["diverged"]


class Exploding(tm.GDA):
    def _step(self, oracle):
        super()._step(oracle)
        if self.steps == 1:
            raise tm.NonFiniteError("primal")


def test_robust_training_methods_passes_and_load_model(tmp_path, brief):
    results = run(tmp_path, "method=[single_loop,pgd,fgsm]", "model=small", "epochs=3", "pgd.steps=3", "seed=4")
    assert {name: row["passes"] for name, row in results.items()} == {
        "single_loop": 6,
        "pgd": 12,
        "fgsm": 6,
        "natural": 3,
    }
    images, labels = fashion_sample().test.sample(100)
    for method in (None, "natural"):
        correct = (load_model(tmp_path, method)(images).argmax(dim=1) == labels).sum().item()
        assert correct / 100 == results[method or "single_loop"]["clean_accuracy"] > 0.25
    assert torch.load(tmp_path / "checkpoints/single_loop.ckpt", weights_only=True)["global_step"] == 12


def test_single_loop_training_buys_robustness(tmp_path, brief):
    results = run(tmp_path, "model=small", "train_size=2000", "epochs=8", "test_size=300", "eval=pgd", "watch_steps=1")
    assert results["single_loop"]["robust_accuracy"] > max(0.5, results["natural"]["robust_accuracy"] + 0.25)


def test_collapse_is_recognised():
    assert collapsed([0.1, 0.6, 0.05]) and not collapsed([0.1, 0.02]) and not collapsed([0.6, 0.5])


def own_model(num_classes, hidden):
    return torch.nn.Sequential(
        torch.nn.Conv2d(3, hidden, 3),
        torch.nn.BatchNorm2d(hidden),
        torch.nn.Flatten(),
        torch.nn.Linear(hidden * 70, num_classes),
    )


def test_own_data_and_model(tmp_path):
    random = np.random.default_rng(0)
    np.savez(tmp_path / "d.npz", x=random.integers(0, 256, (60, 12, 9, 3), dtype=np.uint8), y=np.arange(60) % 4)
    data = ["data=npz", f"data.path='{tmp_path}/d.npz'", "baselines=[]", "norm=l2", "single_loop.table_dtype=float16"]
    run(tmp_path / "run", *data, "model._target_=test_recipes.own_model", "+model.hidden=2", "eval=apgd_square")
    assert load_model(tmp_path / "run")(torch.rand(2, 3, 12, 9)).shape == (2, 4)
    with pytest.raises(ValueError, match=r"does not accept images of shape \(3, 12, 9\)"):
        run(tmp_path / "other", *data, "+model.in_channels=1")
    assert not (tmp_path / "other").exists()


def test_a_used_folder_is_protected(tmp_path, brief):
    short = ["baselines=[]", "model=small"]
    run(tmp_path, *short)
    weights = load_model(tmp_path).state_dict()
    for overrides, message in [
        ([], "already holds a run"),
        (["resume=true", "epsilon=0.2"], "epsilon=0.1"),
        (["overwrite=true", "epsilon=-1"], "epsilon"),
        (["overwrite=true", "epochs=0"], "epochs"),
    ]:
        with pytest.raises(ValueError, match=message):
            run(tmp_path, *short, *overrides)
    run(tmp_path, *short, "resume=true")
    assert_same(load_model(tmp_path).state_dict(), weights)
    checkpoint = tmp_path / "checkpoints/single_loop.ckpt"
    checkpoint.write_bytes(checkpoint.read_bytes()[:999])
    with pytest.raises(ValueError, match=r"single_loop\.ckpt.*cut short"):
        run(tmp_path, *short, "resume=true")
    assert list(run(tmp_path, *short, "overwrite=true", "method=fgsm")) == ["fgsm"] and not checkpoint.exists()


def test_overwrite_spares_a_folder_that_is_not_a_run(tmp_path, brief):
    (tmp_path / "models").mkdir()
    (tmp_path / "models/mine.txt").touch()
    run(tmp_path, "experiment=pl_game", "method=gda", "overwrite=true")
    assert (tmp_path / "models/mine.txt").exists()


def test_a_format_1_run_folder_still_loads_and_resumes(tmp_path, brief):
    shutil.copytree(FIXTURES / "run_format_1", tmp_path / "run")
    assert load_model(tmp_path / "run")(torch.rand(2, 1, 28, 28)).shape == (2, 10)
    results = run(tmp_path / "run", *TINY_RUN, "resume=true", "epochs=3")
    assert results["single_loop"]["passes"] == 6


TINY_RUN = ["model._target_=test_recipes.tiny_model", "train_size=6", "baselines=[]"]


def tiny_model():
    return torch.nn.Sequential(torch.nn.AvgPool2d(7), torch.nn.Flatten(), torch.nn.Linear(16, 10))


def test_frechet_distance_against_scipy():
    first, second = torch.randn(50, 4).double(), torch.randn(60, 4).double() @ torch.randn(4, 4).double() + 1
    A, B = np.cov(first.T), np.cov(second.T)
    expected = math.dist(first.mean(dim=0), second.mean(dim=0)) ** 2 + np.trace(A + B - 2 * sqrtm(A @ B).real)
    assert frechet_distance(first, second) == pytest.approx(expected)


class AlwaysFirst(torch.nn.Linear):
    """Answers class 0, with an auxiliary output while it trains, as GoogLeNet has."""

    def __init__(self, in_channels, image_size, num_classes):
        super().__init__(in_channels * math.prod(image_size), num_classes)

    def forward(self, images):
        logits = 1e-6 * super().forward(images.flatten(1)) + (torch.arange(self.out_features) == 0)
        return (logits, -logits) if self.training else {"logits": logits}


@pytest.mark.parametrize(
    "experiment", [["eval=apgd_square", "eval.images=8", "baselines=[]"], ["experiment=finite_max"]]
)
def test_figures_on_a_test_set_sorted_by_class(experiment, tmp_path, brief):
    images, labels = np.random.default_rng(0).random((400, 8, 8)), np.arange(400) // 100
    np.savez(tmp_path / "d.npz", x_train=images, y_train=labels, x_test=images, y_test=labels)
    data = ["data=npz", f"data.path='{tmp_path}/d.npz'", "model._target_=test_recipes.AlwaysFirst"]
    for row in run(tmp_path / "run", *experiment, *data).values():
        assert row["clean_accuracy"] == row["robust_accuracy"] == 0.25


@crossed(("experiment", "precision"), ["adversarial_training", "finite_max", "wgan_images"], ["bf16-true", "64-true"])
def test_true_precisions_are_evaluated_in_float32(experiment, precision, tmp_path, brief):
    method = {"adversarial_training": "single_loop", "finite_max": "gda", "wgan_images": "adam"}[experiment]
    settings = shortened(f"experiment={experiment}", f"method={method}", f"trainer.precision={precision}")
    row = run(tmp_path, *settings)[method]
    assert not row["diverged"]
    if experiment != "wgan_images":
        images, labels = fashion_sample().test.sample(row.get("test_images", 10))
        correct = (load_model(tmp_path)(images).argmax(dim=1) == labels).sum().item()
        assert correct / len(labels) == row["clean_accuracy"]
