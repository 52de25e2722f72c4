"""From runs to a table and a page."""

import csv
import json
import re
import shutil
import subprocess
from html.parser import HTMLParser

import numpy as np
import pytest
import torch
import yaml
from helpers.forked import forked
from helpers.runs import TINY, configured, contents, run, summary
from markdown_it import MarkdownIt
from scipy import stats
from table import FIXTURES
from torch_minimax.recipes.cli import execute
from torch_minimax.recipes.reporting.csv_files import read_csv
from torch_minimax.recipes.reporting.study.pairs import differences
from torch_minimax.recipes.reporting.study.runs import runs_under
from torch_minimax.recipes.reporting.study.table import tables_of
from torch_minimax.recipes.runtime.folder import RunFolder

import torch_minimax as tm


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for key, value in attributes if key in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def report(folder, *more):
    place = execute(configured("experiment=report", f"run='{folder}'", *more))
    return read_csv(place / "table.csv"), Page((place / "report.html").read_text(encoding="utf-8"))


@pytest.fixture
def unplotted(monkeypatch):
    monkeypatch.setattr("torch_minimax.recipes.reporting.study.page._MOST_PLOTS", 0)


def stored(folder, results, **settings):
    """A finished run as a release without a record of its files left it."""
    folder.mkdir(parents=True)
    config = {"experiment": "mine", "recipe": "my.run", "seed": 0} | settings
    (folder / "config.yaml").write_text(yaml.safe_dump(config))
    if results is not None:
        (folder / "summary.json").write_text(json.dumps({"experiment": "mine", "results": results}))
    return folder


def test_two_commands_give_the_table_that_the_runs_files_give(tmp_path):
    sweep = ["-m", "method=single_loop,fgsm", "epsilon=0.05,0.1", "seeds=3", "keep=[last,best]", "out_dir=study"]
    small = [*TINY, "scale=smoke", "baselines=[natural]", "train_size=40", "test_size=30", "lr=0.1", "progress=false"]
    for command in ([*sweep, *small], ["experiment=report", "run=study"]):
        code, said = forked(tmp_path, *command, brief=True)
        assert code == 0, said
    rows, page = read_csv(tmp_path / "study/table.csv"), Page((tmp_path / "study/report.html").read_text("utf-8"))
    names = [method + kept for method in ("single_loop", "fgsm", "natural") for kept in ("", "_best")]
    assert [(row["epsilon"], row["method"], row["seeds"]) for row in rows] == [
        (epsilon, name, "3") for epsilon in ("0.05", "0.1") for name in names
    ]
    for row in rows:
        job = tmp_path / "study" / str(2 * row["method"].startswith("fgsm") + (row["epsilon"] == "0.1"))
        files = [job / f"evaluation_{row['method']}{seed}.pt" for seed in ("", "_seed_1", "_seed_2")]
        for metric in ("robust_accuracy", "clean_accuracy"):
            values = [getattr(tm.Evaluation.load(file), metric) for file in files]
            reach = stats.t.ppf(0.975, 2) * stats.sem(values)
            expected = [np.mean(values) + side for side in (0, -reach, reach)]
            assert [float(row[metric + end]) for end in ("", "_low", "_high")] == pytest.approx(expected, abs=1e-12)
    assert len({row["robust_accuracy"] for row in rows}) > 2
    assert "'keep=[last,best]' out_dir=study" in page.text and f"torch {torch.__version__}" in page.text
    assert "interval over seeds" in page.text and "interval over images" in page.text and "PGD alone" in page.text
    assert page.links and all(link.startswith(("data:image/png", "#")) for link in page.links)
    assert (tmp_path / "study/report_figures/adversarial_training_robust_accuracy_vs_epsilon.pdf").exists()


def test_a_runs_page_has_its_figures_and_follows_the_run(tmp_path, weak_attacks, monkeypatch):
    monkeypatch.setattr("torch_minimax.recipes.robust.evaluator._SHARES", (1,))
    (row,) = run(tmp_path, *TINY, "test_size=20", "+epohcs=2").values()
    page = Page((tmp_path / "report.html").read_text("utf-8"))
    assert sum(link.startswith("data:") for link in page.links) == 4 and "nearest is epochs" in page.text
    (found,), _ = report(tmp_path)
    assert float(found["robust_accuracy_high"]) == row["robust_accuracy_high"] and found["intervals_over"] == "images"
    clean = tm.Evaluation.load(tmp_path / "evaluation_single_loop.pt").clean_interval
    assert (float(found["clean_accuracy_low"]), float(found["clean_accuracy_high"])) == pytest.approx(clean)
    monkeypatch.setattr("torch_minimax.recipes.reporting.figures._draw", lambda *args: None)
    run(tmp_path, "resume=true", "epochs=2")
    assert (
        not list(tmp_path.glob("table.*")) and (tmp_path / "report.html").read_text().count("<pre>torch-minimax") == 2
    )


