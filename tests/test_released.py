"""What the release at 380bdb2 offered is still there."""

import re
import runpy
import subprocess
from functools import reduce
from importlib import import_module

import pytest
import torch
from table import FIXTURES, ROOT, Game, play

import torch_minimax as tm

MODULES = [line.split() for line in (FIXTURES / "names_380bdb2.txt").read_text().splitlines()]


@pytest.mark.parametrize("line", MODULES, ids=lambda line: line[0])
def test_import_paths(line):
    path, *names = line
    found = import_module(path) if "recipes" in path or "solve" in path else reduce(getattr, path.split(".")[1:], tm)
    assert found is import_module(path)
    assert [name for name in names if not hasattr(found, name)] == []


def test_an_old_path_gives_the_same_object_and_a_wrong_one_fails():
    from torch_minimax.attacks import PGD

    from torch_minimax.players import PerturbationPlayer

    assert PGD is tm.PGD and PerturbationPlayer is tm.PerturbationPlayer
    assert not hasattr(tm.players, "Nobody")
    with pytest.raises(ModuleNotFoundError):
        import_module("torch_minimax.nowhere")


def test_whole_pickled_pairs_go_on():
    for name, (x, y, game, two_steps_on) in torch.load(FIXTURES / "pickled_380bdb2.pt", weights_only=False).items():
        model = Game(box=0.7)
        model.x, model.y = x, y
        play(game, model, 2)
        torch.testing.assert_close(model.snapshot(), two_steps_on, msg=name)
        game.load_state_dict(game.state_dict())


PAGES = ["README.md", *(f"docs/{name}.md" for name in ("reference", "training-loops", "robust-training", "extending"))]
EXAMPLES = [f"examples/{name}.py" for name in ("gan", "group_robust", "lagrangian", "robust_training")]


@pytest.mark.parametrize("path", PAGES + EXAMPLES)
def test_its_programs_still_run(path, tmp_path, monkeypatch):
    shown = subprocess.run(["git", "-C", ROOT, "show", f"380bdb2:{path}"], capture_output=True, encoding="utf-8")
    if shown.returncode:
        pytest.skip("this copy has no git history")
    blocks = re.findall(r"(?ms)^```python\n(.*?)^```", shown.stdout) if path in PAGES else [shown.stdout]
    monkeypatch.chdir(tmp_path)
    (tmp_path / "program.py").write_text("".join(blocks), encoding="utf-8")
    assert "tm" in runpy.run_path("program.py", run_name="__main__")
