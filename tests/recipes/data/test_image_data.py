import gzip
import hashlib
import io
import pickle
import tracemalloc
import zipfile
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers.runs import encode
from PIL import Image
from torch_minimax.recipes.data import cifar, folder, idx, npz
from torch_minimax.recipes.data.images import Split
from torchvision.datasets import CIFAR10

IMAGES = np.random.default_rng(0).integers(0, 256, (12, 6, 5), dtype=np.uint8)
LABELS = np.arange(12, dtype=np.uint8) % 3
TRAIN_IMAGES, TRAIN_LABELS, TEST_IMAGES, TEST_LABELS = idx._NAMES


def write_idx(place, packed=False, **changes):
    place.mkdir(parents=True, exist_ok=True)
    for name, data in (dict(zip(idx._NAMES, map(encode, (IMAGES, LABELS, IMAGES[:4], LABELS[:4])))) | changes).items():
        if data is not None:
            (place / (name + ".gz" * packed)).write_bytes(gzip.compress(data) if packed else data)


@pytest.fixture(autouse=True)
def offline(monkeypatch):
    def refuse(*args, **kwargs):
        raise RuntimeError("no network")

    monkeypatch.setattr("torchvision.datasets.MNIST", refuse)
    monkeypatch.setattr("torchvision.datasets.cifar.download_and_extract_archive", refuse)


@pytest.mark.parametrize("packed", [False, True])
@pytest.mark.parametrize("inside", ["", "MNIST/raw"])
def test_idx_layouts(tmp_path, packed, inside):
    write_idx(tmp_path / inside, packed)
    data = idx.load("MNIST", tmp_path)
    assert torch.equal(data.train.images[:, 0], torch.from_numpy(IMAGES) / 255)
    assert data.test.labels.tolist() == [0, 1, 2, 0]