def test_files_of_the_users_are_never_replaced(tmp_path, brief, capsys, unplotted):
    (folder := tmp_path / "run").mkdir()
    (folder / "report.html").write_text("mine")
    run(folder, *TINY)
    assert "report.html is in the way" in capsys.readouterr().out
    before = contents(tmp_path)
    with pytest.raises(FileExistsError, match=r"report\.html is in the way"):
        report(folder)
    assert contents(tmp_path) == before
    report(folder, f"out_dir='{tmp_path}/elsewhere'")
    assert before.items() <= contents(tmp_path).items() and not RunFolder(tmp_path / "elsewhere").files()


def test_seeds_in_several_runs_are_pooled_and_each_counts_once(tmp_path):
    for number, (lr, seed, value) in enumerate([(1, 0, 1.0), (1, 1, 3.0), (1, 1, 9.0), (2, 0, 5.0), (2, 1, None)]):
        row = {"distance": value, "lr": 7, "diverged": value is None}
        stored(tmp_path / "deep" / str(number), {"a": row}, lr=lr, seed=seed, out_dir=str(number))
    (first, second), page = report(tmp_path)
    assert (first["seeds"], first["distance"], first["lr"], first["result.lr"]) == ("2", "2.0", "1", "7.0")
    assert float(first["distance_high"]) == pytest.approx(2 + stats.t.ppf(0.975, 1))
    assert (second["distance"], second["status"]) == ("", "1 of 2 diverged") and "ran twice" in page.text
    figures = list(tmp_path.glob("report_figures/*"))
    shutil.rmtree(tmp_path / "deep/3"), shutil.rmtree(tmp_path / "deep/4")
    assert len(report(tmp_path)[0]) == 1 and figures and not any(path.exists() for path in figures)


def test_released_unfinished_and_broken_runs_are_shown_as_such(tmp_path, unplotted):
    for name in ("run_format_1", "run_format_2", "wgan_f9f210d"):
        shutil.copytree(FIXTURES / name, tmp_path / name)
    for number, (name, damage) in enumerate(
        [("summary.json", b'{"experiment": "mine", "res'), ("config.yaml", b"\xff: ["), ("run_files.json", b"[]")]
    ):
        (stored(tmp_path / f"broken_{number}", {"a": {"distance": 1}}, lr=number, method="a") / name).write_bytes(
            damage
        )
    (stored(tmp_path / "whole", {"a": {"distance": 1}}, lr=9) / "figures.json").write_text("{")
    (tmp_path / "model").mkdir()
    (tmp_path / "model/config.yaml").write_text("layers: 3")
    before = contents(tmp_path)
    rows, page = report(tmp_path)
    assert before.items() <= contents(tmp_path).items()
    assert [row["status"] for row in rows if row["experiment"] == "mine"] == ["unreadable"] * 2 + ["finished"]
    (released,) = (row for row in rows if row["robust_accuracy"])
    assert (
        float(released["robust_accuracy"])
        == summary(FIXTURES / "run_format_1")["results"]["single_loop"]["robust_accuracy"]
    )
    assert {row["status"] for row in rows if row["experiment"] == "wgan_images"} == {"unfinished"}
    assert "7 runs" in page.text and "config.yaml is damaged" in page.text and "was not recorded" in page.text


def test_a_run_that_has_lost_its_seeds_counts_in_no_mean(tmp_path, brief, unplotted):
    run(tmp_path, "experiment=wgan_linear", "method=adam", "iterations=2", "seeds=3")
    (tmp_path / "seeds.json").unlink()
    (row,), page = report(tmp_path)
    assert row["status"] == "unreadable" and not row.get("distance") and "seeds.json is missing" in page.text


@pytest.mark.parametrize(("name", "message"), [("empty", "holds no run"), ("nowhere", "is not a folder")])
def test_a_folder_with_no_run_is_refused(name, message, tmp_path):
    (tmp_path / "empty").mkdir()
    with pytest.raises((ValueError, OSError), match=message):
        report(tmp_path / name)
    assert contents(tmp_path) == {"empty": False}


