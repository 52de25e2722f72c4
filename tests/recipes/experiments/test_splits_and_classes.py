"""The images that are evaluated are the right ones, under the right labels, and the report says which."""

import json
import re
import shutil

import numpy as np
import pytest
import torch
from helpers.runs import run
from PIL import Image
from torch import nn

pytestmark = pytest.mark.usefixtures("undrawn")
QUICK = ["eval=pgd", "epsilon=0.001", "eval.attack.steps=1", "eval.sweep_images=1"]


class NearestGrey(nn.Module):
    """Output k is for images of grey level 20 k."""

    def __init__(self, outputs):
        super().__init__()
        self.levels = 20 * torch.arange(outputs)

    def forward(self, images):
        return -(255 * images.mean(dim=(1, 2, 3))[:, None] - self.levels).square()


class Bright(nn.Module):
    def __init__(self, sigmoid):
        super().__init__()
        self.last = torch.sigmoid if sigmoid else torch.clone

    def forward(self, images):
        return self.last((images.mean(dim=(1, 2, 3)).mul(255) - 10).squeeze() / 4)


def fill(root, folders):
    for name, level in folders.items():
        (root / name).mkdir(parents=True)
        for number in range(0 if level is None else 2):
            Image.new("L", (4, 4), 20 * level).save(root / name / f"{number}.png")


def evaluated(folder, outputs, *keys):
    model = [f"model._target_={__name__}.NearestGrey", f"+model.outputs={outputs}"] if outputs else []
    data = (
        ["data=npz", f"data.path='{folder}/d.npz'"]
        if (folder / "d.npz").exists()
        else ["data=folder", f"data.root='{folder}/d'"]
    )
    row = run(folder / "out", "experiment=evaluate", *QUICK, *model, *data, *keys)["model"]
    report = (folder / "out/evaluation_model.txt").read_text()
    return re.search("split (.*?):", report)[1], row["attacked_images"], row["robust_accuracy"], report


TRAIN = {"train/a": 0, "train/b": 1}
LAYOUTS = {
    "dev": (TRAIN | {"dev/a": 1, "dev/b": 0}, 2, [], ("dev", 4, 0), "split dev: 4 of its 4"),
    "chosen": (TRAIN | {"test/a": 1, "Valid/b": 1}, 2, ["split=val"], ("Valid", 2, 1), ""),
    "unlabelled test": (TRAIN | {"val/a": 0, "test/images": 1}, 2, [], ("val", 2, 1), "test is left out"),
    "loose test": ({"val/a": 0, "val/b": 1, "test": 1}, 2, [], ("val", 4, 1), "test is left out"),
    "only train": (TRAIN, 2, [], ("train", 4, 1), "may be training images"),
    "train by choice": (TRAIN | {"test/a": 1}, 2, ["split=train"], ("train", 4, 1), "may be training images"),
    "a class called train": ({"bus": 0, "train": 1}, 2, [], ("all", 4, 1), ""),
    "id2label": ({"a": 1, "b": 0}, 2, ["classes={0:b,1:a}"], ("all", 4, 1), ""),
    "names for numbers": ({"0": 0, "1": 1}, 2, ["classes=[cat,dog]"], ("all", 4, 1), "dog"),
    "empty class": ({"a": 0, "b": None, "c": 2}, 3, [], ("all", 4, 1), ""),
    "missing class": ({"a": 0, "c": 2}, 3, [], ("all", 4, 0.5), "3 outputs, and the data's 2 classes"),
    "named outputs": ({"a": 0, "c": 2}, 3, ["classes=[a,b,c]"], ("all", 4, 1), ""),
    "mapped": ({"a": 2, "c": 2, "7": 0}, 3, ["classes={a:2,c:2,7:0}"], ("all", 6, 1), ""),
    "numbers": ({str(k): k for k in range(12)}, 12, [], ("all", 24, 1), "10 → 10"),
    "numbers as ImageFolder": (
        {n: k for k, n in enumerate(sorted(map(str, range(12))))},
        12,
        [],
        ("all", 24, 1),
        "10 → 2",
    ),
    "some numbers": ({"3": 3, "5": 5}, 10, [], ("all", 4, 1), "3 → 3"),
    "numbers from 1": ({str(k + 1): k for k in range(11)}, 11, [], ("all", 22, 1), "from 1"),
}