@pytest.mark.parametrize("packed", [False, True])
@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({TRAIN_IMAGES: encode(IMAGES)[:-7]}, f"{TRAIN_IMAGES}.* is cut short"),
        ({TEST_LABELS: b"\0\0"}, f"{TEST_LABELS}.* is cut short"),
        ({TRAIN_IMAGES: encode(IMAGES, (2**31, 2**15, 2**15))}, "header claims"),
        ({TRAIN_IMAGES: encode(IMAGES) + b"x"}, "more than"),
        ({TRAIN_IMAGES: encode(LABELS), TRAIN_LABELS: encode(IMAGES)}, "swapped"),
        ({TRAIN_LABELS: encode(LABELS[:4])}, "12 images but .* 4 labels"),
        ({TEST_IMAGES: encode(IMAGES[:4, :3])}, "differ in shape"),
        ({TRAIN_LABELS: encode(LABELS + 9)}, "label 11 is out of range"),
        ({TEST_IMAGES: b"<html>Not found</html>"}, "not an IDX file"),
        ({TEST_IMAGES: None}, f"{TEST_IMAGES} is missing"),
    ],
)
def test_idx_faults_are_named_without_allocating(tmp_path, packed, changes, message):
    write_idx(tmp_path, packed, **changes)
    tracemalloc.start()
    with pytest.raises((ValueError, OSError), match=message):
        idx.load("MNIST", tmp_path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2e7


def test_idx_cut_gzip_missing_folder_and_failed_download(tmp_path):
    with pytest.raises(OSError, match="does not exist"):
        idx.load("MNIST", tmp_path / "nowhere")
    with pytest.raises(OSError, match=f"could not be downloaded.*{TRAIN_IMAGES}.*MNIST.raw"):
        idx.load("MNIST", tmp_path)
    write_idx(tmp_path, packed=True)
    file = tmp_path / f"{TRAIN_IMAGES}.gz"
    file.write_bytes(file.read_bytes()[:-30])
    with pytest.raises(ValueError, match="cut short"):
        idx.load("MNIST", tmp_path)


def test_idx_download_is_read(tmp_path, monkeypatch):
    monkeypatch.setattr("torchvision.datasets.MNIST", lambda root, download: write_idx(Path(root, "MNIST/raw")))
    assert len(idx.load("MNIST", tmp_path).train.labels) == 12


def test_the_shipped_sample_is_balanced():
    data = npz.fashion_sample()
    assert data.shape == (1, 28, 28)
    assert data.train.labels.bincount().tolist() == [500] * 10 and data.test.labels.bincount().tolist() == [100] * 10


def test_npz_channels_last_with_a_range_and_no_test_split(tmp_path):
    colour = np.stack([IMAGES, IMAGES // 2, IMAGES // 3], axis=-1) / 127.5 - 1
    np.savez(tmp_path / "d.npz", images=colour, labels=LABELS[:, None])
    data = npz.load(tmp_path / "d.npz", range=[-1, 1])
    assert data.shape == (3, 6, 5) and len(data.classes) == 3 and len(data.test.labels) == 2
    total = data.train.images[:, 0].sum() + data.test.images[:, 0].sum()
    assert total.item() == pytest.approx(IMAGES.sum() / 255)


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"x_train": IMAGES * 1.0}, "outside the stated range"),
        ({"x_train": IMAGES * np.nan}, "outside the stated range"),
        ({"x_train": IMAGES % 2}, "integers of at most 1"),
        ({"x_train": IMAGES.reshape(12, -1)}, "N x H x W"),
        ({"x_train": np.zeros((12, 3, 8, 3))}, "data.layout"),
        ({"y_train": LABELS - 1.0}, "label -1 at position 0 is out of range"),
        ({"y_train": LABELS / 2}, "whole number"),
        ({"y_train": LABELS[:5]}, "12 images but 5 labels"),
        ({"y_train": np.array([None] * 12)}, "allow_pickle"),
        ({"x_test": IMAGES, "y_test": LABELS + 1}, "test label 3"),
        ({"x_test": IMAGES}, "no y_test"),
    ],
)
def test_npz_faults_are_named(tmp_path, arrays, message):
    np.savez(tmp_path / "d.npz", **{"x_train": IMAGES, "y_train": LABELS} | arrays)
    with pytest.raises(ValueError, match=message):
        npz.load(tmp_path / "d.npz")


def test_npz_header_that_claims_too_much_and_a_cut_file(tmp_path):
    header, file = io.BytesIO(), tmp_path / "d.npz"
    np.lib.format.write_array_header_1_0(header, {"descr": "<f8", "fortran_order": False, "shape": (10**6,) * 3})
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr("x_train.npy", header.getvalue())
    with pytest.raises(ValueError, match="more than the file holds"):
        npz.load(file)
    file.write_bytes(file.read_bytes()[:50])
    with pytest.raises(ValueError, match="cut short"):
        npz.load(file)


def test_image_folder(tmp_path):
    for split in ("train", "test"):
        for number, (image, label) in enumerate(zip(IMAGES, LABELS)):
            (place := tmp_path / split / ("ant", "bee", "cat")[label]).mkdir(parents=True, exist_ok=True)
            Image.fromarray(image).save(place / f"{number:02}.png")
    (place / ".DS_Store").write_text("")
    data = folder.load(tmp_path)
    assert data.classes == ["ant", "bee", "cat"] and torch.equal(
        data.test.images[1, 0], torch.from_numpy(IMAGES[3]) / 255
    )
    Image.new("RGB", (9, 9)).save(place / "odd.jpg")
    with pytest.raises(ValueError, match=r"odd\.jpg.*data\.size"):
        folder.load(tmp_path)
    assert folder.load(tmp_path, size=[8, 7]).shape == (3, 8, 7)
    (place / "odd.jpg").write_bytes(b"\xff\xd8\xff")
    with pytest.raises(ValueError, match=r"odd\.jpg is cut short"):
        folder.load(tmp_path)


