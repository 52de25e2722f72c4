"""The command as a process: messages, sweeps, signals and several devices."""

import sys
from pathlib import Path

import pytest
import torch
from helpers.forked import forked
from helpers.processes import run_program
from helpers.runs import EXPERIMENTS, run, summary
from table import LONG, assert_same
from torch_minimax.recipes import load_model
from torch_minimax.recipes.data.npz import fashion_sample

COMMAND = Path(sys.executable).with_name("torch-minimax")
SHORT = ["model=small", "epochs=3", "baselines=[]", "eval=pgd", "train_size=40", "batch_size=10", "test_size=10"]


def test_help_lists_the_experiments(tmp_path):
    lines = run_program(COMMAND, "--help", cwd=tmp_path).splitlines()
    assert all(any(line.split()[:1] == [name] and len(line.split()) > 4 for line in lines) for name in EXPERIMENTS)


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        (["epohcs=3"], "epohcs is not a key of adversarial_training; the nearest is epochs\n"),
        (["trainer.precison=16"], "the nearest is trainer.precision\n"),
        (["model.width=3"], "add it with +model.width=3"),
        (["experiment=papers", "data=mnist"], "papers has no choice of data; it takes data.root\n"),
        (["-m", "epochs=1,0"], "epochs must be"),
        (["data=mnsit"], "mnsit"),
        (["method=pdg"], "pdg"),
        (["data=mnist", "data.root=nowhere"], "nowhere"),
        (["epsilon=-0.1"], "epsilon"),
    ],
)
def test_mistakes_get_a_short_message(tmp_path, arguments, named):
    code, errors = forked(tmp_path, *arguments)
    assert code != 0 and named in errors
    assert "Traceback" not in errors and len(errors.splitlines()) < 25
    assert not list(tmp_path.iterdir())


# An epoch is 8 passes, and ends with one write.
@pytest.mark.parametrize(
    ("death", "epochs_kept"),
    [
        ("SIGKILL pass 3", 0),
        pytest.param("SIGKILL pass 20", 2, marks=LONG),
        ("SIGKILL write 2", 1),
        ("SIGKILL evaluation 1", 3),
        ("SIGTERM pass 12", 1),
        ("SIGINT pass 12", 1),
        pytest.param("SIGINT evaluation 1", 3, marks=LONG),
    ],
)
@pytest.mark.usefixtures("brief")
def test_a_killed_run_resumes_to_the_same_weights(tmp_path, death, epochs_kept):
    code, errors = forked(tmp_path, "scale=smoke", "out_dir=broken", *SHORT, death=death)
    assert code == {"SIGKILL": -9, "SIGTERM": 143, "SIGINT": 130}[death.split()[0]], errors
    assert "Traceback" not in errors and ("KILL" in death or "resume=true out_dir=broken" in errors)
    kept = [torch.load(path, weights_only=True)["global_step"] for path in tmp_path.glob("broken/checkpoints/*.ckpt")]
    assert sum(kept) == 4 * epochs_kept
    resumed = run(tmp_path / "broken", *SHORT, "resume=true")["single_loop"]
    whole = run(tmp_path / "whole", *SHORT)["single_loop"]
    assert_same(load_model(tmp_path / "broken").state_dict(), load_model(tmp_path / "whole").state_dict())
    assert resumed | {"train_seconds": 0} == whole | {"train_seconds": 0}


@pytest.mark.usefixtures("brief")
def test_two_devices_then_a_resume_on_one(tmp_path):
    settings = ["model=small", "test_size=751", "single_loop.reset=0", "trainer.accelerator=cpu"]
    settings += ["eval.ensemble.attacks=[square]", "eval.sweep_images=2"]
    code, errors = forked(tmp_path, "scale=smoke", "trainer.devices=2", *settings)
    assert code == 0, errors
    (folder,) = tmp_path.glob("runs/*/*")
    images, labels = fashion_sample().test.sample(751)
    for method, row in summary(folder)["results"].items():
        assert row["clean_accuracy"] == (load_model(folder, method)(images).argmax(dim=1) == labels).sum().item() / 751
    run(tmp_path / "one", *settings)
    ours, theirs = (
        torch.load(place / "checkpoints/single_loop.ckpt", weights_only=True)["optimizer_states"][0]["players"][1]
        for place in (folder, tmp_path / "one")
    )
    # Rounding flips the sign of a few tiny gradients.
    assert torch.isclose(ours["memory"]["table"], theirs["memory"]["table"], atol=1e-4).float().mean() > 0.97
    assert run(folder, *settings, "resume=true", "epochs=3")["single_loop"]["passes"] == 6


def test_starts_where_argparse_wants_each_help_text_to_be_a_string():
    """As it does from Python 3.14 on."""
    script = """
import argparse, sys
build = argparse.Action.__init__
def checked(action, *args, **options):
    build(action, *args, **options)
    assert isinstance(action.help or "", str)
argparse.Action.__init__ = checked
from torch_minimax.recipes.cli import main
sys.argv = ["torch-minimax", "--cfg", "job"]
main()
"""
    assert "experiment: adversarial_training" in run_program(sys.executable, "-c", script)
