"""Sweeps under Hydra's launchers, and an evaluation on several devices."""

import json

import pytest
import torch
from helpers.forked import forked
from helpers.runs import TINY, configured, contents, run, summary
from table import LONG
from torch_minimax.recipes.runtime.run import Run

import torch_minimax as tm

LAUNCHERS = {
    "joblib": ["hydra/launcher=joblib", "hydra.launcher.n_jobs=2"],
    "submitit": ["hydra/launcher=submitit_local"],
}


@pytest.mark.parametrize("launcher", ["joblib", pytest.param("submitit", marks=LONG)])
def test_a_sweep_holds_its_folders_and_resumes(launcher, tmp_path):
    """The first job's folder is held at first, so only the second can run."""
    pytest.importorskip(f"hydra_plugins.hydra_{launcher}_launcher")
    game = ["experiment=nonsmooth_game", "scale=smoke", "method=coin_betting", "iterations=4", "starts=0.1"]
    sweep, folder = ["-m", *game, "out_dir=sweep", "resume=true", *LAUNCHERS[launcher]], tmp_path / "sweep"
    code, said = forked(tmp_path, *sweep[: -len(LAUNCHERS[launcher])], "rho=0.2")
    assert code == 0, said
    done = contents(folder / "0")
    with Run(configured("scale=smoke", f"out_dir='{folder}/1'")):
        code, said = forked(tmp_path, *sweep, "rho=0.1")
    assert code != 0 and "another run is using" in said, said
    code, said = forked(tmp_path, *sweep, "rho=0.1,0.2")
    assert code == 0 and "experiment=report run=sweep" in said, said
    assert contents(folder / "0") == done and summary(folder / "1")["results"] != summary(folder / "0")["results"]
    (command,) = json.loads((folder / "1/provenance.json").read_text())["commands"]
    assert command["command"] == " ".join(["torch-minimax", *sweep, "rho=0.1,0.2"])


@pytest.mark.usefixtures("brief")
def test_two_devices_share_an_evaluations_images(tmp_path):
    learns = ["train_size=300", "batch_size=20", "method=natural"]
    run(tmp_path / "run", *TINY, "model._target_=torch_minimax.recipes.models.small", *learns)
    # One step from the clean point draws no random numbers.
    judge = ["experiment=evaluate", f"run='{tmp_path}/run'", "test_size=51", "eval=pgd", "eval.sweep_images=1"]
    judge += ["eval.attack._target_=torch_minimax.FGSM", "~eval.attack.steps", "epsilon=0.05"]
    code, said = forked(tmp_path, "scale=smoke", *judge, "out_dir=two", "trainer.devices=2", "device=cpu")
    assert code == 0 and said.count("attacking 51 test images") == 1, said
    run(tmp_path / "one", *judge)
    two, one = (tm.Evaluation.load(tmp_path / each / "evaluation_natural.pt") for each in ("two", "one"))
    assert torch.equal(two.withstood, one.withstood) and 0 < one.robust_accuracy < one.clean_accuracy
    assert (tmp_path / "two/checkpoints/evaluation/natural_rank_1.pt").exists()
    assert "2 processes" in (tmp_path / "two/report.html").read_text()
