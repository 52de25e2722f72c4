"""The smooth games that ``Auto`` is measured on, in a tuning half and a held-out half."""

from collections.abc import Iterator
from pathlib import Path

import torch

import torch_minimax as tm
from torch_minimax import problems
from torch_minimax.problems import Problem

#: μx, Lx, μy, Ly, Lxy: balanced, weakly coupled, unequal, nearly merely concave, and ill-conditioned.
REGIMES = [
    (1, 10, 1, 10, 5),
    (1, 1000, 1, 1000, 10),
    (1, 100, 0.01, 1, 1),
    (1, 10, 0.001, 10, 10),
    (1, 1e4, 1, 1e4, 100),
]


def constants(mu_x: float, L_x: float, mu_y: float, L_y: float, L_xy: float) -> tm.Constants:
    return tm.Constants(mu_x=mu_x, L_x=L_x, mu_y=mu_y, L_y=L_y, L_xy=L_xy)


def suite(half: str, libsvm: Path | None) -> list[Problem]:
    """The halves share families but no instance: seeds, sizes, constants and data sets differ."""
    return list(_tuning(libsvm) if half == "tuning" else _held_out(libsvm))


def _tuning(libsvm: Path | None) -> Iterator[Problem]:
    for regime in [*REGIMES, (1, 2, 1, 2, 100)]:
        yield problems.quadratic(constants(*regime), 200)
    for regime in REGIMES[3:]:
        yield problems.quadratic(constants(*regime), 200, geometric=True)
    yield problems.rescaled(problems.quadratic(constants(1, 100, 1, 100, 10), 100), 1e3)
    yield problems.rescaled(problems.quadratic(constants(1, 10, 1, 10, 30), 50), 1e-6)
    yield problems.quadratic(constants(1, 100, 1, 100, 10), 100, box=1.0)
    yield problems.quadratic(constants(0.1, 1, 0.1, 1, 10), 30, box=1.0)
    yield problems.bilinear(20, 10)
    yield problems.bilinear(100, 30)
    yield problems.matrix_game(5)
    yield problems.matrix_game(20, 30)
    yield problems.matrix_game(60)
    yield problems.robust_least_squares(200, 50, 2.0, 30)
    yield problems.policy_evaluation(100, 30)
    yield from (problems.xy(), problems.softplus_game(), problems.pl_game())
    if libsvm is not None:
        yield _dro(libsvm / "dna.scale", 1, rows=1000, penalty=1.0)
        yield _dro(libsvm / "pendigits", 9, rows=1000, penalty=0.1)


def _held_out(libsvm: Path | None) -> Iterator[Problem]:
    for regime in [*REGIMES, (1, 5, 0.1, 1, 50), (1, 3, 1, 3, 1)]:
        yield problems.quadratic(constants(*regime), 250, 150, seed=1)
    for regime in REGIMES[1:]:
        yield problems.quadratic(constants(*regime), 250, 150, seed=1, geometric=True)
    yield problems.rescaled(problems.quadratic(constants(1, 300, 1, 30, 10), 120, 80, seed=1), 1e6)
    yield problems.rescaled(problems.quadratic(constants(1, 20, 0.1, 20, 20), 80, seed=1), 1e-3)
    yield problems.quadratic(constants(1, 1000, 1, 100, 30), 150, 50, seed=1, box=1.0)
    yield problems.quadratic(constants(1, 10, 1, 10, 5), 40, seed=1, box=0.5)
    yield problems.bilinear(50, 20, seed=1)
    yield problems.bilinear(200, 5, seed=1)
    yield problems.matrix_game(8, 6, seed=1)
    yield problems.matrix_game(25, seed=1)
    yield problems.matrix_game(80, 50, seed=1)
    yield problems.robust_least_squares(300, 80, 1.2, 10, seed=1)
    yield problems.policy_evaluation(200, 60, 0.99, 0.001, seed=1)
    yield from (problems.softplus_game((-4, 3)), problems.pl_game((2, -1.5)))
    if libsvm is not None:
        yield _dro(libsvm / "letter.scale.gz", 26, rows=2000, penalty=0.3)
        yield _dro(libsvm / "madelon.gz", 1, rows=1000, penalty=1.0)


def _dro(path: Path, positive: int, rows: int, penalty: float) -> Problem:
    from sklearn.datasets import load_svmlight_file

    features, labels = load_svmlight_file(str(path))
    table = torch.from_numpy(features[:rows].toarray())
    standard = (table - table.mean(dim=0)) / table.std(dim=0).clamp(min=1e-12)
    return problems.logistic_dro(standard, torch.from_numpy(labels[:rows] == positive) * 2 - 1, penalty)