def test_a_sample_is_fixed_and_has_each_class_in_proportion():
    labels = torch.arange(3).repeat_interleave(torch.tensor([600, 300, 100]))
    split = Split(torch.arange(1000), labels)
    for size in (10, 57, 500):
        positions, found = split.sample(size)
        assert (found.bincount() - size * torch.tensor([0.6, 0.3, 0.1])).abs().max() <= 1
        assert torch.equal(positions, split.sample(size).images) and len(positions.unique()) == size
    assert abs(positions[found == 0].float().mean() - 300) < 30  # from all over a class
    assert abs(Split(labels, torch.arange(1000)).sample(100).labels.float().mean() - 500) < 100  # and all the classes


def write_classes(root, save, classes="ab"):
    for name in classes:
        (root / name).mkdir(parents=True, exist_ok=True)
        for number in range(3):
            save(root / name / f"{number}.png")


@pytest.mark.filterwarnings("error")
def test_nested_images_count_and_split_folders_are_not_classes(tmp_path):
    for split in ("Training", "validation"):
        write_classes(tmp_path / split, Image.new("L", (4, 4)).save)
    write_classes(tmp_path / "Training/a/more", Image.new("L", (4, 4)).save, ["deep", ".hidden"])
    (tmp_path / "Training/a/loop").symlink_to(tmp_path / "Training/a")
    data = folder.load(tmp_path)
    assert data.classes == ["a", "b"] and data.train.labels.bincount().tolist() == [6, 3] and len(data.test.labels) == 6


def test_what_is_left_out_or_may_be_misread_is_said(tmp_path):
    for site in ("north", "south"):
        write_classes(tmp_path / site, Image.new("L", (4, 4)).save)
    with pytest.warns(UserWarning, match="taken to be north, south"):
        folder.load(tmp_path)
    (tmp_path / "north/a/photo.unknown").touch()
    with pytest.warns(UserWarning, match="1 files are left out"):
        folder.load(tmp_path / "north")


@pytest.mark.parametrize("mode", ["RGBA", "LA", "P"])
@pytest.mark.parametrize("ink", [0, 255])
def test_strokes_on_a_transparent_background(tmp_path, mode, ink):
    pixels = np.full((4, 4, 4), ink, np.uint8)
    pixels[..., 3] = 255 * np.eye(4)
    write_classes(tmp_path, Image.fromarray(pixels).convert(mode).save)
    if ink:
        with pytest.raises(ValueError, match=r"data\.background"):
            folder.load(tmp_path)
    image = folder.load(tmp_path, background="black" if ink else "white").train.images[0, 0]
    assert torch.equal(image, torch.eye(4) if ink else 1 - torch.eye(4))


def test_idx_files_under_other_names(tmp_path):
    (emnist := tmp_path / "EMNIST/raw").mkdir(parents=True)
    for name, array in zip(idx._NAMES, (IMAGES, LABELS + 9) * 2):
        (emnist / f"emnist-letters-{name.replace('t10k', 'test')}.gz").write_bytes(gzip.compress(encode(array)))
    for root in (tmp_path, emnist):
        with pytest.raises(ValueError, match=r"emnist-letters.*data=idx"):
            idx.load("MNIST", root)
        data = idx.load_any(root)
        assert len(data.classes) == 12 and torch.equal(data.test.images[:, 0].mT, torch.from_numpy(IMAGES) / 255)
    write_idx(tmp_path / "KMNIST/raw")
    with pytest.raises(ValueError, match=r"2 sets: set data\.prefix"):
        idx.load_any(tmp_path)
    assert idx.load_any(tmp_path, "KMNIST").shape == (1, 6, 5) != idx.load_any(tmp_path, "emnist-letters").shape
    (tmp_path / "MNIST/raw").mkdir(parents=True)
    with pytest.raises(OSError, match="could not be downloaded"):
        idx.load("MNIST", tmp_path)


def write_colour_classes(root, classes, side, each=2):
    random = np.random.default_rng(0)
    for label in range(classes):
        (root / f"c{label}").mkdir(parents=True)
        for number in range(each):
            Image.fromarray(random.integers(0, 256, (side, side, 3), np.uint8)).save(root / f"c{label}/{number}.png")


