"""Every key refuses what is not of its kind, and every key is read."""

import copy
import math
import re

import numpy as np
import pytest
from helpers.runs import CONF, EXPERIMENTS, SELF_CONTAINED, TINY, configured, contents, run, shortened
from omegaconf import OmegaConf, open_dict
from torch import nn
from torch_minimax.recipes.cli import execute
from torch_minimax.recipes.runtime import settings
from torch_minimax.recipes.runtime.building import parameters_of
from torch_minimax.recipes.runtime.run import Run
from torch_minimax.recipes.schemas import all_keys, kinds, schema_of
from torch_minimax.recipes.schemas.section import Key, Section

pytestmark = pytest.mark.usefixtures("brief")
#: Together these have every variant of every section.
COMMANDS = [[f"experiment={name}"] for name in EXPERIMENTS if name not in ("softplus_game", "wgan_neural")]
COMMANDS += [[f"data={name}"] for name in ("folder", "npz", "mnist", "idx")]
COMMANDS += [["eval=apgd_square"], ["+augment.transform._target_=torch.nn.Identity"]]
COMMANDS += [["experiment=pl_game", "algorithm=gda", "+algorithm.base._target_=torch.optim.SGD"]]


def misfits(kind):
    """Values that the kind's own parameters rule out, worked out without calling it."""
    if isinstance(kind, kinds.Maybe):
        return [each for each in misfits(kind.kinds[0]) if each is not None]
    if isinstance(kind, kinds.Either):
        return [[[0.5]], math.nan][: 1 if "name" in kind.words else 2]
    if isinstance(kind, kinds.Flag):
        return ["maybe", 2, [True], None]
    if isinstance(kind, kinds.Whole):
        return [kind.low - 1, kind.low + 0.5, "many", True, [1], None]
    if isinstance(kind, kinds.Number):
        beyond = [kind.low - 1, kind.high + 1, *[kind.low] * bool(re.search(r"> |\(", kind.words))]
        return [*beyond, math.nan, "much", "1/0", True, [0.5], None]
    if isinstance(kind, kinds.ListOf):
        return [[each] * (kind.length or 1) for each in misfits(kind.kind)[:3]] + [{"a": 1}]
    if isinstance(kind, (kinds.OneOf, kinds.Norm)):
        return ["nonsense", 7, True, None]
    if isinstance(kind, kinds.Text):
        return [["a"], {"a": 1}, True, None]
    return [True]


def keys_of(section):
    """With their dotted names in this config. A table is stood for by its first entry."""
    for name, key in section.declared().items():
        yield section.dotted + name, key
        inner = section.found.get(name)
        while isinstance(inner, dict):
            inner = next((each for each in inner.values() if each), None)
        if isinstance(inner, Section):
            yield from keys_of(inner)


def test_a_wrong_value_is_refused_by_name_and_changes_nothing(tmp_path):
    run(tmp_path, *TINY)
    before, tried = contents(tmp_path), set()
    for command in COMMANDS:
        config = configured("scale=smoke", "overwrite=true", f"out_dir='{tmp_path}'", *command)
        written = OmegaConf.to_container(config)
        for name, key in list(keys_of(settings.read_settings(config))):
            for value in [] if key in tried or name == "recipe" else misfits(key.kind):
                with open_dict(config):
                    if "." in name and OmegaConf.is_interpolation(config, top := name.split(".")[0]):
                        config[top] = OmegaConf.to_container(config[top], resolve=True)
                    OmegaConf.update(config, name, value, merge=False)
                with pytest.raises(ValueError, match=rf"^{re.escape(name)} must be"):
                    execute(config)
                restore(config, written, name)
            tried.add(key)
    assert contents(tmp_path) == before
    assert [name for name, key in all_keys() if key not in tried] == []


def restore(config, written, name):
    with open_dict(config):
        if (top := name.split(".")[0]) in written:
            config[top] = written[top]
        else:
            del config[top]


