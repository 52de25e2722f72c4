"""The command on other CPUs, under a cluster's launcher, and in its deterministic mode."""

import copy
import os
import sys

import pytest
import torch
from helpers.processes import run_program
from helpers.runs import configured, run
from torch import nn
from torch_minimax.recipes.models import residual
from torch_minimax.recipes.runtime.run import Run

FLAGS = []


def gradients_agree_at_every_width():
    for width in (*range(1, 18), 24):
        ours = residual.resnet(1, (12, 12), 3, width).to(memory_format=torch.channels_last)
        exact = copy.deepcopy(ours).double()  # which oneDNN does not take
        images = torch.rand(16, 1, 12, 12)
        for block in exact.modules():
            if isinstance(block, residual._Shortcut):
                block.__class__ = nn.Conv2d
        for model, inputs in ((ours, images), (exact, images.double())):
            model(inputs).square().mean().backward()
        for found, expected in zip(ours.parameters(), exact.parameters()):
            torch.testing.assert_close(found.grad, expected.grad.float(), atol=1e-4, rtol=1e-3)


@pytest.mark.parametrize("instructions", ["AVX2", "DEFAULT"])
def test_the_residual_network_is_right_at_every_width(instructions):
    if instructions == "DEFAULT":
        return gradients_agree_at_every_width()
    script = "import test_machines; test_machines.gradients_agree_at_every_width()"
    variables = {"ONEDNN_MAX_CPU_ISA": instructions, "PYTHONPATH": os.pathsep.join(sys.path)}
    run_program(sys.executable, "-c", script, env=os.environ | variables)


class Viewing(nn.Module):
    def __init__(self):
        super().__init__()
        self.features, self.head = nn.Conv2d(1, 2, 7, 7), nn.Conv2d(2, 10, 4)

    def forward(self, images):
        assert self.head.weight.is_contiguous()
        FLAGS.append(torch.are_deterministic_algorithms_enabled())
        return self.head(self.features(images)).view(len(images), -1)


OWN = f"model._target_={__name__}.Viewing", "train_size=8", "test_size=4", "held_out=2", "epochs=1"


@pytest.mark.parametrize("experiment", ["adversarial_training", "finite_max"])
def test_only_our_networks_are_laid_out_anew(experiment):
    assert configured(f"experiment={experiment}").channels_last
    assert not configured(f"experiment={experiment}", OWN[0]).channels_last


def test_a_users_network_keeps_its_layout_and_runs_deterministically(tmp_path, brief):
    FLAGS.clear()
    run(tmp_path, *OWN, "baselines=[]", "eval=pgd", "deterministic=true")
    assert set(FLAGS) == {True} and not torch.are_deterministic_algorithms_enabled()
    assert "CUBLAS_WORKSPACE_CONFIG" not in os.environ


@pytest.mark.parametrize(
    ("variables", "settings", "is_main"),
    [
        ({"SLURM_PROCID": "1", "SLURM_LOCALID": "1"}, ["trainer.devices=2"], False),
        ({"SLURM_PROCID": "0", "SLURM_LOCALID": "0"}, ["trainer.devices=2"], True),
        ({"SLURM_PROCID": "1", "SLURM_LOCALID": "1"}, [], True),  # each task is a run of its own
        ({"NODE_RANK": "1"}, ["+trainer.num_nodes=2", "trainer.devices=2"], False),
        ({"RANK": "3"}, ["experiment=wgan_linear"], False),
    ],
)
def test_one_process_writes_the_folder(variables, settings, is_main, tmp_path, monkeypatch):
    slurm = {"SLURM_NTASKS": "2", "SLURM_NTASKS_PER_NODE": "2", "SLURM_NODEID": "0", "SLURM_JOB_NAME": "train"}
    for name, value in (variables | (slurm if "SLURM_PROCID" in variables else {})).items():
        monkeypatch.setenv(name, value)
    monkeypatch.setattr("lightning.pytorch.utilities.rank_zero_only.rank", 0)  # a Trainer sets it for the process
    assert Run(configured(f"out_dir={tmp_path}", *settings)).is_main == is_main


@pytest.mark.parametrize(("devices", "single"), [("1", True), ("[3]", True), ("2", False), ("[0,1]", False)])
def test_a_sweep_takes_one_device_however_it_is_named(devices, single, tmp_path):
    config = configured(f"out_dir={tmp_path}", f"trainer.devices={devices}", "trainer.accelerator=cpu")
    if single:
        assert Run(config, 0).folder == tmp_path / "0"
    else:
        with pytest.raises(ValueError, match="one device"):
            Run(config, 0)
