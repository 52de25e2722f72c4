"""Every code block and example runs, and the docs' tables agree with the code."""

import json
import os
import re
import runpy
import shlex
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers.forked import forked, forked_script
from helpers.processes import run_program
from helpers.runs import TINY, configured, encode, shortened
from PIL import Image
from table import FEATURES, TABLE
from torch_minimax.recipes.cli import execute
from torch_minimax.recipes.data import idx
from torch_minimax.recipes.data.npz import fashion_sample
from torchvision.models import squeezenet1_1

import torch_minimax as tm
from docs import keys, verdicts
from docs.messages import messages_in

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]


def text(page):
    return (ROOT / page).read_text(encoding="utf-8")


def make_data(folder):
    """Small stand-ins for the files that the docs' commands name."""
    images, labels = fashion_sample().test.sample(120)
    images, labels = (255 * images[:, 0]).byte().numpy(), labels.byte().numpy()
    for dataset in ("MNIST", "FashionMNIST"):
        (raw := folder / dataset / "raw").mkdir(parents=True)
        for name, array in zip(idx._NAMES, (images, labels) * 2):
            (raw / name).write_bytes(encode(array))
    np.savez(
        folder / "images.npz", x=np.stack([images] * 3, axis=-1)[:20].repeat(2, 1).repeat(2, 2), y=np.arange(20) % 4
    )
    for number, image in enumerate(np.pad(images[:20], ((0, 0), (2, 2), (2, 2)))):
        (place := folder / "cifar10" / ("train", "test")[number // 10] / str(number % 10)).mkdir(parents=True)
        Image.fromarray(image).convert("RGB").save(place / "image.png")
    torch.save(squeezenet1_1(num_classes=10).state_dict(), folder / "weights.pt")
    (folder / "table.csv").write_text("".join(f"{i / 7},{i % 5},{'yes' if i % 3 else 'no'}\n" for i in range(20)))
    for name in ("dna.scale", "dna.scale.t"):
        (folder / name).write_text("".join(f"{i % 3 + 1} {i % 4 + 1}:1\n" for i in range(20)))


def run_script(words, folder):
    """A script from a copy of the checkout whose .venv is the running environment, so that nothing is installed."""
    copy = folder / "checkout"
    if not copy.exists():
        shutil.copytree(ROOT / "scripts", copy / "scripts")
        (copy / ".venv").mkdir()
        (copy / ".venv/bin").symlink_to(Path(sys.executable).parent)
        for stamp in ("plain", "test"):
            (copy / f".venv/installed-{stamp}").touch()
    short = ["--version"] if words[0].endswith("test") else shortened("scale=smoke", "baselines=[]", "eval=pgd")
    run_program(*words, *short, cwd=copy, env=os.environ | {"MINIMAX_VENV": ".venv"})


def run_line(line, folder):
    program, *arguments = shlex.split(line, comments=True)
    if program.startswith("scripts/"):
        run_script([program, *arguments], folder)
    elif "-m" in arguments:
        short = ["iterations=8"] if any("experiment=" in each for each in arguments) else TINY
        code, errors = forked(folder, *arguments, *short, "scale=smoke", brief=True)
        assert program == "torch-minimax" and code == 0, errors
    else:
        assert program == "torch-minimax"
        assert (execute(configured(*shortened(*arguments), "scale=smoke", "progress=false")) / "report.html").exists()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.relative_to(ROOT).as_posix())
def test_code_blocks_run_and_links_resolve(page, tmp_path, monkeypatch, request):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    if not (redraw := page.parent.name == "tutorials" and os.environ.get("REDRAW")):
        request.getfixturevalue("brief")
    if "```sh" in text(page):
        make_data(tmp_path / "data")
    namespace = {"__name__": "__main__"}
    for language, code in re.findall(r"^```(\S*)\n(.*?)^```", text(page), re.DOTALL | re.MULTILINE):
        assert language in ("python", "sh", "text", "console") or language.startswith("{")
        if module := re.match(r"# (\w+\.py)\n", code):
            Path(module[1]).write_text(code, encoding="utf-8")
            monkeypatch.syspath_prepend(tmp_path)
        elif language == "python":
            exec(compile(code, page, "exec"), namespace)
        elif language == "sh":
            for line in code.splitlines():
                run_line(line, tmp_path)
    if page.name == "robust-classifier.md":  # The page cannot assert this, since readers bring their own images.
        assert namespace["found"].robust_accuracy > 0.5
    for picture in tmp_path.glob("*.png") if redraw else ():
        shutil.copy(picture, ROOT / f"docs/figures/tutorial_{picture.name}")
    for link in re.findall(r"\]\((?!http)([^)#]+)", text(page)):
        assert (page.parent / link).exists(), link


@pytest.mark.parametrize("example", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.name)
def test_example(example, tmp_path, capfd):
    """Each checks its own result."""
    if "two_processes" in example.name:
        print(forked_script(tmp_path, example))
    else:
        runpy.run_path(example, run_name="__main__")
    assert capfd.readouterr().out


def test_the_comparison_of_methods_says_what_the_tests_find():
    lines = [
        [cell.strip(" `") for cell in line.split("|")] for line in text("docs/reference/comparison.md").splitlines()
    ]
    said, header = {}, []
    for cells in (cells for cells in lines if len(cells) > 2):
        header = cells if cells[1] == "method" else header
        said.setdefault(cells[1], {}).update(zip(header, cells))
    for name, row in TABLE.items():
        if "-" not in name:
            assert [said[name][feature] == "yes" for feature in FEATURES] == [*map(row.has, FEATURES)], name
            counts = [*map(int, re.findall(r"\d+", said[name]["calls a step"] + " " + said[name]["copies"]))]
            assert row.calls is None or counts == [row.calls, *row.buffers], name


def test_the_reference_has_every_public_name():
    reference = "".join(map(text, ROOT.glob("docs/reference/*.rst")))
    assert set(tm.__all__) <= set(re.findall(r"\.\. auto\w+:: (\w+)", reference))


def test_the_index_of_errors_quotes_the_source_and_has_every_warning():
    quoted = re.findall(r'(?<![=`])"([^"|]+)"(?!`)', text("docs/reference/errors.md"))
    library, recipes = ([*ROOT.glob(f"{folder}/**/*.py")] for folder in ("torch_minimax", "recipes"))
    source = re.sub(r'"\n\s*f?"', "", "".join(map(text, library + recipes)))
    assert [words for words in quoted if words not in source] == []
    warned = [words for path in library for kind, words in messages_in(path) if kind == "warning"]
    assert len(warned) > 20 and [each for each in warned if not any(words in each for words in quoted)] == []


def test_the_page_of_keys_is_that_of_the_schemas():
    assert text(keys.PAGE) == keys.page(), "run python docs/keys.py"


def test_the_table_of_verdicts_is_that_of_a_run_of_todays_claims():
    assert text(verdicts.PAGE) == verdicts.page(), "run python docs/verdicts.py"
    stored = [(each["claim"], each["rule"]) for each in json.loads(text(verdicts.STORED))]
    assert stored == [(claim.text, claim.rule) for paper in verdicts.PAPERS for claim in paper.claims]


def test_the_citation_has_the_version():
    assert f"\nversion: {tm.__version__}\n" in text("CITATION.cff")
