"""The command that runs every reproduction."""

import json
import re
import shlex
import subprocess
import sys

import psutil
import pytest
from helpers.forked import forked
from helpers.runs import SHORTER, configured, contents, encode, run
from torch_minimax.recipes.cli import execute
from torch_minimax.recipes.data import idx
from torch_minimax.recipes.data.npz import fashion_sample
from torch_minimax.recipes.experiments import papers
from torch_minimax.recipes.experiments.papers import plan, processes
from torch_minimax.recipes.experiments.papers.claims import Numbers, judge
from torch_minimax.recipes.runtime.arguments import as_typed
from torch_minimax.recipes.runtime.building import as_dict
from torch_minimax.recipes.runtime.settings import read_settings


@pytest.fixture(autouse=True)
def no_cache(monkeypatch, tmp_path):
    monkeypatch.setenv("HOME", str(tmp_path / "home"))


@pytest.fixture
def started(monkeypatch):
    """The experiments run in this process and briefly, and are listed."""
    names = []

    def one_by_one(commands, workers, say):
        for name, arguments in commands.items():
            names.append(name)
            try:
                execute(configured(*as_typed([*SHORTER[name], *arguments])), overrides=as_typed(arguments))
                yield processes.Ended(name, 0, "output", 1.0)
            except ValueError as error:
                yield processes.Ended(name, 1, f"torch-minimax: {error}\n", 1.0)

    monkeypatch.setattr(papers, "side_by_side", one_by_one)
    return names


def verdicts(folder):
    return json.loads((folder / "verdicts.json").read_text())


def planned(*overrides, say=print):
    return plan.planned(read_settings(configured("experiment=papers", *overrides)), say)


def test_every_claim_is_reported_and_a_small_run_decides_none(tmp_path, started, brief):
    run(tmp_path, "experiment=papers", "seed=2")
    found, page = verdicts(tmp_path), (tmp_path / "report.html").read_text(encoding="utf-8")
    assert len(started) == len({*started}) == 9 and [each["paper"] for each in found][-3:] == [
        "best_response",
        "foam",
        None,
    ]
    for entry in found:
        assert entry["verdict"] == "undecided" and "too small" in entry["evidence"]
        assert entry["to_decide"].startswith("torch-minimax experiment=papers")
        assert ("full=true" in entry["to_decide"]) == (entry["data"] is not None)
        assert shlex.split(entry["command"])[1:4] == [f"experiment={entry['experiment']}", "scale=smoke", "seed=2"]
    assert {*re.findall(r'href="#(.*?)"', page)} <= {*re.findall(r'id="(.*?)"', page)} and "http" not in page.replace(
        "http-equiv", ""
    )
    for paper in plan.PAPERS:  # Every rule finds the numbers that it reads in a real run, and every figure is there.
        for claim in paper.claims:
            stored = papers.read_run(tmp_path / claim.experiment)
            rows = {each.method: [each.results] for each in stored.samples}
            assert all(part.evidence for part in claim.parts(Numbers(stored.config, rows)))
            assert claim.shown.keys() <= stored.figures.keys()
    execute(configured("experiment=report", f"run='{tmp_path}'", f"out_dir='{tmp_path}/table'"))
    assert "wgan_neural" in (tmp_path / "table/table.csv").read_text()


def test_resuming_replacing_and_refusing(tmp_path, started, brief, capsys):
    command = "experiment=papers", "paper=foam"
    run(tmp_path, *command)
    before = contents(tmp_path)
    with pytest.raises(ValueError, match="already holds a run"):
        run(tmp_path, *command)
    with pytest.raises(ValueError, match="other settings"):
        run(tmp_path, *command, "full=true", "resume=true")
    assert contents(tmp_path) == before
    run(tmp_path, "experiment=papers", "paper=[foam,coin_betting]", "resume=true")
    assert started == ["conditioning", "nonsmooth_game", "dro"] and len(verdicts(tmp_path)) == 3
    run(tmp_path / "conditioning", "experiment=conditioning", "max_evals=9", "overwrite=true")
    run(tmp_path, *command, "resume=true")
    assert "max_evals=9, and is judged as it is" in capsys.readouterr().out and len(started) == 3
    assert "max_evals=9" in verdicts(tmp_path)[0]["command"]
    run(tmp_path, *command, "overwrite=true")
    assert started[3:] == ["conditioning"] and "max_evals=9" not in verdicts(tmp_path)[0]["command"]


