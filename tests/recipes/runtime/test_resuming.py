"""A resumed run has the settings that it stored, whatever today's defaults are."""

import shutil

import pytest
import torch
from helpers.runs import configured, run
from omegaconf import OmegaConf
from table import FIXTURES
from torch_minimax.recipes import load_model
from torch_minimax.recipes.runtime.resuming import differences
from torch_minimax.recipes.runtime.run import Run

TINY = ["model._target_=test_recipes.tiny_model", "train_size=6", "baselines=[]"]
#: As if the data had been given a preset of its own since, as MNIST has.
NEW_DEFAULTS = "++data.preset=digits"
pytestmark = pytest.mark.usefixtures("brief")


def resumed(folder, *overrides, known=True):
    overrides = (f"out_dir='{folder}'", "resume=true", *overrides)
    return Run(configured(*overrides), overrides=overrides if known else None).config


@pytest.fixture(params=["run_format_1", "run_format_2"])
def old(request, tmp_path):
    return shutil.copytree(FIXTURES / request.param, tmp_path / "run")


@pytest.mark.parametrize("known", [True, False])
def test_the_command_that_made_it_gives_every_stored_setting(old, known):
    stored, config = OmegaConf.load(old / "config.yaml"), resumed(old, "scale=smoke", *TINY, NEW_DEFAULTS, known=known)
    others = {"description", "out_dir", "resume", "progress", "presets", "data", *([] if known else ["eval"])}
    assert OmegaConf.merge(config, {key: stored[key] for key in stored.keys() - others}) == config
    assert config.model == stored.model and (config.eval == stored.eval or not known)
    assert (config.optimizer, config.augment.padding, config.trainer.precision) == ("adam", 0, "32-true")


def test_it_goes_on_to_the_weights_that_its_release_reached(tmp_path, capsys):
    shutil.copytree(FIXTURES / "run_format_2", tmp_path / "run")
    run(tmp_path / "run", *TINY, "resume=true", "epochs=4", NEW_DEFAULTS)
    expected = torch.load(tmp_path / "run/two_epochs_on.pt", weights_only=True)["weights"]
    torch.testing.assert_close(load_model(tmp_path / "run").state_dict(), expected)
    assert "Resuming with the run's own" in capsys.readouterr().out


def test_the_folder_alone_is_enough(old):
    config = resumed(old)
    assert (config.scale, config.train_size, config.epochs, config.baselines) == ("smoke", 6, 2, [])
    assert config.model == {"_target_": "test_recipes.tiny_model"}


@pytest.mark.parametrize(
    "override",
    [
        "lr=1e-3",
        "seed=1",
        "scale=cpu",
        "preset=colour",
        "model=small",
        "data=mnist",
        "experiment=finite_max",
        "norm=l2",
    ],
)
def test_another_setting_is_refused_even_if_it_is_todays_default(old, override):
    before = (old / "config.yaml").read_text()
    with pytest.raises(ValueError, match=f"it ran with .*{override.split('=')[0]}"):
        resumed(old, override)
    assert (old / "config.yaml").read_text() == before


def test_what_may_change(old):
    config = resumed(old, "epochs=9", "trainer.devices=2", "data.root=moved", "eval.images=3", "norm=Linf", "lr=4/1000")
    assert (config.epochs, config.trainer.devices, config.data.root, config.eval.images) == (9, 2, "moved", 3)
    assert config.eval.name == OmegaConf.load(old / "config.yaml").eval.name
    assert resumed(old, "eval=autoattack").eval == configured("scale=smoke", "eval=autoattack").eval
    stored = OmegaConf.select(OmegaConf.load(old / "config.yaml"), "eval.ensemble.attacks", default=["race"])
    assert resumed(old, "eval.ensemble.queries=7").eval.ensemble.attacks == stored


def test_literal_defaults_of_other_experiments_may_have_changed(tmp_path):
    stored = configured(
        "experiment=wgan_images", "scale=smoke", "lr=0.5", "base._target_=torch.optim.SGD", "~base.betas"
    )
    OmegaConf.save(stored, tmp_path / "config.yaml", resolve=True)
    config = resumed(tmp_path, "experiment=wgan_images", "scale=smoke")
    assert config.lr == 0.5 and config.base == stored.base
    with pytest.raises(ValueError, match="experiment=wgan_images"):
        resumed(tmp_path)


def test_the_trainers_settings_and_the_datas_place_are_kept_but_not_the_devices(tmp_path):
    own = ["trainer.gradient_clip_val=0.1", "+trainer.limit_train_batches=3", "trainer.devices=2"]
    OmegaConf.save(configured("data=mnist", "data.root=here", *own), tmp_path / "config.yaml", resolve=True)
    config = resumed(tmp_path, "data=mnist")
    assert (config.trainer.gradient_clip_val, config.trainer.limit_train_batches) == (0.1, 3)
    assert (config.data.root, config.trainer.devices) == ("here", 1)


@pytest.mark.parametrize("override", ["pgd.step=0.01", "+model.width=3"])
def test_a_key_that_the_run_lacked_is_refused(old, override):
    with pytest.raises(ValueError, match="it ran without"):
        resumed(old, override)


def test_differences(tmp_path):
    OmegaConf.save(configured("epochs=2", "data.root=here"), path := tmp_path / "config.yaml", resolve=True)
    assert differences(configured("epochs=2"), path) == [] and differences(configured(), path) == ["epochs"]
