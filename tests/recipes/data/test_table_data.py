import bz2
import gzip
import lzma

import pytest
import torch
from scipy import sparse
from scipy.optimize import minimize
from table import play
from torch_minimax.recipes.data import tables
from torch_minimax.recipes.experiments.dro import hinge_optimum
from torch_minimax.recipes.experiments.dro.hinge_game import HingeGame

import torch_minimax as tm

FEATURES, SIGNS = [[0.5, 0, 2], [1.25, -3, 0], [0, 4.5, 1.5], [7, 0.1, 0]], [1, -1, -1, 1]
LIBSVM = "+1 1:0.5 3:2\n-1 1:1.25 2:-3\n-1 2:4.5 3:1.5\n1 1:7 2:0.1\n"
CSV = "0.5,0,2,1\n1.25,-3,0,0\n0,4.5,1.5,0\n7,0.1,0,1\n"
WORDS = "a,kind,b,c\n0.5,yes,0,2\n1.25,no,-3,0\n0,no,4.5,1.5\n7,yes,0.1,0\n"
EUROPEAN = CSV.replace(",", ";").replace(".", ",")


def read(tmp_path, train, test=None, **options):
    for name, content in (("train", train), ("test", test or train)):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return tables.load("train", "test", tmp_path, **options)


@pytest.mark.parametrize(
    "content",
    [
        LIBSVM,
        *(packer.compress(LIBSVM.encode()) for packer in (gzip, bz2, lzma)),
        "\ufeff# a comment\r\n" + LIBSVM.replace("\n", "\r\n\r\n"),
        CSV,
        "\ufeffa,b,c,label\r\n\r\n" + CSV.replace("\n", "\r\n") + ",,,\r\n",
        CSV.replace(",", "\t").encode("utf-16"),
        CSV.replace(",", " , ").replace("\n", ",\n"),
        EUROPEAN,
        "A title,,,,\n0.5,,0,2,1\n1.25,,-3,0,0\n0,,4.5,1.5,0\n7,,0.1,0,1\n",
        "sep=;\nx, in m;b;c;Class\n" + EUROPEAN,
        WORDS,
        WORDS.partition("\n")[2],
        ',a,b,c,y\n0,0.5,0,2,"1"\n1,1.25,-3,0,"0"\n2,0,4.5,1.5,"0"\n3,7,0.1,0,"1"\n',
        "Results; third run\nExported,2024-01-31\nRows,4\n\na,b,c,label\n" + CSV,
        "Results\nby,Ann,on,Monday\na,b,c,y\n" + CSV,
        "# made by a script, version 2\nSource,lab\n" + CSV,
        "Title;;;\nRows;4;;\n;;;\na;b;c;label\n" + EUROPEAN,
        '"a\n(in m)",b,"c, \n\n""raw""",label\n' + CSV,
    ],
    ids=range(20),
)
def test_the_same_table_however_it_was_saved(tmp_path, content):
    for rows in read(tmp_path, content):
        assert sparse.issparse(rows.features) and rows.features.toarray().tolist() == FEATURES
        assert rows.signs.tolist() == SIGNS


@pytest.mark.parametrize(
    ("train", "test", "expected"),
    [(LIBSVM, "1 2:9\n", [0, 9, 0]), (CSV, "8,9,1\n", [8, 9, 0]), (WORDS, "c,kind,a\n8,yes,9\n", [9, 0, 8])],
)
def test_a_test_file_with_fewer_columns(tmp_path, train, test, expected):
    assert read(tmp_path, train, test)[1].features.toarray().tolist() == [expected]


def test_wide_data_stays_sparse(tmp_path):
    train, _ = read(tmp_path, "1 3000000:1\n-1 1:2\n")
    assert HingeGame(train, 1, 1).signed.nnz == 2 and train.features.shape == (2, 3_000_000)


@pytest.mark.parametrize(
    ("content", "message", "cure"),
    [
        (LIBSVM + "\n1 2:x\n", "line 6", None),
        (LIBSVM + "1 2:nan\n", "line 5.*not finite", None),
        *((f"{LIBSVM}1 {row}\n", "line 5", None) for row in ("2:1 2:1", "-1:1", "3", "1:2:3", "9999999999:1")),
        (gzip.compress(LIBSVM.encode())[:-9], "cut short", None),
        (CSV + "1,2,1\n", "line 5: 3 fields", None),
        (CSV + "1,,2,1\n", "line 5, column 2: a value is missing", None),
        (CSV + "1,n/a,2,1\n", "line 5, column 2: 'n/a'", None),
        ("\n \n", "empty", None),
        ("1,0.5,0\n0,0.2,1\n", "line 1: cannot tell which column", {"label_column": -1}),
        ("1,234;1\n5,678;0\n", "line 1: '1,234' could be", {"decimal": ","}),
        ("1.5;1\n2,5;0\n2,25;0\n", "line 1: '1.5' is not written like", None),
        ('a,b,c,label\n"' + CSV, "line 2.*quote", None),
        ("#DIV/0!,0,2,1\n" + CSV, "line 1", None),
        (CSV * 3 + "26.25,4.8,10.5,6\n", "line 13.*totals", None),
        ("0.5,0\n" + CSV, "line 1: 2 fields", None),
        ("a,b,c,label\nn/a,n/a,n/a,1\n" + CSV, "line 2, column 1: 'n/a'", None),
        ("a,b,c,label\n" + CSV + "a,b,c,label\n" + CSV, "line 6", None),
        ("0,1,2,3\n" + CSV, "line 1: this could be a header", {"header": True}),
        (WORDS.replace("yes", "sí").encode("cp1252"), "line 2.*data.encoding", {"encoding": "cp1252"}),
        (WORDS + "1,maybe,1,1\n", "3 labels.*data.positive", {"positive": ["yes", "maybe"]}),
    ],
    ids=range(24),
)
def test_faults_and_ambiguities_name_the_line(tmp_path, content, message, cure):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, content)
    if cure:
        assert set(read(tmp_path, content, **cure)[0].signs) == {-1, 1}


