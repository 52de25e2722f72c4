"""What the release at 380bdb2 offered is still there."""

from functools import reduce
from importlib import import_module

import pytest
import torch
from table import FIXTURES, Game, play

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