def test_one_choice_that_changes_many_keys_is_one_column_for_a_reader(tmp_path, unplotted):
    for name, size in (("small", 1), ("large", 2)):
        stored(tmp_path / name, {"a": {"distance": size}}, epochs=size, data={"size": size, "name": name})
    rows, _ = report(tmp_path)
    assert list(rows[0])[:4] == ["data.name", "data.size", "epochs", "method"]
    assert (tmp_path / "table.md").read_text().startswith("| data.name | method |")


def test_runs_whose_images_changed_are_not_pooled(tmp_path, brief, unplotted):
    for seed in (0, 1):
        np.savez(tmp_path / "d.npz", x=np.random.default_rng(seed).random((20, 28, 28)), y=np.arange(20) % 2)
        run(tmp_path / str(seed), *TINY, "data=npz", f"data.path='{tmp_path}/d.npz'", f"seed={seed}")
    rows, page = report(tmp_path)
    assert [row["seeds"] for row in rows] == ["1", "1"] and "read different images" in page.text


def test_pairs_are_by_seed_and_by_image_and_only_under_one_threat(tmp_path):
    random, verdicts = np.random.default_rng(0), {}
    for number, (epsilon, loss, seed) in enumerate([(0.1, "x", 0), (0.1, "x", 1), (0.1, "y", 0), (0.2, "x", 0)]):
        found = {
            name: tm.Evaluation(("race",), torch.zeros(50), torch.tensor(random.integers(1, 3, 50)), epsilon=epsilon)
            for name in "ab"
        }
        results = {name: {"robust_accuracy": each.robust_accuracy} for name, each in found.items()}
        folder = stored(tmp_path / str(number), results, epsilon=epsilon, loss=loss, seed=seed)
        for name, each in found.items():
            each.save(folder / f"evaluation_{name}.pt")
            verdicts[name, number] = each
    found = {(each.first, each.where): each for each in differences(*tables_of(runs_under(tmp_path)))}
    assert [first for first, _ in found] == ["a", "a", "a", "loss=y", "loss=y"]
    a, b = (np.array([verdicts[name, number].robust for number in (0, 1)], float) for name in "ab")
    for estimate, axis in (
        (found["a", "epsilon=0.1, loss=x"].over_seeds, 1),
        (found["a", "epsilon=0.1, loss=x"].over_images, 0),
    ):
        assert estimate[1:3] == pytest.approx(stats.ttest_rel(a.mean(axis), b.mean(axis)).confidence_interval())
    alone = found["loss=y", "b, epsilon=0.1"]
    assert (
        alone.over_seeds is None and alone.over_images[1:3] == tm.compare(verdicts["b", 2], verdicts["b", 0]).interval
    )


NAMES = ["<script>alert(1)</script>", r"=a|b_ *c* [d](e) `f` $g$ &amp; \input{h} 5% #1 ~^ --", "[i] {{ 7 * 7 }}\nj"]


def test_names_stay_text_in_every_format(tmp_path):
    for number, name in enumerate(NAMES):
        stored(tmp_path / f"<b>{number}", {name: {NAMES[1]: 1.5}}, note=name, data={"name": NAMES[0]})
    rows, page = report(tmp_path)
    assert {(row["method"], row["note"], row[NAMES[1]]) for row in rows} == {(name, name, "1.5") for name in NAMES}
    with (tmp_path / "table.csv").open(newline="") as file:
        assert not any(cell.startswith("=") for row in csv.reader(file) for cell in row)
    assert all(name in page.text for name in NAMES) and not page.tags & {"script", "b"}
    shown = Page(MarkdownIt("commonmark").enable("table").render((tmp_path / "table.md").read_text()))
    assert all(name.replace("\n", " ") in shown.text for name in NAMES)
    assert shown.tags == {"table", "thead", "tbody", "tr", "th", "td", "p"}
    latex = (tmp_path / "table.tex").read_text()
    assert r"\input" not in latex and {len(re.findall(r"(?<!\\)&", line)) for line in latex.splitlines()} == {0, 3}
    if shutil.which("pdflatex"):
        (tmp_path / "paper.tex").write_text(r"\documentclass{article}\begin{document}\input{table}\end{document}")
        assert subprocess.run(["pdflatex", "-halt-on-error", "paper"], cwd=tmp_path, input=b"").returncode == 0
