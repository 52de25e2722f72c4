"""Training from a pretrained model or from given weights, and the files that it leaves."""

import json
import shutil

import numpy as np
import pytest
import torch
from helpers.pretrained import grey_of_timm, of_hugging_face, of_timm, of_torchvision
from helpers.runs import TINY, configured, run
from PIL import Image
from safetensors import safe_open
from safetensors.torch import load_file
from table import LONG, assert_same
from torch import nn
from torch_minimax.recipes import load_model
from torch_minimax.recipes.data.images import Split
from torch_minimax.recipes.data.npz import fashion_sample
from torch_minimax.recipes.models.preprocessed import Preprocessed
from torch_minimax.recipes.models.preprocessing import described
from torch_minimax.recipes.robust.accuracy import batch_size_for

import torch_minimax as tm

pytestmark = pytest.mark.usefixtures("brief")
JUDGE = ["eval=pgd", "eval.attack.steps=1", "eval.sweep_images=1", "epsilon=1/255"]
QUICK = [*JUDGE, "watch_steps=1", "epochs=1", "trainer.precision=32-true"]


@pytest.fixture
def photos(tmp_path):
    """Of several sizes, in two classes."""
    random = np.random.default_rng(0)
    for number in range(6):
        (place := tmp_path / "photos" / ("cat", "żubr")[number % 2]).mkdir(parents=True, exist_ok=True)
        Image.fromarray(random.integers(0, 256, (40 + number, 50, 3), np.uint8)).save(place / f"{number}.png")
    return ["data=folder", f"data.root='{tmp_path}/photos'"]


def plain(path):
    with safe_open(path, "pt") as file:
        metadata = {key: text for key, text in file.metadata().items() if key not in ("format", "written_by")}
    return load_file(path), {key: json.loads(text) for key, text in metadata.items()}


def normalised(pixels, metadata):
    mean, std = (torch.tensor(metadata[key]).view(-1, 1, 1) for key in ("mean", "std"))
    return (pixels[:, metadata.get("channel_order", slice(None))] - mean) / std


def own_class(library):
    """Built by its library alone, for two classes."""
    import timm
    from torchvision import models
    from transformers import ResNetConfig, ResNetForImageClassification

    if library is of_hugging_face:
        return ResNetForImageClassification(ResNetConfig(embedding_size=4, hidden_sizes=[8], depths=[1], num_labels=2))
    if library is of_torchvision:
        return models.squeezenet1_1(num_classes=2)
    return timm.create_model("test_resnet", num_classes=2, in_chans=1 if library is grey_of_timm else 3)