@pytest.mark.parametrize("penalty", [0.5, 30.0])
def test_dro_optimum_against_a_direct_search_and_the_duality_gap(penalty):
    rows, rho = tables._generated(30, 3), 0.1
    game = HingeGame(rows, penalty, rho)
    optimum = hinge_optimum.optimum(game, 1e5)
    search = minimize(lambda w: game.objective(torch.from_numpy(w)), [0.0] * 3, method="Nelder-Mead", tol=1e-5)
    assert search.fun == pytest.approx(optimum, abs=1e-4)

    x, p = torch.zeros(3).double().requires_grad_(), torch.full((30,), 1 / 30).double().requires_grad_()
    pair = tm.GDA([x], [p], 0.1, 0.1, dual_constraint=tm.Simplex(geometry="entropy"), average="uniform")
    play(pair, lambda: game.value(x, p), 1500)
    with pair.averaged():
        assert optimum - 0.02 < game.lower_bound(p, 300) <= optimum + 1e-7 <= game.objective(x) + 2e-7 < optimum + 0.02


@pytest.mark.parametrize(
    ("delimiter", "cells"),
    [
        (",", ['"1,234.5"', '"1,234,567"', "12"]),
        (",", ["1234.5", '"12,34,567"', "12"]),
        (";", ["1.234,5", "1.234.567", "12"]),
        (";", ["1\u202f234,5", "1\xa0234\xa0567", "12"]),
        ("\t", ["1'234.5", "1 234 567", "12"]),
    ],
)
def test_thousands_separators(tmp_path, delimiter, cells):
    content = "".join(f"{cell}{delimiter}{label}\n" for cell, label in zip(["a", *cells], ["label", 1, 0, 1]))
    assert read(tmp_path, content)[0].features.toarray().tolist() == [[1234.5], [1234567], [12]]


def test_whole_thousands_in_a_comma_separated_file(tmp_path):
    with pytest.warns(UserWarning, match="read as thousands"):
        assert read(tmp_path, 'a,label\n"1,234",1\n5,0\n')[0].features.toarray().tolist() == [[1234], [5]]


@pytest.mark.parametrize("label", ["label", "outcome"])
@pytest.mark.parametrize(
    ("name", "cells"),
    [
        ("id", ["7", "8", "9", "12"]),
        ("PatientId", ["a1", "a2", "a3", "a4"]),
        ("comment", ["ok", "ok", "redo", "ok"]),
        ("what happened", ['"two\nlines, 1,5"', "", "", ""]),
    ],
)
@pytest.mark.parametrize("first", [True, False])
def test_an_id_or_a_comment_names_the_key_that_drops_it(tmp_path, label, name, cells, first):
    rows = zip([name, *cells], [f"a,b,c,{label}", *CSV.split()])
    content = "".join(f"{cell},{row}\n" if first else f"{row},{cell}".rstrip(",") + "\n" for cell, row in rows)
    with pytest.raises(ValueError, match=rf"data\.drop_columns=\['{name}'\]"):
        read(tmp_path, content)
    for dropped in ([name], 0 if first else -1):
        train, _ = read(tmp_path, content, drop_columns=dropped)
        assert train.features.toarray().tolist() == FEATURES and train.signs.tolist() == SIGNS


def test_an_unnamed_row_count_is_dropped_or_kept_on_request(tmp_path):
    content = "".join(f"{i + 1},{row}\n" for i, row in enumerate(CSV.split() * 5))
    with pytest.raises(ValueError, match=r"drop_columns=\[0\]"):
        read(tmp_path, content)
    assert [read(tmp_path, content, drop_columns=each)[0].features.shape[1] for each in ([0], [])] == [3, 4]


def test_names_that_only_sound_like_ids(tmp_path):
    train, _ = read(tmp_path, "body_mass_index,b,c,class_id\n" + CSV)
    assert train.features.toarray().tolist() == FEATURES and train.signs.tolist() == SIGNS


def test_a_row_of_units_is_not_taken_for_the_header_unannounced(tmp_path):
    with pytest.warns(UserWarning, match="line 2 is taken for the header"):
        read(tmp_path, "a,b,c,outcome\nm,kg,s,-\n" + CSV)