def test_every_key_is_read(tmp_path, monkeypatch):
    """By a recipe, by the target that is handed it, or by an interpolation."""
    read, get, item = set(), Key.__get__, Section.__getitem__

    def getting(key, section, owner):
        read.update([] if section is None else [key])
        return get(key, section, owner)

    def indexing(section, name):
        read.add(section.declared().get(name))
        return item(section, name)

    def putting(node, values, put=settings._put):
        before = copy.copy(read)  # This only writes each value back.
        put(node, values)
        read.intersection_update(before)

    monkeypatch.setattr(Key, "__get__", getting)
    monkeypatch.setattr(Section, "__getitem__", indexing)
    monkeypatch.setattr(settings, "_put", putting)
    every_method = ["method=[single_loop,pgd,free]", "loss=trades", "optimizer=muon", "worst_class=true"]
    every_method += ["+trainer.callbacks=[]"]
    run(tmp_path / "trained", *TINY, *every_method, "model._target_=test_schemas.two_layers", "augment.padding=1")
    run(tmp_path / "judged", "experiment=evaluate", f"run='{tmp_path}/trained'", "method=pgd", "test_size=4")
    execute(configured("experiment=report", f"run='{tmp_path}/judged'"))
    weights = f"weights='{tmp_path}/trained/checkpoints/pgd.ckpt'"
    own = ["model._target_=test_schemas.two_layers", weights, "data=fashion_sample", "test_size=4", "eval=pgd"]
    run(tmp_path / "own", "experiment=evaluate", *own)
    run(tmp_path / "tuned", *TINY, *own[:2], "data=npz", f"data.path='{three_classes(tmp_path)}'")
    for name in sorted({*SELF_CONTAINED} - {"adversarial_training", "softplus_game", "wgan_neural"}):
        run(tmp_path / name, *shortened(f"experiment={name}", "algorithm=gda", "method=[]"))
    run(tmp_path, "experiment=papers", "paper=foam", "scale=cpu", "resume=true")  # It finds that run finished.
    for command in COMMANDS:  # A key that a config leaves out is still an argument of its target.
        for section in sections_of(settings.read_settings(configured(*command))):
            taken = parameters_of(section) if section.found.get("_target_") else ()
            read |= {key for name, key in section.declared().items() if name in taken}
    yaml = "".join(path.read_text(encoding="utf-8") for path in CONF.rglob("*.yaml"))
    interpolated = {word for text in re.findall(r"\$\{.*\}", yaml) for word in re.findall(r"\w+", text)}
    unread = {name for name, key in all_keys() if key not in read and name.split(".")[-1] not in interpolated}
    # The command itself reads these, for --help, for its resolvers and to choose what it does.
    assert unread == {"description", "presets", "redraw"}


def three_classes(folder):
    np.savez(folder / "d.npz", x=np.random.default_rng(0).random((20, 28, 28)), y=np.arange(20) % 3)
    return folder / "d.npz"


def two_layers():
    return nn.Sequential(nn.AvgPool2d(7), nn.Flatten(), nn.Linear(16, 8), nn.Linear(8, 8), nn.Linear(8, 10))


def sections_of(section):
    yield section
    for inner in section.found.values():
        yield from sections_of(inner) if isinstance(inner, Section) else ()


@pytest.mark.parametrize("name", EXPERIMENTS)
def test_the_schema_has_every_key_of_the_config(name):
    config = configured(f"experiment={name}")
    assert list(schema_of(config).of(config).unread()) == []


@pytest.mark.parametrize(("word", "meant"), [("no", False), ("off", False), ("No", False), ("yes", True), ("0", False)])
def test_words_for_true_and_false(word, meant):
    config = Run(configured(f"overwrite={word}", f"augment.flip={word}", f"+trainer.benchmark={word}")).config
    assert config.overwrite is config.augment.flip is meant and config.trainer.benchmark == meant


def own(num_classes, pretrained=True, path=None, name=None, share: float = 0.0):
    own.given = pretrained, path, name, share
    return two_layers()


def test_a_users_target_gets_the_types_that_hydra_gave(tmp_path):
    arguments = ["+model.pretrained=false", "+model.path=3", "+model.name=1/2", "+model.share=1/2"]
    run(tmp_path, *TINY, "model._target_=test_schemas.own", *arguments)
    assert repr(own.given) == "(False, 3, '1/2', 0.5)"


@pytest.mark.parametrize(
    ("added", "said"),
    [
        (["+epoch=3"], "epoch, which is not a key of adversarial_training; the nearest is epochs"),
        (["+single_loop.rest=1"], "the nearest is single_loop.reset"),
        (["experiment=pl_game", "+methods.gad.lr=1"], "methods.gad.lr, since no method of that name runs"),
        (["+mine=3", "epochs=${mine}"], None),
    ],
)
def test_an_added_key_that_nothing_reads_is_warned_of(added, said, recwarn):
    Run(configured(*added), overrides=added)
    warned = [str(each.message) for each in recwarn if "nothing reads" in str(each.message)]
    assert [said in each for each in warned] == [True] * bool(said)