@pytest.mark.parametrize("library", [of_timm, grey_of_timm, of_hugging_face, pytest.param(of_torchvision, marks=LONG)])
def test_the_saved_model_needs_neither_its_source_nor_this_package(library, photos, tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        name, _ = library(tmp_path / "source", patch)
        trained = run(folder := tmp_path / "run", *photos, *QUICK, f"pretrained={name}")
    shutil.rmtree(tmp_path / "source", ignore_errors=True)
    monkeypatch.setattr("socket.socket.connect", lambda *args: pytest.fail("it went to the network"))
    weights, metadata = plain(folder / "models/single_loop.safetensors")
    (network := own_class(library).eval()).load_state_dict(weights)
    pixels = torch.rand(3, *metadata["image_shape"])
    expected = network(normalised(pixels, metadata))
    torch.testing.assert_close(load_model(folder)(pixels), getattr(expected, "logits", expected))
    assert metadata["classes"] == ["cat", "żubr"]
    assert list(described(metadata["transform"]).shape) == metadata["image_shape"]
    again = run(tmp_path / "again", "experiment=evaluate", f"run='{folder}'", *JUDGE)
    assert again["single_loop"].items() <= trained["single_loop"].items()
    tm.compare(*(tm.Evaluation.load(each / "evaluation_single_loop.pt") for each in (folder, tmp_path / "again")))


def of_fixed_size(folder, monkeypatch):
    from transformers import ViTConfig, ViTForImageClassification, ViTImageProcessor

    sizes = {"hidden_size": 4, "intermediate_size": 4, "num_hidden_layers": 1, "num_attention_heads": 1}
    ViTForImageClassification(ViTConfig(image_size=32, **sizes)).save_pretrained(folder)
    ViTImageProcessor(size={"height": 32, "width": 32}).save_pretrained(folder)
    return f"'{folder}'", None


@pytest.mark.parametrize(
    ("library", "more", "seen"),
    [
        (of_timm, [], (3, 16, 16)),
        (of_timm, ["data.channels=1"], (3, 16, 16)),
        (of_timm, ["pretrained_size=true"], (3, 32, 32)),
        (of_fixed_size, [], (3, 32, 32)),
    ],
)
def test_a_given_size_is_trained_at_if_the_network_takes_it(library, more, seen, photos, tmp_path, monkeypatch):
    name, _ = library(tmp_path / "source", monkeypatch)
    run(tmp_path / "run", *photos, *QUICK, f"pretrained={name}", "data.size=16", *more)
    model, (_, metadata) = load_model(tmp_path / "run"), plain(tmp_path / "run/models/single_loop.safetensors")
    assert model.steps(torch.rand(2, *metadata["image_shape"])).shape[1:] == seen and "transform" not in metadata


def test_the_judges_batches_fit_the_images_that_the_network_gets():
    small, large = (Split(torch.empty(1, 3, side, side), None) for side in (64, 224))
    enlarging = Preprocessed(nn.Identity(), (3, 64, 64), {"resized_to": [3, 224, 224]})
    assert batch_size_for(enlarging, small) == batch_size_for(nn.Identity(), large) == 8


def test_each_seed_starts_from_the_pretrained_body_and_a_head_of_its_own(tmp_path, monkeypatch):
    name, _ = of_timm(tmp_path / "source", monkeypatch)
    run(tmp_path / "run", *QUICK, *TINY[1:4], f"pretrained={name}", "lr=0", "seeds=2", "mean=0.5", "std=0.25")
    source, models = (
        load_file(tmp_path / "source/model.safetensors"),
        [load_model(tmp_path / "run", seed=k) for k in (0, 1)],
    )
    for model in models:
        assert all(torch.equal(each, source[key]) for key, each in model.network.named_parameters() if "fc" not in key)
    assert models[0].network.fc.out_features == 10 and not torch.equal(*(each.network.fc.weight for each in models))
    _, metadata = plain(tmp_path / "run/models/single_loop_seed_1.safetensors")
    assert (metadata["mean"], metadata["resized_to"], "transform" in metadata) == ([0.5], [3, 32, 32], False)
    assert run(tmp_path / "run", "resume=true", "epochs=2")["single_loop"]["passes"] == 4


def network(num_classes=7, frozen=False):
    body = nn.Sequential(nn.Conv2d(1, 2, 7, 7), nn.BatchNorm2d(2), nn.Flatten())
    return nn.Sequential(body.train(not frozen), nn.Linear(32, num_classes)).requires_grad_(not frozen)


def fixed_head():
    return network(1000)


def convolutional_head():
    return nn.Sequential(nn.Conv2d(1, 2, 7, 7), nn.Conv2d(2, 3, 4), nn.Flatten())


def no_head():
    return nn.Sequential(network(), nn.LayerNorm(7))


def tuned(folder, target, saved, *more):
    torch.save(saved, folder / "w.pt")
    given = [f"model._target_=test_fine_tuning.{target}", f"weights='{folder}/w.pt'"]
    run(folder / "run", *TINY, *QUICK, *given, *more)
    return load_model(folder / "run")


@pytest.mark.parametrize(
    ("target", "source", "keeps_head"),
    [
        ("network", lambda: network(7), False),
        ("network", lambda: network(10), True),
        ("network", lambda: network()[:1], False),
        ("fixed_head", fixed_head, False),
        ("convolutional_head", convolutional_head, False),
    ],
)
def test_given_weights_get_a_head_for_the_datas_classes(target, source, keeps_head, tmp_path):
    model = tuned(tmp_path, target, {"model": (source := source()).state_dict()}, "lr=0")
    assert model(torch.rand(2, 1, 28, 28)).shape == (2, 10)
    assert_same([*model[0].parameters()], [*source[0].parameters()])
    assert not keeps_head or torch.equal(model[1].weight, source[1].weight)


@pytest.mark.parametrize("more", [["weight_radius=0.1", "keep=average"], ["method=pgd", "optimizer=muon"]])
def test_what_is_frozen_stays_so_behind_a_normalisation_and_a_new_head_learns(more, tmp_path):
    saved = network().state_dict()
    model = tuned(tmp_path, "network", saved, "+model.frozen=true", "mean=0.3", "std=0.2", "epochs=2", *more)
    assert_same(model.network[0].state_dict(), {key[2:]: each for key, each in saved.items() if key[0] == "0"})
    torch.manual_seed(0)
    assert not torch.equal(model.network[1].weight, network(10)[1].weight)
    images = fashion_sample().test.images[:2]
    torch.testing.assert_close(model(images), model.network((images - 0.3) / 0.2))
    (file,) = tmp_path.glob("run/models/*.safetensors")
    own = ["experiment=evaluate", "data=fashion_sample", "model._target_=test_fine_tuning.network", f"weights='{file}'"]
    with pytest.raises(ValueError, match=r"also holds mean=\[0.3\], std=\[0.2\]"):
        run(tmp_path / "judged", *own)


def test_a_new_head_has_its_own_rate(tmp_path):
    tuned(tmp_path, "network", network().state_dict(), "lr=0.01", "head_lr_factor=3", "method=fgsm")
    (state,) = torch.load(tmp_path / "run/checkpoints/fgsm.ckpt", weights_only=True)["optimizer_states"]
    assert [(len(group["params"]), group["initial_lr"]) for group in state["param_groups"]] == [(4, 0.01), (2, 0.03)]


@pytest.mark.parametrize(
    ("target", "saved", "more", "message"),
    [
        ("network", convolutional_head().state_dict(), [], "does not fit the model"),
        ("network", network().state_dict() | {"0.0.weight": torch.ones(3, 1, 7, 7)}, [], "size mismatch for 0.0"),
        ("network", network().state_dict() | {"1.weight": torch.ones(7, 31)}, [], "size mismatch for 1.weight"),
        ("no_head", no_head().state_dict(), [], "7 outputs for 10 classes"),
        ("network", {}, ["weights=nowhere.pt"], "does not exist"),
        ("network", {}, ["pretrained=timm/resnet18"], "either pretrained=NAME or a model"),
        ("network", network().state_dict(), ["mean=0.5"], "go together"),
        ("network", network().state_dict(), ["mean=[1,1]", "std=1"], "one number or 1"),
    ],
)
def test_a_mistake_is_named_before_anything_trains(target, saved, more, message, tmp_path):
    with pytest.raises((ValueError, OSError), match=message):
        tuned(tmp_path, target, saved, *more)
    assert not (tmp_path / "run").exists()


def test_trained_weights_bring_their_own_defaults():
    for given in ("pretrained=timm/resnet18", "weights=w.pt"):
        assert configured(given, "data=cifar10").preset == "fine_tuning"
        assert configured(given, "preset=colour").optimizer == "muon"
    assert configured("weights=w.pt", "data=cifar10").model == configured("data=cifar10").model


@LONG
def test_timms_resnet18_from_the_hub(photos, tmp_path):
    import timm

    try:
        source = timm.create_model("resnet18.a1_in1k", pretrained=True)
    except Exception as error:
        pytest.skip(f"the hub cannot be reached: {error}")
    run(tmp_path / "run", *photos, *QUICK, "pretrained=timm/resnet18.a1_in1k")
    file, pixels = tmp_path / "run/models/single_loop.safetensors", torch.rand(2, 3, 224, 224)
    network = timm.create_model("resnet18", num_classes=2, checkpoint_path=file).eval()
    torch.testing.assert_close(network.conv1.weight, source.conv1.weight, atol=0.01, rtol=0)
    picture = Image.open(tmp_path / "photos/cat/0.png")
    pixels = torch.tensor(np.array(described(plain(file)[1]["transform"]).prepare(picture))).movedim(-1, 0)[None] / 255
    inputs = timm.data.create_transform(**timm.data.resolve_model_data_config(source))(picture)[None]
    torch.testing.assert_close(load_model(tmp_path / "run")(pixels), network(inputs), atol=1e-4, rtol=1e-4)
