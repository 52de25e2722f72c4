"""A run says how it read its input, and users' names stay text."""

import csv

import numpy as np
import pytest
import torch
from helpers.generating import examples
from helpers.runs import TINY, run, shortened
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch_minimax.recipes import load_model
from torch_minimax.recipes.data import npz
from torch_minimax.recipes.data.tabular import tables
from torch_minimax.recipes.reporting.csv_files import read_csv, write_csv
from torch_minimax.recipes.reporting.figures import Bars, Curves, Panel, Pictures
from torch_minimax.recipes.robust.notes import notes_on_chance

import torch_minimax as tm
from torch_minimax.errors import WholeRangeWarning


def test_the_labels_column_and_their_mapping(tmp_path, capsys, undrawn):
    rows = (f"{0.37 * i:.2f},{('yes', 'Yes', 'NO')[i % 3]},{i % 7}.5\n" for i in range(30))
    (path := tmp_path / "t.csv").write_text("age,smoker,bmi\n" + "".join(rows))
    run(tmp_path / "run", *shortened("experiment=dro", f"data.path='{path}'", "method=gda", "optimum=false"))
    said = capsys.readouterr().out
    assert "are column 'smoker'" in said and "Mapped to +1: yes (20 rows); to -1: no (10 rows)" in said
    assert sum((part.signs > 0).sum() for part in tables.load(str(path), positive="No")) == 10


@pytest.mark.parametrize(
    ("options", "covers"),
    [
        ({"epsilon": 8}, True),
        ({"epsilon": 1}, True),
        ({"epsilon": 0.99}, False),
        ({"epsilon": 8, "bounds": (0, 255)}, False),
        ({"epsilon": 8, "bounds": None}, False),
        ({"epsilon": 1.9, "norm": "l2"}, False),
        ({"epsilon": 2, "norm": "l2"}, True),
        ({"epsilon": [1, 1, 1, 0.5]}, False),
        ({"epsilon": 1, "fixed": [True, False, False, False]}, False),
    ],
)
def test_a_radius_that_covers_the_whole_range(options, covers, recwarn):
    model, data = nn.Linear(4, 2), (torch.rand(6, 4), torch.arange(6) % 2)
    tm.PGD(**options)(model, *data)
    assert any(each.category is WholeRangeWarning for each in recwarn) == covers
    doubts = tm.evaluate(model, data, **options, attacks=lambda model, inputs, labels: inputs, progress=False).doubts
    assert any("whole range" in each for each in doubts) == covers


def test_the_command_says_so_once_and_that_training_ended_at_chance(tmp_path, capsys, brief, recwarn):
    run(tmp_path, *TINY, "epsilon=8", "test_size=100", "lr=100", "epochs=2")
    said = capsys.readouterr().out
    assert said.count("write epsilon=8/255") == 1 and "ended at chance" in said
    assert not any(each.category is WholeRangeWarning for each in recwarn)


def test_a_constant_answer_is_at_chance_also_on_unbalanced_data():
    labels = (torch.arange(100) < 5).long()
    assert list(notes_on_chance("a", labels == 0, labels))
    assert not list(notes_on_chance("a", torch.arange(100) % 5 > 0, labels))


def with_backbone(how):
    torch.manual_seed(0)
    backbone = nn.Sequential(nn.Conv2d(1, 2, 7, 7), nn.BatchNorm2d(2)).requires_grad_("frozen" not in how)
    model = nn.Sequential(backbone.train("part" not in how), nn.Flatten(), nn.BatchNorm1d(32), nn.Linear(32, 10))
    return model.eval() if "whole" in how else model


@pytest.mark.parametrize(
    ("how", "kept", "more"),
    [
        ("frozen_part", True, ["weight_radius=0.1", "weight_decay=0.1"]),
        ("frozen_whole", True, ["method=pgd", "optimizer=muon"]),
        ("part", True, []),
        ("whole", False, []),
        ("frozen", False, []),
    ],
)
def test_what_the_user_froze_stays_frozen(how, kept, more, tmp_path, capsys, brief):
    run(tmp_path, *TINY, "epochs=2", "model._target_=test_understood.with_backbone", f"+model.how={how}", *more)
    model, first = load_model(tmp_path), with_backbone(how)
    assert (not model[0][1].running_mean.any()) == kept and model[2].running_mean.any()
    assert torch.equal(model[0][0].weight, first[0][0].weight) == ("frozen" in how)
    assert ("eval mode" in capsys.readouterr().out) == (how != "whole")


def test_one_hot_labels(tmp_path):
    labels, images = np.arange(12) % 3, np.zeros((12, 8, 8))
    np.savez(path := tmp_path / "d.npz", x_test=images, y_test=np.eye(4)[labels])
    data = npz.load(str(path), training=False)
    assert data.test.labels.tolist() == labels.tolist() and len(data.classes) == 4
    np.savez(path, x=images, y=np.eye(4)[labels] * (1 - 0.1 * (np.arange(12) == 5))[:, None])
    with pytest.raises(ValueError, match="row 5 is neither"):
        npz.load(str(path))


@examples(50)
@given(name=st.text("'=+-@\t\r\n,\"1.a $", max_size=5))
def test_a_name_is_never_a_formula_and_is_read_back_as_it_was(name, tmp_path):
    write_csv(path := tmp_path / "t.csv", [("name", "value"), (name, -1.5)])
    assert read_csv(path) == [{"name": name, "value": "-1.5"}]
    with path.open(newline="") as file:
        cell, value = list(csv.reader(file))[1]
    assert value == "-1.5" and (not cell.startswith(tuple("=+-@\t\r")) or float(cell) <= 0)


def test_figures_draw_any_name(tmp_path):
    name = r"_$5_to_$10 \nope"
    curves, bars, pictures = Curves(name, {name: Panel(name, name, name, text=name)}), Bars(name, name), Pictures(name)
    curves.add(name, name, [(0, 0), (1, 1)])
    bars.add(name, name, 0.5, (0.4, 0.6), 0.9)
    pictures.add(name, torch.rand(1, 1, 4, 4), [name])
    for figure in (curves, bars, pictures):
        figure.save(tmp_path, kind := type(figure).__name__)
        assert (tmp_path / f"{kind}.png").stat().st_size > 1000
