import bz2
import gzip
import lzma

import cvxpy as cp
import pytest
import torch
from scipy import sparse
from table import play
from torch_minimax.recipes.data import tables
from torch_minimax.recipes.hinge_game import HingeGame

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
    ],
    ids=range(15),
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
        (gzip.compress(LIBSVM.encode())[:-9], "cut short", None),
        (CSV + "1,2,1\n", "line 5: 3 fields", None),
        (CSV + "1,,2,1\n", "line 5, column 2: a value is missing", None),
        (CSV + "1,n/a,2,1\n", "line 5, column 2: 'n/a'", None),
        ("\n \n", "empty", None),
        ("1,0.5,0\n0,0.2,1\n", "line 1: cannot tell which column", {"label_column": -1}),
        ("1,234;1\n5,678;0\n", "line 1: '1,234' could be", {"decimal": ","}),
        ("1.234,5;1\n2,5;0\n", "line 1", {"decimal": ","}),
        ("0,1,2,3\n" + CSV, "line 1: this could be a header", {"header": True}),
        (WORDS.replace("yes", "sí").encode("cp1252"), "line 2.*data.encoding", {"encoding": "cp1252"}),
        (WORDS + "1,maybe,1,1\n", "3 labels.*data.positive", {"positive": ["yes", "maybe"]}),
    ],
    ids=range(13),
)
def test_faults_and_ambiguities_name_the_line(tmp_path, content, message, cure):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, content)
    if cure:
        assert set(read(tmp_path, content, **cure)[0].signs) == {-1, 1}


@pytest.mark.parametrize("penalty", [0.5, 30.0])
def test_dro_optimum_against_a_convex_solver(penalty):
    rows, rho = tables._generated(30, 3), 0.1
    game = HingeGame(rows, penalty, rho)
    # The maximum over the simplex, dualised: min over t of t + Σ(penalty/n + loss − t)₊²/(2·penalty) − penalty/2n.
    w, t = cp.Variable(3), cp.Variable()
    excess = cp.pos(penalty / 30 + cp.pos(1 - game.signed @ w) - t)
    best = cp.Problem(
        cp.Minimize(t + cp.sum_squares(excess) / (2 * penalty) - penalty / 60 + rho / 2 * cp.sum_squares(w))
    )
    optimum = best.solve(solver=cp.CLARABEL)
    assert game.objective(torch.from_numpy(w.value)) == pytest.approx(optimum, abs=1e-6)

    x, p = torch.zeros(3).double().requires_grad_(), torch.full((30,), 1 / 30).double().requires_grad_()
    pair = tm.GDA([x], [p], 0.05, 0.05, dual_constraint=tm.Simplex(geometry="entropy"), average="uniform")
    play(pair, lambda: game.value(x, p), 5000)
    with pair.averaged():
        assert optimum - 0.02 < game.lower_bound(p, 300) <= optimum + 1e-7 <= game.objective(x) + 2e-7 < optimum + 0.02