@pytest.mark.parametrize("memory_gb", [2, 0])
def test_bytes_in_memory_or_streamed_read_as_the_floats_do(tmp_path, memory_gb):
    write_colour_classes(tmp_path, 3, 64, each=40)
    floats = folder.load(tmp_path, size=[128, 96])
    tracemalloc.start()
    stored = folder.load(tmp_path, size=[128, 96], memory_gb=memory_gb, compact=True)
    peak = tracemalloc.get_traced_memory()[1] / (120 * 3 * 128 * 96)
    tracemalloc.stop()
    assert 1 < peak < 1.3 if memory_gb else peak < 0.3
    for ours, theirs in zip((*stored.hold_out(5, 70), stored.test), (*floats.hold_out(5, 70), floats.test)):
        assert all(map(torch.equal, ours.sample(20).to("cpu"), theirs.sample(20)))


def test_every_reader_of_bytes_can_keep_them(tmp_path):
    write_idx(tmp_path)
    for read in (partial(idx.load, "MNIST", tmp_path), partial(idx.load_any, tmp_path), npz.fashion_sample):
        images = read(compact=True).train.images
        assert images.store.dtype == torch.uint8 and torch.equal(images.to("cpu"), read().train.images)


def test_cifar_from_torchvisions_files(tmp_path, monkeypatch):
    with pytest.raises(OSError, match=r"could not be downloaded.*cifar-10-python"):
        cifar.load(tmp_path)
    (place := tmp_path / "cifar-10-batches-py").mkdir()
    planes = np.random.default_rng(0).integers(0, 256, (10, 3072), np.uint8)

    def written(name, content):
        (place / name).write_bytes(pickle.dumps(content))
        return [name, hashlib.md5((place / name).read_bytes()).hexdigest()]

    for key in ("train_list", "test_list"):
        monkeypatch.setattr(CIFAR10, key, [written(key, {"data": planes, "labels": list(range(10))})])
    monkeypatch.setitem(CIFAR10.meta, "md5", written("batches.meta", {"label_names": list("abcdefghij")})[1])
    for root in (tmp_path, place):
        data = cifar.load(root, compact=True)
        assert torch.equal(data.test.images.to("cpu").flatten(1), torch.from_numpy(planes) / 255)
        assert data.shape == (3, 32, 32) and data.classes[1] == "b"
    (place / "test_list").write_bytes(b"cut")
    with pytest.raises(ValueError, match="damaged"):
        cifar.load(tmp_path)


def test_cifar_from_class_folders(tmp_path):
    for split in ("train", "test"):
        write_colour_classes(tmp_path / "CIFAR-10-images" / split, 10, 32)
    assert len(cifar.load(tmp_path).test.labels) == len(cifar.load(tmp_path / "CIFAR-10-images").train.labels) == 20
    write_colour_classes(tmp_path / "train", 3, 32)
    with pytest.raises(ValueError, match=r"not CIFAR-10.*data=folder"):
        cifar.load(tmp_path)


@pytest.mark.parametrize("left", [None, encode(IMAGES[:4])[:-9]])
def test_a_download_that_broke_off_is_completed_and_nothing_is_lost(tmp_path, monkeypatch, left):
    write_idx(raw := tmp_path / "MNIST/raw", **{TEST_IMAGES: left, TRAIN_LABELS: encode(0 * LABELS + 7)})
    with pytest.raises(OSError, match=r"is incomplete.*Run this again"):
        idx.load("MNIST", tmp_path)
    monkeypatch.setattr("torchvision.datasets.MNIST", lambda root, download: write_idx(Path(root, "MNIST/raw")))
    data = idx.load("MNIST", tmp_path)
    assert len(data.test.labels) == 4 and data.train.labels.unique().tolist() == [7]
    assert [path.read_bytes() for path in raw.glob("*.damaged")] == [left] * bool(left)
