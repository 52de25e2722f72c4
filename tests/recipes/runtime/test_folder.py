"""A run touches only its own files, and no moment of a kill costs the last finished run."""

import itertools
import json
import os
import resource
import shutil
import signal
import tempfile
import warnings
from contextlib import contextmanager
from pathlib import Path

import pytest
import torch
from helpers.forked import forked
from helpers.generating import examples
from helpers.runs import SELF_CONTAINED, TINY, configured, contents, run, shortened
from hypothesis import given
from hypothesis import strategies as st
from table import FIXTURES
from torch_minimax.recipes import load_model
from torch_minimax.recipes.runtime.folder import RunFolder
from torch_minimax.recipes.runtime.run import Run

pytestmark = pytest.mark.usefixtures("brief")
STRANGERS = ["notes.txt", "mine.csv", "mine.png", "evaluation_notes.txt", "config.yaml.partial.bak", "seeds.json"]
STRANGERS += ["models/mine.pt", "models/network.py", "checkpoints/best.ckpt", "previous_run/notes.txt"]
STRANGERS += ["tensorboard/mine/events.out.tfevents.1", "tensorboard/single_loop/notes.txt"]
#: Each is refused at another moment: by the schema, the data, the Trainer, the optimizer or the first batch.
REFUSED = [
    ["epochs=0"],
    ["data=mnist", "data.root=nowhere"],
    ["trainer.strategy=dpd"],
    ["+trainer.gradient_clip_algorithm=nrom"],
    ["+augment.transform._target_=test_folder.failing_transform"],
    ["experiment=pl_game", "method=[gda,smoothed_agda]", "++methods.smoothed_agda.p=-1"],
]


def failing_transform():
    return lambda images: int("one")


def with_strangers(folder, names=STRANGERS):
    for name in names:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(f"mine: {name}")
    return {name: f"mine: {name}".encode() for name in names}


def weights(folder):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return torch.nn.utils.parameters_to_vector(load_model(folder).parameters()).tolist()


@contextmanager
def moments(folder, copies, wanted=range(10**6)):
    """Copies of the folder as a kill would leave it, before each change that is made to a name in it."""
    found, count = [], itertools.count()

    def copying(change):
        def changed(path, *args, **kwargs):
            if str(path).startswith(str(folder)) and next(count) in wanted:
                found.append(shutil.copytree(folder, copies / str(len(found))))
            return change(path, *args, **kwargs)

        return changed

    with pytest.MonkeyPatch.context() as patch:
        for owner, name in ((Path, "replace"), (Path, "unlink"), (os, "link")):
            patch.setattr(owner, name, copying(getattr(owner, name)))
        yield found


STEPS = st.tuples(
    st.sampled_from(["overwrite", "resume", "overwrite", "resume", "plain", "redraw", *REFUSED]),
    st.none() | st.integers(0, 150),
)


@examples(4)
@given(st.lists(STEPS, min_size=4, max_size=7), st.sampled_from([None, "run_format_2"]))
def test_any_sequence_keeps_strangers_files_and_the_last_finished_run(steps, released):
    with tempfile.TemporaryDirectory() as name:
        folder, finished = Path(name, "run"), None
        if released:
            shutil.copytree(FIXTURES / released, folder)
            (folder / "summary.json").write_text(json.dumps({"results": {"single_loop": {}}}))
            finished = weights(folder)
        strangers = with_strangers(folder)
        for number, (step, killed_at) in enumerate(steps):
            before, refused = contents(folder), False
            with moments(folder, Path(name, str(number)), [killed_at]) as copies:
                try:
                    run(folder, *command_for(step, number, folder))
                except (ValueError, FileNotFoundError):
                    refused = True
            if refused or step == "redraw":
                assert contents(folder) == before or step == "redraw"
                assert step not in ("overwrite", "resume")
            else:
                assert step not in REFUSED
                earlier, finished = finished, weights(folder)
                if copies:
                    shutil.rmtree(folder)
                    copies[0].rename(folder)
                    done = "summary.json" in RunFolder(folder).files() and weights(folder) == finished
                    finished = finished if done else earlier
            assert strangers.items() <= contents(folder).items()
            assert finished is None or weights(folder) == finished
        run(folder, *TINY, "overwrite=true")
        files = {name for name, text in contents(folder).items() if text is not False and not is_a_bare_log(name)}
        ours = {name for name in RunFolder(folder).files() if not is_a_bare_log(name)}
        assert files - {"two_epochs_on.pt"} == {*strangers, *ours, "run_files.json"}


def is_a_bare_log(name):
    """TensorBoard names its file, so a kill just after that leaves one which has no data and is not recorded."""
    return name.startswith("tensorboard/single_loop/events")


def command_for(step, number, folder):
    if step in REFUSED:
        return [*([] if "experiment=pl_game" in step else TINY), "overwrite=true", *step]
    if step == "resume" and "config.yaml" in RunFolder(folder).files():
        return ["resume=true", f"epochs={3 + number}", "eval=pgd", "eval.attack.steps=1", "eval.images=4"]
    return [*TINY, f"seed={number}", *([] if step == "plain" else [f"{step}=true"])]


