"""Private torch names stay in one file, and still mean what that file takes them to."""

import re
import sys

import torch
from helpers.processes import run_program
from table import ROOT

import torch_minimax as tm
from torch_minimax.tensors import private


def test_no_other_file_names_one():
    pattern = re.compile(r"torch(\.\w+)*\._(?!foreach_|_)\w+|from torch\S* import _|\._(version|base|opt_called)\b")
    for path in (ROOT / "torch_minimax").rglob("*.py"):
        assert path.name == "private.py" or not pattern.search(path.read_text(encoding="utf-8")), path


def test_the_import_survives_a_rename():
    script = """
import torch, torch.optim.optimizer as module
del module._global_optimizer_pre_hooks, torch._foreach_copy_
import torch_minimax
print("imported")
"""
    assert run_program(sys.executable, "-c", script) == "imported\n"


def test_versions_and_members():
    layer = torch.nn.BatchNorm1d(2)
    writes = private.writes_to([layer.weight])
    layer.weight.detach().add_(1)
    assert private.writes_to([layer.weight]) > writes
    assert [len(private.members(layer, kind)) for kind in ("parameters", "buffers", "modules")] == [2, 3, 0]


def test_the_compiler_setting_exists_and_is_put_back():
    from torch._functorch import config

    with private.retainable_graphs():
        assert config.donated_buffer is False
    assert config.donated_buffer is True


def test_hooks_and_profilers_see_a_step():
    from torch.optim.optimizer import register_optimizer_step_post_hook, register_optimizer_step_pre_hook

    x, y = (torch.ones(1, requires_grad=True) for _ in "xy")
    game, seen = tm.GDA([x], [y], lr=0.1), []
    own = game.register_step_pre_hook, game.register_step_post_hook
    for register in (*own, register_optimizer_step_pre_hook, register_optimizer_step_post_hook):
        with register(lambda optimizer, *_: seen.append(optimizer)):
            game.step(lambda: x @ y)
    assert seen == [game] * 4
    with torch.profiler.profile() as profile:
        game.step(lambda: x @ y)
    assert "Optimizer.step#GDA.step" in {event.name for event in profile.events()}
