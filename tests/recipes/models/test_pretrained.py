"""Each library's model sees what its own preprocessing would give it. Tiny ones, from folders."""

import sys

import numpy as np
import pytest
import torch
from helpers.pretrained import grey_of_timm, of_hugging_face, of_timm, of_torchvision
from helpers.runs import run
from PIL import Image
from torch_minimax.recipes.models.classifiers import logits
from torch_minimax.recipes.robust.evaluator import Evaluator


@pytest.fixture
def photos(tmp_path, monkeypatch):
    """The arguments, the images in order, and what the evaluator was given."""
    images, seen = [], []
    for name, size in (("Red_Fox", (50, 70)), ("tabby", (90, 41))):
        (tmp_path / "photos" / name).mkdir(parents=True)
        images.append(Image.fromarray(np.random.default_rng(0).integers(0, [256, 256, 128], (*size, 3), np.uint8)))
        images[-1].save(tmp_path / "photos" / name / "0.png")
    monkeypatch.setattr(Evaluator, "evaluate", lambda _, name, *given: seen.extend(given) or {"clean_accuracy": 1})
    monkeypatch.setattr(Evaluator, "draw", lambda *args: None)
    return ["experiment=evaluate", "data=folder", f"data.root='{tmp_path}/photos'"], images, seen


@pytest.mark.parametrize(
    ("library", "labels"),
    [(of_timm, [0, 1]), (grey_of_timm, [0, 1]), (of_hugging_face, [0, 1]), (of_torchvision, [277, 281])],
)
def test_pixels_normalisation_and_classes_are_the_models_own(library, labels, photos, tmp_path, monkeypatch):
    (arguments, images, seen), (name, own) = photos, library(tmp_path / "model", monkeypatch)
    run(tmp_path / "out", *arguments, f"pretrained={name}")
    model, data = seen
    pixels = data.test.images.to("cpu")
    assert data.test.labels.tolist() == labels and pixels.min() >= 0 and 0.5 < pixels.max() <= 1
    assert data.shape[0] == 1 or pixels[:, 0].mean() > pixels[:, 2].mean() + 0.1  # still red first
    torch.testing.assert_close(logits(model, pixels), torch.cat([own(image) for image in images]), rtol=1e-4, atol=1e-5)


def test_an_unknown_class_and_a_missing_library_are_named(photos, tmp_path, monkeypatch):
    name, _ = of_timm(tmp_path / "model", monkeypatch)
    (tmp_path / "photos/tabby").rename(tmp_path / "photos/tabbies")
    with pytest.raises(ValueError, match=r"called tabbies \(near it: tabby"):
        run(tmp_path / "out", *photos[0], f"pretrained={name}")
    run(tmp_path / "out", *photos[0], f"pretrained={name}", "classes={Red_Fox:0,tabbies:crane}")
    assert photos[2][1].test.labels.tolist() == [0, 2]
    monkeypatch.setitem(sys.modules, "timm", None)
    with pytest.raises(ImportError, match="pip install timm"):
        run(tmp_path / "again", *photos[0], f"pretrained={name}")