@pytest.mark.parametrize("how", [["overwrite=true", "seed=1"], ["resume=true", "epochs=3"]])
def test_at_every_moment_the_old_run_or_the_new_one_loads(how, tmp_path):
    run(folder := tmp_path / "run", *TINY)
    old = weights(folder)
    with moments(folder, tmp_path) as copies:
        run(folder, *TINY, *how)
    found = [[old, weights(folder)].index(weights(copy)) for copy in copies]
    assert found == sorted(found) and found.count(0) > 20 and found.count(1) > 5
    with pytest.warns(UserWarning, match="has not finished, so this is the one before it"):
        load_model(copies[found.index(1) - 1])
    assert not (folder / "previous_run").exists()


@pytest.mark.parametrize("experiment", sorted({*SELF_CONTAINED} - {"softplus_game", "wgan_neural"}))
def test_a_recipe_names_its_files_before_it_writes_any(experiment, tmp_path, monkeypatch):
    named, require_free = set(), RunFolder.require_free

    def noting(folder, names):
        require_free(folder, names := list(names))
        named.update([] if (folder.path / "run_files.json").exists() else names)

    monkeypatch.setattr(RunFolder, "require_free", noting)
    run(tmp_path, *shortened(f"experiment={experiment}", "method=" + ("fgsm" if "training" in experiment else "gda")))
    written = {name for name, text in contents(tmp_path).items() if text is not False} - {"run_files.json"}
    assert written == RunFolder(tmp_path).files()
    assert {name for name in written if "events" not in name} - named == {"report.html"}  # It yields to a stranger's.


@pytest.mark.parametrize("name", ["data.json", "config.yaml", "summary.json", "models", "learning_curves.png"])
def test_a_strangers_file_of_the_same_name_is_refused(name, tmp_path):
    with_strangers(tmp_path, [name])
    before = contents(tmp_path)
    for how in ([], ["overwrite=true"], ["resume=true"]):
        with pytest.raises(FileExistsError, match=f"{name} is in the way"):
            run(tmp_path, *TINY, *how)
    assert contents(tmp_path) == before


@pytest.mark.parametrize("files", [["../mine.txt"], ["/mine.txt"], "many", None])
def test_a_damaged_record_deletes_nothing(files, tmp_path):
    record = json.dumps({"format": 1, "writer": None, "files": files, "leftovers": []})
    with_strangers(tmp_path, ["mine.txt", "run/m"])
    (tmp_path / "run/run_files.json").write_text(record)
    before = contents(tmp_path)
    with pytest.raises(ValueError, match=r"run_files\.json is damaged"):
        run(tmp_path / "run", *TINY, "overwrite=true")
    assert contents(tmp_path) == before


@pytest.mark.parametrize("how", ["overwrite=true", "resume=true", "redraw=true", "seed=1"])
def test_one_run_at_a_time_holds_a_folder(how, tmp_path):
    with Run(configured("scale=smoke", f"out_dir='{tmp_path}'")):
        code, said = forked(tmp_path, "scale=smoke", "out_dir=.", *TINY, how)
    assert code == 1 and "another run is using" in said and contents(tmp_path) == {}


def test_a_run_that_another_overtook_is_refused(tmp_path):
    slow = Run(configured("scale=smoke", f"out_dir='{tmp_path}'"))
    run(tmp_path, *TINY)
    with pytest.raises(ValueError, match="has just ended there"), slow:
        pass


def test_a_full_disk_names_the_file_and_keeps_the_last_checkpoint(tmp_path):
    run(tmp_path, *TINY)
    before, limits = contents(tmp_path), resource.getrlimit(resource.RLIMIT_FSIZE)
    handler = signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (len(before["checkpoints/single_loop.ckpt"]) - 1000, limits[1]))
    try:
        with pytest.raises(OSError, match=r"cannot write .*single_loop\.ckpt: File too large"):
            run(tmp_path, *TINY, "resume=true", "epochs=2")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)
    assert contents(tmp_path)["checkpoints/single_loop.ckpt"] == before["checkpoints/single_loop.ckpt"]
    assert not list(tmp_path.rglob("*.partial"))
    assert run(tmp_path, *TINY, "resume=true", "epochs=2")["single_loop"]["passes"] == 4


def test_a_users_callbacks_and_logger_run_beside_ours(tmp_path):
    best = f"_target_:lightning.pytorch.callbacks.ModelCheckpoint,dirpath:'{tmp_path}/best',monitor:held_out_robust"
    logger = f"+trainer.logger={{_target_:lightning.pytorch.loggers.CSVLogger,save_dir:'{tmp_path}/logs'}}"
    run(tmp_path / "run", *TINY, f"+trainer.callbacks=[{{{best}}}]", logger)
    for pattern in ("best/*.ckpt", "logs/**/metrics.csv", "run/checkpoints/*.ckpt", "run/tensorboard/*/events*"):
        assert list(tmp_path.glob(pattern)), pattern


def test_a_figure_that_fails_costs_nothing_else(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("torch_minimax.recipes.reporting.figures._draw", lambda *args: 1 / 0)
    monkeypatch.setattr("torch_minimax.recipes.robust.evaluator.Evaluator._attacked_images", lambda *args: [][0])
    assert run(tmp_path, *TINY) and load_model(tmp_path)
    assert capsys.readouterr().out.count("could not be made") == 4
