"""What the releases at 380bdb2, f9f210d and ceec1b1 offered is still there."""

import itertools
import re
import runpy
import shutil
import subprocess
import sys
from functools import reduce
from importlib import import_module

import pytest
import torch
from helpers.processes import run_program
from helpers.runs import configured, run
from table import FIXTURES, ROOT, Game, play, scalars
from torch_minimax.recipes import load_model

import torch_minimax as tm

RELEASES = ("380bdb2", "f9f210d")
#: Accessors of two private names of torch, which no part of the library reads.
CLOCKS = ("graph_clock", "made_at")
MODULES = [line.split() for path in sorted(FIXTURES.glob("names_*.txt")) for line in path.read_text().splitlines()]


@pytest.mark.parametrize("line", MODULES, ids=lambda line: line[0])
def test_import_paths(line):
    path, *names = line
    found = (
        import_module(path)
        if re.search("recipes|solve|conf|huggingface|lightning", path)
        else reduce(getattr, path.split(".")[1:], tm)
    )
    assert found is import_module(path)
    assert [name for name in names if not hasattr(found, name) and name not in CLOCKS] == []


def test_an_old_path_gives_the_same_object_and_a_wrong_one_fails():
    from torch_minimax.attacks import PGD

    from torch_minimax.players import PerturbationPlayer

    assert PGD is tm.PGD and PerturbationPlayer is tm.PerturbationPlayer
    assert not hasattr(tm.players, "Nobody")
    with pytest.raises(ModuleNotFoundError):
        import_module("torch_minimax.nowhere")


def test_old_paths_need_nothing_to_be_loaded_first():
    script = """
from torch_minimax.recipes.models import read_weights_only, thresholded
from torch_minimax.recipes.residual import *
from torch_minimax.recipes.data import tables
print(read_weights_only.__name__, resnet.__name__, tables.load.__name__)
"""
    assert run_program(sys.executable, "-c", script) == "read_weights_only resnet load\n"


@pytest.mark.parametrize("name", ["residual", "wgan"])
def test_a_run_folder_loads_and_goes_on_under_its_own_command(name, tmp_path, brief):
    def weights(saved):
        return torch.cat([each.flatten() for method in expected for each in saved(method).values() if each.ndim > 1])

    def loaded(method):
        return load_model(folder, method).state_dict()

    folder = shutil.copytree(FIXTURES / f"{name}_f9f210d", tmp_path / "run")
    expected = torch.load(folder / "two_epochs_on.pt", weights_only=True)
    start, end = weights(loaded), weights(expected.get)
    if name == "residual":
        assert run(tmp_path / "again", "experiment=evaluate", f"run='{folder}'", "test_size=4", "eval=pgd")
    run(folder, *(folder / "command.txt").read_text().split(), "epochs=4", "resume=true")
    assert (weights(loaded) - end).norm() < 0.05 * (start - end).norm()  # another CPU rounds otherwise


@pytest.mark.parametrize("release", [*RELEASES, "8b5af7d"])
def test_whole_pickled_pairs_go_on(release):
    for name, (x, y, game, two_steps_on) in torch.load(FIXTURES / f"pickled_{release}.pt", weights_only=False).items():
        model = Game(box=0.7)
        model.x, model.y = x, y
        play(game, model, 2)
        torch.testing.assert_close(model.snapshot(), two_steps_on, msg=name)
        game.load_state_dict(game.state_dict())


PAGES = ["README.md", *(f"docs/{name}.md" for name in ("reference", "training-loops", "robust-training", "extending"))]
EXAMPLES = [f"examples/{name}.py" for name in ("gan", "group_robust", "lagrangian", "robust_training")]


@pytest.mark.parametrize("release", RELEASES)
@pytest.mark.parametrize("path", PAGES + EXAMPLES)
def test_its_programs_still_run(release, path, tmp_path, monkeypatch):
    shown = subprocess.run(["git", "-C", ROOT, "show", f"{release}:{path}"], capture_output=True, encoding="utf-8")
    if shown.returncode:
        pytest.skip("this copy has no git history")
    if (ROOT / path).exists() and shown.stdout == (ROOT / path).read_text(encoding="utf-8"):
        pytest.skip("it is today's, which test_docs.py runs")
    blocks = re.findall(r"(?ms)^```python\n(.*?)^```", shown.stdout) if path in PAGES else [shown.stdout]
    monkeypatch.chdir(tmp_path)
    (tmp_path / "program.py").write_text("".join(blocks), encoding="utf-8")
    assert "tm" in runpy.run_path("program.py", run_name="__main__")


@pytest.mark.parametrize(("old", "new"), [("clothes", "fashion"), ("grey", "generic")])
def test_a_preset_and_its_keys_go_by_either_name(old, new):
    for chosen, changed in itertools.product((old, new), repeat=2):
        config = configured(f"preset={chosen}", f"presets.{changed}.lr=0.5")
        assert (config.lr, config.epochs) == (0.5, config.presets[new].epochs)
    assert config.presets[old].keys() == config.presets[new].keys()


def test_a_method_may_still_say_solo():
    class Mine(tm.Pair):
        solo = True

    x, y = scalars(1, 1)
    Mine([x], [y], 0.5).step(primal=lambda: x * y)
    assert (x, y) == (0.5, 1) and tm.GDA.solo and not tm.ExtraGradient.solo