@pytest.mark.filterwarnings("ignore:.*left out")
@pytest.mark.parametrize("name", LAYOUTS)
def test_folders(name, tmp_path):
    folders, outputs, keys, expected, said = LAYOUTS[name]
    fill(tmp_path / "d", folders)
    *found, report = evaluated(tmp_path, outputs, *keys)
    assert tuple(found) == expected and said in report


def test_an_unknown_split_is_not_guessed(tmp_path):
    fill(tmp_path / "d", TRAIN | {"extra/a": 0})
    with pytest.raises(ValueError, match=r"split=\. It has train, extra"):
        evaluated(tmp_path, 2)


@pytest.mark.parametrize(
    ("keys", "first", "split"), [("x_test y_test", 0, "test"), ("x y", 1, "all"), ("val_images val_labels", 1, "val")]
)
def test_archives(keys, first, split, tmp_path):
    images, labels = keys.split()
    levels = np.arange(3, dtype="u1")
    np.savez(tmp_path / "d.npz", **{images: np.tile(20 * levels[:, None, None], (4, 4)), labels: levels + first})
    assert evaluated(tmp_path, 3)[:3] == (split, 3, 1)


@pytest.mark.parametrize("sigmoid", [False, True])
def test_a_single_output(sigmoid, tmp_path):
    fill(tmp_path / "d", {"no": 0, "yes": 1})
    assert evaluated(tmp_path, None, f"model._target_={__name__}.Bright", f"+model.sigmoid={sigmoid}")[2] == 1


def test_a_run_knows_its_images(tmp_path):
    for number, image in enumerate(np.random.default_rng(0).integers(0, 256, (40, 8, 8), dtype="u1")):
        (tmp_path / "d" / "bc"[number % 2]).mkdir(parents=True, exist_ok=True)
        Image.fromarray(image).save(tmp_path / "d" / "bc"[number % 2] / f"{number}.png")
    data = ["data=folder", f"data.root='{tmp_path}/d'"]
    train = [*QUICK, *data, "method=natural", "baselines=[]", "model=small", "epochs=1"]
    own = run(tmp_path / "run", *train)["natural"]
    assert "split a fifth of all: 8 of its 8" in (tmp_path / "run/evaluation_natural.txt").read_text()

    def again(*keys):
        row = run(tmp_path / "out", "experiment=evaluate", f"run='{tmp_path}/run'", *QUICK, "overwrite=true", *keys)
        return row["natural"], (tmp_path / "out/evaluation_natural.txt").read_text()

    assert "changed" not in again()[1]
    (tmp_path / "d/a").mkdir()  # a new class, which comes first
    Image.new("L", (8, 8)).save(tmp_path / "d/a/new.png")
    (tmp_path / "d/b/0.png").rename(tmp_path / "d/b/z.png")
    for keys in ([], data):
        row, report = again(*keys)
        assert row.items() <= own.items() and "the data has changed" in report and "too high" not in report
    assert again("split=held_out")[0]["test_images"] == 3
    with pytest.raises(ValueError, match="training images have changed"):
        run(tmp_path / "run", *train, "resume=true")
    shutil.rmtree(tmp_path / "d/a")
    paths = sorted(tmp_path.glob("d/*/*"))
    np.savez(tmp_path / "d.npz", x=[np.asarray(Image.open(path)) / 255 for path in paths], y=np.arange(40) // 20)
    assert "29 of these 40" in again("data=npz", f"data.path='{tmp_path}/d.npz'", "split=all")[1]
    assert "29 of these 40 images are among the training images" in again("split=all")[1]
    assert json.loads((tmp_path / "run/data.json").read_text())["classes"] == ["b", "c"]
    (tmp_path / "run/data.json").unlink()
    assert "does not store which images" in again()[1]