def test_a_run_of_the_users_in_the_way_is_kept(tmp_path, started, brief):
    run(tmp_path / "conditioning", "experiment=conditioning", "max_evals=9", "method=foam")
    before = contents(tmp_path)
    with pytest.raises(ValueError, match="conditioning already holds a run"):
        run(tmp_path, "experiment=papers", "paper=foam")
    assert contents(tmp_path) == before


def test_a_failure_is_reported_and_stops_nothing_else(tmp_path):
    (tmp_path / "random.py").write_text("raise SystemExit('shadowed')")
    (tmp_path / "my <b>data").mkdir()
    for name in ("dna.scale", "dna.scale.t"):
        (tmp_path / "my <b>data" / name).write_text("1 1:1\n2 1:oops\n")
    command = "experiment=papers", "paper=coin_betting", "scale=smoke", "data.root=my <b>data", "out_dir=out"
    code, said = forked(tmp_path, *command)
    game, table = verdicts(tmp_path / "out")
    assert code == 1 and "dro failed" in said and "nonsmooth_game: finished" in said
    assert "too small" in game["evidence"] and table["verdict"] == "undecided" and "dna.scale" in table["evidence"]
    page = (tmp_path / "out/report.html").read_text(encoding="utf-8")
    assert page.count("data:image/png") == 1 and "my &lt;b&gt;data" in page and "<b>data" not in page
    assert "dna.scale" in (tmp_path / "out/logs/dro.txt").read_text() and not (tmp_path / "out/summary.json").exists()


def test_a_worker_ends_with_its_parent(tmp_path):
    command = [sys.executable, processes._WORKER, "experiment=nonsmooth_game", f"out_dir={tmp_path}"]
    with subprocess.Popen(command, stdin=subprocess.PIPE) as worker:
        worker.stdin.close()
        try:
            assert worker.wait(90) == 1
        finally:
            worker.kill()


def test_closing_the_iterator_stops_the_other_workers(tmp_path, monkeypatch):
    (script := tmp_path / "worker.py").write_text("import sys, time; print('last word'); time.sleep(int(sys.argv[1]))")
    monkeypatch.setattr(processes, "_WORKER", str(script))
    said = []
    ends = processes.side_by_side({"long": ["999"], "short": ["0"], "next": ["999"], "never": ["999"]}, 2, said.append)
    assert next(ends)[:3] == ("short", 0, "last word\n")
    ends.close()
    assert "never: started" not in said
    assert not [each for each in psutil.Process().children() if str(script) in each.cmdline()]


def write_mnist(folder, monkeypatch):
    images, labels = fashion_sample().test.sample(20)
    folder.mkdir(parents=True)
    for name, array in zip(idx._NAMES, ((255 * images[:, 0]).byte().numpy(), labels.byte().numpy()) * 2):
        (folder / name).write_bytes(encode(array))
    monkeypatch.setattr(idx, "_known_by", lambda labels: "MNIST")


def test_real_data_is_used_where_it_is_there(tmp_path, monkeypatch):
    def data(*overrides, **options):
        found = planned(*overrides, **options)
        return [found[name][1].removeprefix("data=") for name in ("finite_max", "wgan_images", "dro")]

    def offline(*arguments):
        asked.append(arguments[0])
        raise OSError("no network")

    asked, said, root = [], [], f"data.root='{tmp_path}'"
    monkeypatch.setattr(idx, "_download", offline)
    assert data() == data(root) == ["fashion_sample"] * 3 and not asked
    assert (
        data("full=true", say=said.append) == ["fashion_sample"] * 3 and asked == ["MNIST"] and "no network" in said[0]
    )
    write_mnist(tmp_path / "home/.cache/torch_minimax/MNIST/raw", monkeypatch)
    assert data() == ["mnist", "mnist", "fashion_sample"] and data("full=true") == ["mnist"] * 3
    (tmp_path / "pendigits.bz2").touch()
    assert data(root) == ["fashion_sample", "fashion_sample", "pendigits"]
    with pytest.raises(FileNotFoundError, match="nowhere"):
        planned("data.root=nowhere")
    with pytest.raises(ValueError, match="got pl_gam"):
        planned("+shorter.pl_gam=[]")


def test_the_bare_commands_sizes_can_decide_every_game():
    bare, full = planned(), planned("paper=[single_loop]", "full=true")
    assert full["conditioning"] == ["experiment=conditioning"]
    for claim in (claim for paper in plan.PAPERS for claim in paper.claims if not claim.data):
        config = as_dict(configured(*bare[claim.experiment]))
        assert "too small" not in judge(claim, Numbers(config, {})).evidence
